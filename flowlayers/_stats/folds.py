"""Choices by held-out rows: a split that keeps groups whole, and a test of what a change gained."""

import torch
from torch import Tensor

from flowlayers._base.subsets import shuffled_by

_PRIME = 2**31 - 1  # A product of two numbers below it fits in an int64.


def folds_of(
    points: Tensor,
    count: int,
    *,
    groups: Tensor | None = None,
    strata: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """Each row's fold, (n,), from 0 to `count` − 1.

    Groups take turns, so each stratum is spread evenly over the folds. The split follows from
    `seed` and the rows' values, not from their order, units or offset, or from any global state.

    Args:
        points: (n, d). Missing values are ignored.
        count: the number of folds.
        groups: integers, (n,). Rows with one id share a fold, even across strata.
        strata: integers, (n,), such as the side or the class of each row.
        seed: another one gives another split.
    """
    deviations = (points - points.nanmean(0)).detach().nan_to_num()
    largest = deviations.abs().amax(0).clamp_min(torch.finfo(points.dtype).tiny)
    # Dealt out in order of length, the folds would all share any chance difference in it.
    order = shuffled_by((deviations / largest).square().sum(1), seed)
    if strata is not None:
        order = order[strata[order].argsort(stable=True)]

    turns = torch.arange(len(order), device=order.device)
    if groups is not None:
        ids, members = groups[order].unique(return_inverse=True)
        first_rows = turns.new_zeros(len(ids))
        first_rows.scatter_reduce_(0, members, turns, "amin", include_self=False)
        turns = first_rows.argsort().argsort()[members]
    return torch.empty_like(order).scatter_(0, order, turns % count)


def hashed_folds(points: Tensor, count: int, *, groups: Tensor | None = None) -> Tensor:
    """Folds for rows that arrive in batches or on several ranks, (n,).

    A row's fold is a hash of its group, or else of its values. So it is the same in any batch, and
    exact duplicates share one. The folds are equal in size only on average.
    """
    if groups is None:
        bits = (points.detach().float() + 0.0).contiguous().view(torch.int32)  # −0 becomes 0.
        factors = _hashed(torch.arange(bits.shape[1], device=bits.device))
        groups = (bits * factors % _PRIME).sum(1)
    return _hashed(groups.long()) % count


def mean_and_error(
    values: Tensor, weights: Tensor | None = None, groups: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The weighted mean of `values`, (..., n), over the rows, and its standard error, (...).

        error² = Σ_g (Σ_{i in g} wᵢ (vᵢ − mean))² / (1 − Σ_g (Σ_{i in g} wᵢ)²),   Σ wᵢ = 1

    `weights` are relative and broadcast against `values`. A row of weight 0 may hold NaN. Rows with
    one id in `groups`, (n,), count as one observation. One observation has an infinite error.
    """
    if weights is None:
        weights = values.new_ones(values.shape[-1])
    weights = weights / weights.sum(-1, keepdim=True)
    values = values.where(weights > 0, 0)
    mean = (weights * values).sum(-1)
    residuals = weights * (values - mean[..., None])
    if groups is not None:
        members = groups.unique(return_inverse=True)[1]
        residuals = torch.zeros_like(residuals).index_add(-1, members, residuals)
        weights = torch.zeros_like(weights).index_add(-1, members, weights)
    variance = residuals.square().sum(-1) / (1 - weights.square().sum(-1)).clamp_min(0)
    return mean, variance.sqrt().where((weights > 0).sum(-1) > 1, torch.inf)


def is_better(
    gains: Tensor, errors: float, weights: Tensor | None = None, groups: Tensor | None = None
) -> Tensor:
    """Whether the mean of `gains`, (..., n), is above 0 by so many standard errors, (...).

    A gain is one held-out row's old loss less its new loss. With negative `errors` it asks whether
    the new is not clearly worse, which is how a simpler model wins a tie.
    """
    mean, error = mean_and_error(gains, weights, groups)
    return mean > errors * error


def _hashed(keys: Tensor) -> Tensor:
    for _ in range(4):
        keys = (keys % _PRIME + _PRIME // 3).square() % _PRIME
    return keys
