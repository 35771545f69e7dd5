"""Sparing particles the trip between clusters whose shares differ by sampling alone."""

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import pool, row_numbers, subset, take
from flowlayers._estimators.clusters import clusters_of
from flowlayers._estimators.two_sample import size_of

_LANDMARKS = 256
_CHANCE = 4.0  # standard errors by which no cluster's share may differ
_PRIOR = 3.0  # rows added to each side of a cluster, so that a stray row gets no extreme weight


@torch.no_grad()
def share_weights(particles: Cloud, target: Cloud) -> Tensor:
    """Factors on the particles' weights, (batch, n), that give each cluster the target's share.

    Two samples of one mixture differ in their clusters' shares. A flow that evened those out would
    take some rows to another cluster, and an affine map would displace every cluster. The factors
    are all 1 if any share differs by more than chance, and near 1 if there is only one cluster.
    """
    both, n = pool(particles, target), particles.points.shape[1]
    centred, masses = both._replace(points=both.points - both.mean()), both.masses()
    clusters = clusters_of(centred, subset(both, _LANDMARKS)[1])
    total = clusters.totals(masses)[..., None]
    ours = clusters.totals(masses * (row_numbers(masses) < n))[..., None]
    mass = (clusters.alike @ total).clamp_min(1e-30)
    excess = 1 - 2 * clusters.alike @ ours / mass  # of the target, from −1 to 1
    rows = 2 * size_of(particles, target)[:, None, None]
    variance = clusters.alike.square() @ total / mass.square() / rows
    by_chance = ((excess.square() <= _CHANCE**2 * variance) | (total == 0)).all(1)
    excess = (excess / (1 + 2 * _PRIOR * variance)).clamp(-0.5, 0.5)
    excess = take(excess, clusters.owners[:, :n])[..., 0]
    return torch.where(by_chance, (1 + excess) / (1 - excess), 1)
