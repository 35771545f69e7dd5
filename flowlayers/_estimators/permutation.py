"""An exact test of whether two samples differ, from local fits of the side that each row is on.

The statistic fuses the agreements of `two_sample` in several views. Those are chosen without the
sides, so a permutation is one more column of the same pass.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.groups import class_sums
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset
from flowlayers._base.whitening import column_units, principal_axes
from flowlayers._estimators.families import families_of
from flowlayers._estimators.two_sample import local_sides
from flowlayers._ops.neighbours import median_square_distance, nearest_others

_WIDTHS = (4, 16, 64)  # so many leading axes, whitened, are a view each
_BANDWIDTHS = (0.17, 0.35, 1.0)  # in median distances
_FEWEST_ORDERS = 40  # With fewer ways to split the rows, no p-value gets below 0.05.
_NEIGHBOURS = 8
_PLAINLY = 0.02  # the share of near-copies that may be chance, for a warning


class Outcome(NamedTuple):
    """Of one test."""

    p_value: Tensor  # ()
    scores: Tensor  # (rows,)
    strength: Tensor  # (): the statistic, in standard deviations of the permuted ones


def permutation_test(
    rows: Tensor, theirs: Tensor, labels: Tensor | None, permutations: int, seed: int, checks: bool
) -> Outcome:
    """For the pooled `rows`, (n, d), of which `theirs`, (n,), marks the target's.

    With `checks`, it objects to rows whose p-value could not be trusted.
    """
    classes = torch.zeros_like(theirs).long() if labels is None else labels
    sides = _shuffled(theirs, classes, permutations, seed).to(rows.dtype)
    signs, rows = _centred(sides, classes), _centred(rows - rows[:1], classes)
    rows = rows / rows.abs().max().clamp_min(torch.finfo(rows.dtype).tiny)
    rows = rows / column_units(rows.square().mean(0).sqrt())[0]
    if checks:
        _require_enough(theirs, classes)
        _mention_dependence(rows, sides)

    statistics, scores = [torch.zeros_like(signs[0])], [torch.zeros_like(signs[:, 0])]
    for fitted in _fits(rows, signs, labels):
        agreement = (signs * fitted).sum(0)
        spread = agreement.std().clamp_min(1e-4 * agreement.abs().max()).clamp_min(1e-30)
        statistics.append((agreement - agreement.mean()) / spread)
        scores.append(2 * fitted[:, 0] * (signs[:, 0] != 0))
    fused = torch.stack(statistics).logsumexp(0)
    weights = torch.stack(statistics)[:, 0].softmax(0)
    # Splits that tie in exact arithmetic must count as ties.
    p_value = (fused >= fused[0] - 1e-3).to(rows.dtype).mean()
    strength = (fused[0] - fused[1:].mean()) / fused[1:].std(correction=0).clamp_min(1e-3)
    return Outcome(p_value, weights @ torch.stack(scores), strength)


def _fits(rows: Tensor, signs: Tensor, labels: Tensor | None) -> Iterator[Tensor]:
    """Each row's sign as the other rows predict it, (n, splits), in one way after another."""
    principal, variances = _principal(rows)
    if not len(variances):
        return
    yield _linear(principal, variances, signs)
    white = principal * variances.rsqrt()
    widths = sorted({min(width, len(variances)) for width in _WIDTHS})
    for view in (principal, *(white[:, :width] for width in widths)):
        yield from _local(view, signs, labels, _BANDWIDTHS)

    # Ranks tame heavy tails, and show values that many rows share.
    ranked, spreads = _principal(_ranks(rows))
    yield _linear(ranked, spreads, signs)
    yield from _local(ranked, signs, labels, _BANDWIDTHS[1:2])

    # In many columns a change of spread, or a few odd rows, show in how far out a row lies.
    for view in (principal, principal * (variances + variances.mean()).rsqrt()):
        yield _linear(*_principal(_ranks(view.norm(dim=1, keepdim=True))), signs)
    apart = nearest_others(principal[None], _NEIGHBOURS).distances[0].mean(1, keepdim=True)
    yield from _local(apart, signs, labels, _BANDWIDTHS[2:])


def _principal(rows: Tensor) -> tuple[Tensor, Tensor]:
    variances, axes = principal_axes(rows / len(rows) ** 0.5)
    return rows @ axes, variances


def _ranks(rows: Tensor) -> Tensor:
    """Within each column, centred. Ties share their mean rank."""
    columns = rows.mT.contiguous()
    ordered = columns.sort().values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return (ranks.mT - len(rows)).to(rows.dtype) / len(rows)


