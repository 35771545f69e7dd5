"""Rules between a target's discrete columns, which rounding each column alone would break."""

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.samples import Cloud
from flowlayers._base.whitening import WIDEST_COVARIANCE
from flowlayers._ops.neighbours import nearest

_EXACT = 1e-8  # of a column's variance: what an exact sum may leave unexplained, by rounding
_EVIDENCE = 10  # rows beyond those that could satisfy a sum by chance


def with_relations(unrounded: Tensor, rounded: Tensor, target: Cloud, discrete: Tensor) -> Tensor:
    """The `rounded` queries, (batch, k, d), with the target's one-hot codes and exact sums.

    The `target` has no row twice, and `discrete`, (batch, d), marks its columns. It syncs.
    """
    result = rounded.clone()
    for entry in (discrete.sum(1) > 1).nonzero()[:, 0].tolist():
        rows = target.points[entry, target.masses()[entry] > 0]
        columns = (discrete[entry] & (rows != rows[0]).any(0)).nonzero()[:, 0]
        rows = rows[:, columns]
        values = _with_one_hot_codes(unrounded[entry, :, columns], rounded[entry, :, columns], rows)
        result[entry, :, columns] = _with_exact_sums(values, rows)
    return result


def _with_one_hot_codes(unrounded: Tensor, rounded: Tensor, rows: Tensor) -> Tensor:
    """Of several levels that are on, the rarest stays. If none is, the nearest comes on."""
    low, high = rows.aminmax(dim=0)
    is_on = rows == high
    flags = (is_on | (rows == low)).all(0).nonzero()[:, 0]
    counts = is_on.sum(0)
    rounded = rounded.clone()
    for levels in _exclusive_sets(is_on[:, flags]):
        code = flags[levels]
        off, on = low[code], high[code]
        chosen = rounded[:, code] > (off + on) / 2
        any_chosen = chosen.any(1)
        rarest = counts[code].where(chosen, len(rows)).argmin(1)
        closest = ((unrounded[:, code] - off) / (on - off)).argmax(1)
        level = torch.nn.functional.one_hot(rarest.where(any_chosen, closest), len(code)).bool()
        is_complete = counts[code].sum() == len(rows)  # Otherwise one level was dropped.
        rounded[:, code] = on.where(level & (any_chosen[:, None] | is_complete), off)
    return rounded


def _exclusive_sets(is_on: Tensor) -> list[list[int]]:
    """Sets of the flags `is_on`, (m, flags), of which no two are ever on together.

    Complete codes, with one flag on in every row, come first, so that no rare flag breaks one up.
    """
    together = is_on.float().mT @ is_on.float()
    counts = together.diagonal().tolist()
    exclusive = [set(row.nonzero()[:, 0].tolist()) for row in (together == 0).cpu()]
    free = set(range(len(counts)))
    codes = []
    for must_be_complete in (True, False):
        for start in sorted(free):
            code = [start]
            candidates = {flag for flag in exclusive[start] & free if flag > start}
            while candidates:
                code.append(min(candidates))
                candidates &= exclusive[code[-1]]
            is_complete = sum(counts[flag] for flag in code) == len(is_on)
            if start in free and len(code) > 1 and (is_complete or not must_be_complete):
                codes.append(code)
                free -= set(code)
    return codes


def _with_exact_sums(rounded: Tensor, rows: Tensor) -> Tensor:
    """Each column that is a linear function of narrower ones is computed from them."""
    if not 1 < rows.shape[1] <= WIDEST_COVARIANCE:
        return rounded
    target = linalg.precise(rows)
    mean = target.mean(0)
    std = target.std(0, correction=0)
    standardised = (target - mean) / std
    correlation = standardised.mT @ standardised / len(rows)
    correlation.diagonal().add_(_EXACT**1.5)

    # The Cholesky factor's diagonal holds what the narrower columns leave of each one's variance.
    order = std.argsort(stable=True)
    unexplained = linalg.cholesky(correlation[order][:, order]).diagonal().square()
    is_free = unexplained[order.argsort()] > _EXACT
    low, high = target.aminmax(dim=0)
    between = ((target > low) & (target < high)).sum(0)  # A flag has none: its code is in order.
    is_sum = ~is_free & (between >= _EVIDENCE)
    if not is_sum.any() or len(rows) < is_free.sum() + _EVIDENCE:
        return rounded

    slopes = linalg.solve_positive(
        correlation[is_free][:, is_free], correlation[is_free][:, is_sum]
    )
    values = linalg.precise(rounded).clone()
    terms = ((values - mean) / std)[:, is_free]
    sums = mean[is_sum] + std[is_sum] * (terms @ slopes)
    is_whole = (target == target.round()).all(0)[is_sum]
    values[:, is_sum] = sums.round().where(is_whole, sums)

    # Parts of a fixed total can leave less than nothing. Those rows take a near row's parts.
    negative = ((values < -_EXACT * std) & (low >= 0))[:, is_sum].any(1)
    if negative.any():
        linked = is_sum.clone()
        linked[is_free] = slopes.abs().amax(1) > _EXACT**0.5
        queries = ((values[negative] - mean) / std)[:, linked]
        donors = nearest(queries[None], standardised[None, :, linked], 1).rows[0, :, 0]
        values[negative] = target[donors].where(linked, values[negative])
    return linalg.cast_like(values, rounded)
