"""How good a sample is, judged from both sides against held-out rows."""

import torch
from scipy.optimize import linear_sum_assignment

from flowlayers.metrics import sample_quality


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
    parts = rows.flatten(1).split(1024)
    return float(torch.cat([torch.cdist(p, others.flatten(1)).amin(1) for p in parts]).median())


def quality(sample, held_out, training_rows=None):
    """`metrics.sample_quality` as numbers. Rows may be images."""
    seen = None if training_rows is None else training_rows.flatten(1)
    values = sample_quality(sample.flatten(1), held_out.flatten(1), training_rows=seen)
    return {name: float(value) for name, value in values.items()}


def two_sample_accuracy(sample, held_out):
    """Of the 1-nearest-neighbour test, on each side. 0.5 is perfect."""
    values = quality(sample, held_out)
    return values["particle_accuracy"], values["target_accuracy"]


def spread(sample, target):
    """The root total variance of `sample`, over that of `target`."""
    return float((sample.var(0).sum() / target.var(0).sum()).sqrt())


def frechet(first, second):
    """The squared W2 distance between Gaussians fitted to two samples."""
    first, second = first.double(), second.double()
    a, b = first.T.cov(), second.T.cov()
    values, vectors = torch.linalg.eigh(a)
    root = vectors * values.clamp_min(0).sqrt()
    shared = torch.linalg.eigvalsh(root.T @ b @ root).clamp_min(0).sqrt().sum()
    return float((first.mean(0) - second.mean(0)).square().sum() + (a + b).trace() - 2 * shared)
