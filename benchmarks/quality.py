"""How good a sample is, judged from both sides against held-out rows."""

import torch
from scipy.optimize import linear_sum_assignment


def w2(first, second):
    """The exact 2-Wasserstein distance between two samples of one size."""
    cost = torch.cdist(first.double(), second.double()).square().numpy()
    return float(cost[linear_sum_assignment(cost)].mean() ** 0.5)


def sliced_w2(first, second, directions=200):
    axes = torch.randn(first.shape[1], directions, generator=torch.Generator().manual_seed(0))
    parts = (axes / axes.norm(dim=0)).split(20, 1)
    gaps = [((first @ a).sort(0)[0] - (second @ a).sort(0)[0]).square().mean() for a in parts]
    return float(torch.stack(gaps).mean().sqrt())


def nearest_distance(rows, others):
    """The median distance from each of `rows` to the nearest of `others`."""
    return float(torch.cdist(rows.flatten(1), others.flatten(1)).amin(1).median())


def two_sample_accuracy(sample, held_out):
    """Of the 1-nearest-neighbour test, on each side. 0.5 is perfect."""
    pooled = torch.cat([sample, held_out])
    side = torch.arange(len(pooled)) < len(sample)
    right = side[torch.cdist(pooled, pooled).fill_diagonal_(torch.inf).argmin(1)] == side
    return float(right[side].float().mean()), float(right[~side].float().mean())
