"""What a fit keeps beside its basis. The shapes depend on the map's alone, so any state loads."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from flowlayers._base.devices import matmul
from flowlayers._features.pool import Pool
from flowlayers._features.ratio import ANCHORS, Lines, bounded, fit_lines, judged
from flowlayers._features.search import Subspace


class Learned(NamedTuple):
    """For a map from d to k columns. Those beyond the directions found hold zeros."""

    centre: Tensor  # (d,)
    projection: Tensor  # (d, k): from centred rows to features in bandwidths
    anchors: Tensor  # (ANCHORS, k)
    slopes: Tensor  # (ANCHORS, k)
    heights: Tensor  # (ANCHORS, 1): each line's value at 0
    reach: Tensor  # (): the largest log-ratio that the rows can support
    loadings: Tensor  # (d, k): they span Σ S, for the pooled covariance Σ

    def log_ratio(self, rows: Tensor, found: int) -> Tensor:
        """(1, n, d) to (1, n)."""
        own, k = Learned(*(part.to(rows.dtype) for part in self)), max(found, 1)
        features = matmul(rows - own.centre, own.projection[:, :k])
        lines = Lines(
            own.anchors[None, :, :k], torch.cat([own.slopes[:, :k], own.heights], 1)[None]
        )
        return lines.at(features)[0].clamp(-own.reach, own.reach)


def nothing_learned(weight: Tensor) -> Learned:
    """The log-ratio 0."""
    d, k = weight.shape
    shapes = (d,), (d, k), (ANCHORS, k), (ANCHORS, k), (ANCHORS, 1), (), (d, k)
    return Learned(*(weight.new_zeros(shape) for shape in shapes))


def learned_from(pool: Pool, subspace: Subspace, weight: Tensor) -> Learned:
    """The lines rest on features from the folds that did not see a row, as new rows' will be."""
    directions, score = subspace.directions[:, : subspace.found], subspace.score
    assert score is not None
    masses, features, centre = pool.masses.abs() / 2, subspace.features, pool.means[0]
    loadings = normalize(pool.points.mT @ (masses[:, None] * pool.points @ directions), dim=0)
    if pool.classes is not None:
        centre = masses @ pool.means[pool.classes]
        features = features + ((pool.means - centre) @ directions)[pool.classes]
        spread = (masses @ features.square()).sqrt()
        features, directions = features / spread, directions / spread
        score = judged(features, pool._replace(classes=None), score.rung)
    anchors, lines, _ = fit_lines(features[None] / score.bandwidth, pool.masses[None], None)
    turns = torch.arange(ANCHORS, device=lines.device) % anchors.shape[1]
    anchors, lines = anchors[0, turns], score.gain * lines[0, turns]
    parts = directions / score.bandwidth, anchors, lines[:, :-1], loadings
    projection, anchors, slopes, loadings = (
        pad(t, (0, weight.shape[1] - subspace.found)) for t in parts
    )
    reach = bounded(lines.new_tensor(torch.inf), len(features))
    return Learned(centre, projection, anchors, slopes, lines[:, -1:], reach, loadings)
