"""The default guess at the target's labels: regress, then smooth along the target."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import normalize, one_hot

from flowlayers._applications.adaptation.graph import neighbour_graph
from flowlayers._applications.adaptation.ridge import ridge_held_out, ridge_predict
from flowlayers._applications.adaptation.rows import directions, median_distance, some_rows
from flowlayers._ops.neighbours import nearest_others

_RIDGE = 0.1
_NEIGHBOURS = 10
_LEAST_REACH, _MOST_REACH = 0.8, 0.99  # of the smoothing
_TEMPERATURE = 0.3  # in standard deviations of the scores
_FEWEST_DIRECTIONS = 5  # in fewer dimensions, a row's length is too large a part of it to drop


class Geometry(NamedTuple):
    """How the labeller compares rows."""

    unit: bool  # by their directions from the source's mean only, as suits embeddings
    narrowing: float  # the median distance over the kernel's length


class GraphLabeller:
    """Guess the labels of one target from any labelled rows.

    1. Kernel ridge regression on the centred one-hot labels scores each target row.
    2. The scores spread along the target's nearest-neighbour graph.
    3. A softmax turns them into probabilities. The classes need not keep their proportions.

    The source, (n, d), and its labels choose the `Geometry` once. No gradient passes.
    """

    def __init__(self, source: Tensor, labels: Tensor, target: Tensor) -> None:
        self.centre = source.mean(0)
        self.geometry = choose_geometry(source - self.centre, labels)
        source, self.target = (
            _seen(rows - self.centre, self.geometry) for rows in (source, target)
        )
        self.length = _length(source, self.geometry)
        self.graph = neighbour_graph(self.target, _NEIGHBOURS)
        # In few dimensions a class is many hops long. Go as far as the source shows to be safe.
        reach = _LEAST_REACH if self.geometry.unit else _purity(source, labels)
        self.reach = min(max(reach, _LEAST_REACH), _MOST_REACH)

    def __call__(self, rows: Tensor, labels: Tensor) -> Tensor:
        """The target's class probabilities, (m, classes), learnt from `rows`, (n, d)."""
        classes = one_hot(labels).to(rows.dtype)
        scores = ridge_predict(
            _seen(rows - self.centre, self.geometry)[None],
            (classes - classes.mean(0))[None],
            self.target[None],
            length=self.length,
            ridge=_RIDGE,
        )
        scores = self.graph.smooth(scores[0], self.reach)
        return (scores / (_TEMPERATURE * scores.std()).clamp_min(1e-6)).softmax(1)


def choose_geometry(source: Tensor, labels: Tensor) -> Geometry:
    """The first, broadest geometry that labels held-out source rows about as well as any does."""
    kept = some_rows(source, 512)
    source, labels = source[kept], labels[kept]
    geometries = [Geometry(True, 1)] if directions(source) >= _FEWEST_DIRECTIONS else []
    geometries += [Geometry(False, narrowing) for narrowing in (1, 2, 4, 8)]
    classes = one_hot(labels).to(source.dtype)

    def accuracy(geometry: Geometry) -> float:
        seen = _seen(source, geometry)
        scores = ridge_held_out(
            seen[None], classes[None], length=_length(seen, geometry), ridge=_RIDGE
        )
        return float((scores[0].argmax(1) == labels).float().mean())

    accuracies = [accuracy(geometry) for geometry in geometries]
    best = max(accuracies)
    enough = best - 0.01 - 2 * math.sqrt(best * (1 - best) / len(labels))
    return next(
        geometry for geometry, score in zip(geometries, accuracies, strict=True) if score >= enough
    )


def _seen(rows: Tensor, geometry: Geometry) -> Tensor:
    return normalize(rows, dim=1) if geometry.unit else rows


def _length(rows: Tensor, geometry: Geometry) -> float:
    return median_distance(rows) / geometry.narrowing


def _purity(rows: Tensor, labels: Tensor) -> float:
    """The proportion of the rows' near neighbours that have their label."""
    kept = some_rows(rows, 2048)
    rows, labels = rows[kept], labels[kept]
    return float((labels[nearest_others(rows[None], 5).rows[0]] == labels[:, None]).float().mean())
