"""A soft k-means partition of space, and sums of rows under it, in time n·M·d.

Landmark m holds the proportion kₘ(x) = softmaxₘ(−|x − cₘ|² / 2σ²) of a row x. Sums under kₘ add up
over batches and ranks. Distances are Euclidean, so scale the columns first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import noise_like
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset

CHUNK = 2048  # rows at a time, so that their memberships stay in the cache
FEWEST_ROWS = 5  # in a landmark's mean. With fewer it would give a row away.
_PILOT_ROWS = 32  # for each landmark, among which k-means places them
_LEAST_MEMBERSHIP = 1e-13  # Smaller ones would be subnormal in products, which is slow on a CPU.


class Partition(NamedTuple):
    """M landmarks, and the memberships kₘ(x), which sum to 1. All of it is differentiable."""

    landmarks: Tensor  # (M, d)
    bandwidth: Tensor  # (), σ

    def memberships(self, points: Tensor, log_prior: Tensor | None = None) -> Tensor:
        """(..., d) to (..., M), at once. `log_prior`, (M,) or (..., M), is added to the logits."""
        centre = self.landmarks.mean(0)
        logits = torch.nn.functional.linear(points - centre, *self.logit_lines(centre))
        if log_prior is not None:
            logits = logits + log_prior
        return floored_softmax(logits)

    def logit_lines(self, origin: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The slopes, (M, d), and intercepts, (M,), of the memberships' logits in x − `origin`."""
        landmarks = (self.landmarks - origin) / self.bandwidth
        return landmarks / self.bandwidth, -landmarks.square().sum(1) / 2

    def sums(self, points: Tensor, values: Tensor) -> Tensor:
        """Σᵢ kₘ(xᵢ) vᵢ, (M, k), for `points`, (n, d), and weighted `values`, (n, k). In chunks."""
        total = values.new_zeros(len(self.landmarks), values.shape[1])
        for rows, part in zip(points.split(CHUNK), values.split(CHUNK), strict=True):
            total = total.addmm(self.memberships(rows).mT, part)
        return total


def floored_softmax(logits: Tensor, dim: int = -1) -> Tensor:
    """A softmax with no result so small that it slows a product."""
    return logits.softmax(dim).clamp_min(_LEAST_MEMBERSHIP)


@torch.no_grad()
def partition_of(
    points: Tensor,
    count: int,
    weights: Tensor | None = None,
    *,
    softness: float = 3.0,
    rounds: int = 4,
    seed: int = 0,
    ranks: Ranks = ALONE,
) -> Partition:
    """At most `count` landmarks by k-means, each the mean of `FEWEST_ROWS` rows or more.

    The result follows from `seed`, and not from the rows' order or any global state.

    Args:
        points: (n, d), finite. A subset of them places the landmarks.
        count: clusters with too few rows are dropped, so there may be fewer, and at least one.
        weights: (n,), non-negative.
        softness: σ² over the variance within a cluster, along an axis in which the rows vary.
        rounds: of Lloyd's algorithm, at least 1.
        seed: another one gives other landmarks.
        ranks: they exchange sums, and all get the same partition. Each may have any number of rows.
    """
    if weights is None:
        weights = points.new_ones(len(points))
    totals = ranks.all_reduce(weights @ points, weights.sum())
    centre = totals[0] / totals[1]
    points, weights = _pilot(points, weights / totals[1], max(_PILOT_ROWS * count, CHUNK), seed)
    points = points - centre

    landmarks = _seeds(points, weights, count, seed)
    if ranks.size > 1:
        landmarks = _shared_seeds(points, weights, landmarks, count, ranks)
    for _ in range(rounds):
        landmarks = _cluster_means(points, weights, landmarks, ranks)[0]

    residuals = points - landmarks[_nearest(points, landmarks)[1]]
    within, whole = ranks.all_reduce(weights @ residuals.square(), weights @ points.square())
    precision = torch.finfo(points.dtype)
    # Clusters of equal rows have no spread, and would leave no bandwidth.
    within = within + precision.eps**0.5 * whole + precision.tiny**0.5
    variance = (within / within.sum()) @ within
    return Partition(landmarks + centre, (softness * variance).sqrt())


def _pilot(points: Tensor, weights: Tensor, size: int, seed: int) -> tuple[Tensor, Tensor]:
    """At most `size` distinct rows with the same total weight, nearest to their mean first."""
    total = weights.sum()
    if len(points) > size and total > 0:
        drawn, rows = subset(Cloud(points[None], weights[None] / total), size, draw=seed)
        rows, draws = rows[0].unique(return_inverse=True)
        points = points[rows]
        weights = weights.new_zeros(len(rows)).index_add(0, draws, total * drawn.masses()[0])
    points = points[weights > 0]
    weights = weights[weights > 0]
    order = (points - weights @ points / total).square().sum(1).argsort(stable=True)
    return points[order], weights[order]


def _nearest(points: Tensor, landmarks: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's squared distance to its nearest landmark, and that landmark's index."""
    nearest = torch.addmm(landmarks.square().sum(1), points, landmarks.mT, alpha=-2).min(1)
    return (nearest.values + points.square().sum(1)).clamp_min(0), nearest.indices


def _seeds(points: Tensor, weights: Tensor, count: int, seed: int) -> Tensor:
    """k-means++ in rounds that double the seeds, so that a small, distant cluster gets one."""
    if not len(points):
        return points.new_zeros(1, points.shape[1])
    waits = -torch.special.log_ndtr(noise_like(weights.cpu(), seed)).to(weights.device)
    seeds = points[(weights / waits).argmax(0, keepdim=True)]
    distances = _nearest(points, seeds)[0]
    while (missing := min(count, len(points)) - len(seeds)) > 0:
        new = points[(weights * distances / waits).topk(min(len(seeds), missing)).indices]
        distances = distances.minimum(_nearest(points, new)[0])
        seeds = torch.cat([seeds, new])
    return seeds


def _shared_seeds(
    points: Tensor, weights: Tensor, seeds: Tensor, count: int, ranks: Ranks
) -> Tensor:
    """Seeds among the cluster means of all ranks, so that no row travels."""
    means, masses = _cluster_means(points, weights, seeds, ALONE)
    table = points.new_zeros(ranks.size, count, points.shape[1] + 1)
    table[ranks.rank, : len(means)] = torch.cat([means, masses[:, None]], 1)
    table = ranks.all_reduce(table)[0].flatten(0, 1)
    table = table[table[:, -1] > 0]
    return ranks.broadcast(_seeds(table[:, :-1], table[:, -1], count, 0))


def _cluster_means(
    points: Tensor, weights: Tensor, landmarks: Tensor, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """A round of Lloyd's algorithm: the means and masses of the clusters that have enough rows."""
    terms = weights[:, None] * torch.cat([points, torch.ones_like(weights)[:, None]], 1)
    terms = torch.cat([terms, weights[:, None].square()], 1)
    sums = terms.new_zeros(len(landmarks), terms.shape[1])
    sums = ranks.all_reduce(sums.index_add(0, _nearest(points, landmarks)[1], terms))[0]
    effective_rows = sums[:, -2].square() / sums[:, -1]
    enough = effective_rows > FEWEST_ROWS - 0.5
    sums = sums[enough] if enough.any() else sums.sum(0, keepdim=True)
    masses = sums[:, -2]
    return sums[:, :-2] / masses[:, None].clamp_min(torch.finfo(masses.dtype).tiny), masses