def _linear(principal: Tensor, variances: Tensor, signs: Tensor) -> Tensor:
    """A ridge regression, which is the widest local linear fit, less each row's own part."""
    scaled = principal * (len(principal) * (variances + variances.mean())).rsqrt()
    return scaled @ (scaled.mT @ signs) - scaled.square().sum(1, keepdim=True) * signs


def _local(
    view: Tensor, signs: Tensor, labels: Tensor | None, bandwidths: Sequence[float]
) -> Iterator[Tensor]:
    both = Cloud(view[None], None, None if labels is None else labels[None])
    typical = median_square_distance(subset(both, 256)[0])
    typical = typical.where(typical > 0, 2 * both.variance().sum()).clamp_min(1e-12).sqrt()
    return (local_sides(both, signs[None], share * typical).mean[0] for share in bandwidths)


def _shuffled(theirs: Tensor, classes: Tensor, permutations: int, seed: int) -> Tensor:
    """The sides as given and then permuted within each class, (n, 1 + permutations)."""
    ranks = classes.cpu().unique(return_inverse=True)[1]
    generator = torch.Generator().manual_seed(seed)
    keys = torch.rand(
        permutations, len(ranks), generator=generator, dtype=torch.float64, device="cpu"
    )
    places = ranks.argsort(stable=True).argsort()
    orders = (keys / 2 + ranks).argsort(1)[:, places]
    return torch.cat([theirs[None], theirs[orders.to(theirs.device)]]).mT.contiguous()


def _centred(values: Tensor, classes: Tensor) -> Tensor:
    counted = torch.cat([values, torch.ones_like(values[:, :1])], 1)
    sums = class_sums(counted[None], classes[None], classes[None])[0]
    return values - sums[:, :-1] / sums[:, -1:]


def _require_enough(theirs: Tensor, classes: Tensor) -> None:
    index = classes.cpu().unique(return_inverse=True)[1]
    sizes, parts = index.bincount().double(), index.bincount(theirs.cpu().double())
    orders = ((sizes + 1).lgamma() - (parts + 1).lgamma() - (sizes - parts + 1).lgamma()).sum()
    if orders < math.log(_FEWEST_ORDERS):
        raise ValueError(
            f"Too few rows for a test: {int((~theirs).sum())} particles and {int(theirs.sum())} "
            f"target rows can be split in only {float(orders.exp()):.0f} way(s) within their "
            "classes, so no difference could be significant. Pass at least four rows a side, with "
            "classes that both sides have."
        )
    if lonely := sorted(set(classes[theirs].tolist()) ^ set(classes[~theirs].tolist())):
        warn(
            "labels",
            f"Only one side has the label(s) {lonely}, so the test does not see their rows. To "
            "test for that difference too, leave the labels out.",
        )


def _mention_dependence(rows: Tensor, sides: Tensor) -> None:
    """Warn of rows that plainly were not drawn one by one."""
    itself = torch.arange(len(rows), device=rows.device)
    families = families_of(rows, _PLAINLY)
    linked = (families != itself) & (families.bincount()[families] <= max(len(rows) // 20, 2))
    if linked.sum() >= 10:
        together = (sides[linked] == sides[families[linked]]).float().mean(0)
        given, chance = together[0], together[1:].mean()
        error = (chance * (1 - chance) / linked.sum()).sqrt()
        if given - chance > (4 * error).maximum(0.6 * (1 - chance)):
            return warn(
                "families",
                f"{int(linked.sum())} rows are copies or near-copies of another row on their own "
                "side, so the rows are not exchangeable and the p-value is too small. Keep one "
                "row of each source, such as each patient or document.",
            )
        if chance - given > (4 * error).maximum(0.6 * chance):
            return warn(
                "pairs",
                f"{int(linked.sum())} rows are copies or near-copies of a row on the other side, "
                "so the rows are not exchangeable and the p-value is too large. Give each side "
                "rows of different sources.",
            )
    if len(rows) >= 40 and rows.shape[1] > 2:
        closest = nearest_others(rows[None], 1).rows[0, :, 0]
        if (((closest - itself).abs() == 1) & (families == itself)).float().mean() > 0.3:
            warn(
                "series",
                "Many rows lie nearest to the row before or after them, as in a time series, so "
                "they are not exchangeable and the p-value is too small. Take rows further apart.",
            )
