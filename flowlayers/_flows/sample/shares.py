"""Sparing particles the trip between clusters whose shares differ by sampling alone."""

import torch
from torch import Tensor

from flowlayers._base.copies import merged
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import pool, subset
from flowlayers._estimators.two_sample import size_of
from flowlayers._ops.neighbours import neighbour_distance

_LANDMARKS = 128
_MOST_ROWS = 2**18  # Above this, sampling hardly changes a share, and the table would be large.
_WIDTH = 0.6  # of the kernel that joins landmarks, in their spacing
_SQUARINGS = 7  # A walk of 2⁷ steps crosses a cluster, but not a gap.
_CHANCE = 4.0  # standard errors by which no cluster's share may differ
_PRIOR = 3.0  # rows added to each side of a cluster, so that a stray row gets no extreme weight


@torch.no_grad()
def share_weights(particles: Cloud, target: Cloud) -> Tensor:
    """Factors on the particles' weights, (batch, n), that give each cluster the target's share.

    Two samples of one mixture differ in their clusters' shares. A flow that evened those out would
    take some rows to another cluster, and an affine map would displace every cluster. The clusters
    are the regions that a random walk among a few landmarks does not leave. The factors are all 1
    if any share differs by more than chance, and near 1 if there is only one cluster.
    """
    both, n = pool(particles, target), particles.points.shape[1]
    if both.points.shape[1] > _MOST_ROWS:
        return torch.ones_like(particles.masses())
    both = both._replace(points=both.points - both.mean())
    landmarks = merged(subset(both, _LANDMARKS)[0])
    unit = _WIDTH * neighbour_distance(landmarks, 1).clamp(1e-6, 1e6)[:, None, None]
    marks = landmarks.points / unit
    bias = torch.where(landmarks.masses() > 0, -marks.square().sum(-1) / 2, -torch.inf)
    near = torch.baddbmm(bias[:, None], both.points / unit, marks.mT).softmax(-1)

    masses = near * both.masses()[..., None]  # (batch, rows, landmarks)
    total = masses.sum(1)[..., None].clamp_min(1e-30)
    excess = 1 - 2 * masses[:, :n].sum(1)[..., None] / total  # of the target, from −1 to 1
    walk = masses.mT @ near / total
    for _ in range(_SQUARINGS):
        walk = walk @ walk
    excess = walk @ excess
    variance = walk.square() @ (1 / total) / (2 * size_of(particles, target)[:, None, None])
    by_chance = (excess.square() <= _CHANCE**2 * variance).all(1)
    excess = (near[:, :n] @ (excess / (1 + 2 * _PRIOR * variance)))[..., 0].clamp(-0.5, 0.5)
    return torch.where(by_chance, (1 + excess) / (1 - excess), 1)
