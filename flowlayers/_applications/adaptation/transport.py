"""The loop of guessing the target's labels and flowing each class towards its own."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from flowlayers._applications.adaptation.jdot import jdot_labels
from flowlayers._applications.adaptation.labeller import GraphLabeller
from flowlayers._applications.adaptation.rows import directions, median_distance, some_rows
from flowlayers._applications.adaptation.shift import class_offsets, translation
from flowlayers._base.notices import once
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Cloud, Samples
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._flows.options import Options
from flowlayers._flows.plain import Plain
from flowlayers._flows.state import State
from flowlayers._ops.neighbours import neighbour_distance

UNKNOWN = -1

Labeller = Callable[[Tensor, Tensor], Tensor]
"""From rows (n, d) and their labels (n,) to the target's class probabilities (m, classes)."""
LabellerMaker = Callable[[Tensor, Tensor, Tensor], Labeller]
"""From the source, its labels and the target to a `Labeller` of that target."""

LABELLERS: dict[str, LabellerMaker] = {
    "graph": GraphLabeller,
    "jdot": lambda source, labels, target: partial(jdot_labels, target=target),
}

_BANDWIDTH = 0.6  # in radii of the ball that holds a tenth of the rows
_LEAST_BANDWIDTH = 0.25  # in median distances; this one decides in few dimensions
_RIDGE = 3.0  # Guessed labels are weaker evidence than true ones.
_ANCHOR = 1 / 3  # the first guess's part in every later one, so that errors cannot snowball
_FAINT = 0.1  # A class this much less likely than a row's best is not drawn to the row.
_RARE = 0.5  # A class with less than this part of its source proportion moves more slowly.
_SUBSET = 512  # rows of a class, a side, that one step fits to


class Adaptation(NamedTuple):
    """The result of `adapt`."""

    moved: Tensor  # (n, d)
    probabilities: Tensor  # (m, classes), the target's labels in the last step


@torch.no_grad()
def adapt(
    source: Tensor,
    labels: Tensor,
    target: Tensor,
    known: Tensor,
    *,
    make_labeller: LabellerMaker = GraphLabeller,
    relabel: bool = True,
    steps: int = 8,
    progress: bool = False,
) -> Adaptation:
    """Move each class of `source` down KL(q‖p) towards the target rows that seem to be of it.

    Args:
        source: (n, d), finite.
        labels: (n,), with every integer from 0 to classes − 1.
        target: (m, d), finite.
        known: (m,), the target's labels, or `UNKNOWN`.
        relabel: guess again before each step, from the rows as they then stand.
        steps: 0 only guesses, from the source as it is.
    """
    given = known != UNKNOWN
    certain = one_hot(known.clamp_min(0), int(labels.max()) + 1).to(source.dtype)
    moved = source
    if steps and not given.all():
        moved = moved + translation(moved, labels, target)
    if steps and given.any():
        moved = moved + class_offsets(moved, labels, target[given], known[given])[labels]
    labeller = None if given.all() else make_labeller(moved, labels, target)

    def guess(rows: Tensor) -> Tensor:
        if labeller is None:
            return certain
        guessed = labeller(torch.cat([rows, target[given]]), torch.cat([labels, known[given]]))
        return torch.where(given[:, None], certain, guessed)

    first = probabilities = guess(moved)
    method = _method_for(torch.cat([moved, target]))
    warned: set[str] = set()
    for number in steps_of(range(1, steps + 1), "adapt", progress):
        if relabel and number > 1:
            probabilities = guess(moved).lerp(first, _ANCHOR)
        pace = _pace(labels, probabilities, known[given])[labels]
        moving = pace > 0
        likely = probabilities > _FAINT * probabilities.amax(1, keepdim=True)
        particles = Samples(moved[moving], labels=labels[moving])
        with once(warned):
            goal = Samples(target, labels=probabilities * likely)
            _, info = method.step(State(particles, steps=number), goal)
        moved = moved.index_put((moving,), pace[moving, None] * info.displacement, accumulate=True)
    return Adaptation(moved, probabilities)


def _method_for(pooled: Tensor) -> Plain:
    """Proximal steps, with a bandwidth and a step size that suit the rows `pooled`.

    A KL flow relaxes in a time of about the variance along one direction, so no step is longer.
    Longer flows in many dimensions copy the target's rows, and with them the labeller's errors.
    """
    rows = pooled[some_rows(pooled, _SUBSET)]
    radius = float(neighbour_distance(Cloud(rows[None]), max(len(rows) // 10, 1)))
    bandwidth = max(_BANDWIDTH * radius, _LEAST_BANDWIDTH * median_distance(rows))
    variance = float(rows.var(0).sum()) / directions(rows)
    estimator = LocalLinear(bandwidth=bandwidth, ridge=_RIDGE, subset=_SUBSET)
    return Plain(Options.of(estimator, min(variance or 1.0, bandwidth**2)), estimator)


def _pace(labels: Tensor, probabilities: Tensor, seen: Tensor) -> Tensor:
    """How fully each class moves, from 0 to 1.

    Weights are normalised within a class, so one that the target lacks would otherwise pile onto
    rows of the others. A class among the known labels `seen` is certainly there.
    """
    wins = probabilities.argmax(1).bincount(minlength=probabilities.shape[1])
    expected = labels.bincount() * (len(probabilities) / len(labels))
    return (wins / (_RARE * expected)).clamp_max(1).index_fill(0, seen, 1).to(probabilities.dtype)
