"""How the target differs from the source, beyond having other class proportions."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from flowlayers._applications.adaptation.rows import class_means, some_rows
from flowlayers._base.samples import Samples
from flowlayers._ops.neighbours import nearest
from flowlayers._stats.permutation.procedure import TooFewRows, permutation_test

_SUBSET, _TESTED = 2048, 1024  # rows of each domain
_VOTERS = 16  # With one, the proportions of classes that overlap are too noisy.
_CLEARLY_NEARER = 0.8  # a ratio of mean squared distances


def shift_score(source: Tensor, labels: Tensor, target: Tensor, *, seed: int) -> float:
    """The two-sample statistic between the domains, in standard deviations of pure chance.

    Other class proportions must not count. So the source is first thinned to those that the target
    seems to have, and the domains are compared only among rows that look like one class.
    """
    generator = torch.Generator().manual_seed(seed)
    kept = some_rows(source, _TESTED)
    source, labels, target = source[kept], labels[kept], target[some_rows(target, _TESTED)]
    chances = torch.rand(len(source), generator=generator, device="cpu").to(source)
    abundance = _abundance(source, labels, target)[labels]
    kept = chances <= (abundance / abundance.max()).clamp_min(chances.min())
    source, labels = source[kept], labels[kept]

    sizes = [len(source), len(target)]
    strata = _votes(source, labels, target, 1)[:, 0].split(sizes)
    ours, theirs = (
        Samples.unchecked(rows.float(), labels=part)
        for rows, part in zip((source, target), strata, strict=True)
    )
    sources = list(torch.arange(sum(sizes), device="cpu").split(sizes))
    try:
        return permutation_test(ours, theirs, sources, 0, seed)[0].strength
    except TooFewRows:
        return 0.0


def translation(source: Tensor, labels: Tensor, target: Tensor) -> Tensor:
    """The offset (d,) of the target as a whole.

    Other class proportions move the mean too. So this is only the part of the difference of the
    means that no proportions explain, unless all of it brings the source clearly nearer.
    """
    means = class_means(source, one_hot(labels).to(source.dtype))
    least = -_nearest_mixture(means - target.mean(0))
    whole = target.mean(0) - source.mean(0)
    source, target = (rows[some_rows(rows, _SUBSET)] for rows in (source, target))
    distances, _ = nearest(
        torch.stack([target - least, target - whole]), source.expand(2, -1, -1), 1
    )
    by_least, by_whole = distances.square().mean((1, 2))
    return torch.where(by_whole < _CLEARLY_NEARER * by_least, whole, least)


def class_offsets(source: Tensor, labels: Tensor, target: Tensor, known: Tensor) -> Tensor:
    """What takes each class's mean to that of the `target` rows known to be of it, (classes, d).

    Each is shrunk by the part that chance explains (James and Stein), which for a few rows in many
    dimensions is nearly all. A class with no known row gets zero.
    """
    size = int(labels.max()) + 1

    def summary(rows: Tensor, codes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        classes = one_hot(codes, size).to(rows.dtype)
        means, counts = class_means(rows, classes), classes.sum(0)
        squares = (rows - means[codes]).square().sum(1) @ classes
        return means, squares / (counts - 1).clamp_min(1), counts

    ours, our_variance, our_count = summary(source, labels)
    theirs, their_variance, their_count = summary(target, known)
    chance = our_variance / our_count + our_variance.maximum(their_variance) / their_count
    real = (1 - chance / (theirs - ours).square().sum(1)).nan_to_num(0).clamp_min(0)
    return (theirs - ours) * real[:, None]


def _votes(source: Tensor, labels: Tensor, target: Tensor, k: int) -> Tensor:
    """For each row of both domains, the labels of the k nearest source rows other than itself."""
    pooled = torch.cat([source, target])
    itself = torch.arange(len(pooled), device=pooled.device)
    skip = torch.where(itself < len(source), itself, -1)
    return labels[nearest(pooled[None], source[None], k, skip[None]).rows[0]]


def _abundance(source: Tensor, labels: Tensor, target: Tensor) -> Tensor:
    """Each class's proportion of the target over its proportion of the source, (classes,).

    The votes' confusion on the source is undone (Lipton et al., 2018), with a pull towards 1.
    """
    classes = one_hot(labels).to(source.dtype)
    size = classes.shape[1]
    votes = _votes(source, labels, target, min(_VOTERS, math.ceil(len(source) / (2 * size))))
    ours, theirs = one_hot(votes, size).to(source.dtype).mean(1).split([len(source), len(target)])
    confusion = ours.T @ classes / len(source)
    pull = torch.eye(size, device=source.device) * (0.03 / size) ** 2
    surplus = confusion.T @ (theirs.mean(0) - ours.mean(0))
    return 1 + torch.linalg.solve(confusion.T @ confusion + pull, surplus)


def _nearest_mixture(corners: Tensor) -> Tensor:
    """The point nearest zero in the convex hull of `corners`, (k, d), by Frank and Wolfe's rule."""
    point = corners.mean(0)
    for _ in range(200):
        edge = corners.index_select(0, (corners @ point).argmin()[None])[0] - point
        point = point + (-(point @ edge) / (edge @ edge)).nan_to_num(0).clamp(0, 1) * edge
    return point
