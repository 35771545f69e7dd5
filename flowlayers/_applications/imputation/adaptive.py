"""Kernel weights whose bandwidth follows each query's neighbours, for incomplete queries."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._ops.tiles import LOG2E, exponentiate, logit_tiles

_FAR = 1e30  # The squared distance to a key that is left out.
_NARROWEST = 1e-4  # h², for when the neighbours all tie with the query
_RANK = 12  # A far neighbour's distance is read from a thinned sample, at about this rank.


class Neighbourhood(NamedTuple):
    """What the weights w of each query give."""

    mean: Tensor  # (n, c) Σ w · value / Σ w
    size: Tensor  # (n,) the effective number of rows; a row's copies count as one
    drawn: Tensor  # (n, r) keys drawn by their weights


def adaptive_sums(
    queries: Tensor, keys: Tensor, values: Tensor, neighbours: int, skip: Tensor
) -> Tensor:
    """Σ w · value, (n, c), with w = exp(−2 distance² / h²) relative to that of the nearest key.

    Distances run over the columns that the query has, and h is the distance to its k-th nearest
    key. Both sides should be centred and of about unit scale. No gradient passes.

    Args:
        queries: (n, d), with NaN in the missing cells.
        keys: (copies, m, d), versions of the same m rows.
        values: (copies · m, c).
        neighbours: k, counted in one copy.
        skip: (n,), the row that each query leaves out of every copy, or -1.
    """
    sums = values.new_empty(len(queries), values.shape[1])
    for rows, weights in _weight_tiles(queries, keys, neighbours, skip, None):
        sums[rows] = weights @ values
    return sums


def neighbourhood(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    neighbours: int,
    skip: Tensor,
    uncertainty: Tensor,
    chances: Tensor,
) -> Neighbourhood:
    """The weighted mean of `values` under the weights of `adaptive_sums`, and draws from them.

    Args:
        uncertainty: (m, d), how unsure each cell of the keys is. A key's weight is multiplied by
            exp(−a − b), where a is its mean uncertainty where the query has NaN, and b elsewhere.
        chances: (n, r), uniform numbers that pick the keys; r may be 0.
    """
    n, copies = len(queries), len(keys)
    drawn = torch.empty_like(chances, dtype=torch.long)
    result = Neighbourhood(values.new_empty(n, values.shape[1]), values.new_empty(n), drawn)
    for rows, weights in _weight_tiles(queries, keys, neighbours, skip, uncertainty):
        weights /= weights.sum(1, keepdim=True)
        result.mean[rows] = weights @ values
        result.size[rows] = 1 / weights.unflatten(1, (copies, -1)).sum(1).square().sum(1)
        if chances.shape[1]:
            total = weights.cumsum(1)
            drawn[rows] = torch.searchsorted(total, chances[rows] * total[:, -1:], right=True)
    drawn.clamp_max_(len(values) - 1)
    return result


def _weight_tiles(
    queries: Tensor, keys: Tensor, neighbours: int, skip: Tensor, uncertainty: Tensor | None
) -> Iterator[tuple[slice, Tensor]]:
    """Runs of queries and their weights, (rows, copies · m), in one reused buffer."""
    copies, m, _ = keys.shape
    x, y = queries.nan_to_num(), keys.flatten(0, 1)
    present = (~queries.isnan()).to(x.dtype)
    left = torch.cat([-2 * x, present, x.square().sum(1, keepdim=True)], 1)
    right = torch.cat([y, y.square(), torch.ones_like(y[:, :1])], 1)
    rank = copies * max(min(neighbours, m - 1), 1)
    stride = max(rank // _RANK, 1)
    skipped = skip.clamp_min(0)[:, None] + m * torch.arange(copies, device=skip.device)
    penalty = ((skip >= 0).to(x.dtype) * _FAR)[:, None].expand_as(skipped)
    missing = 1 - present
    parts = missing / missing.sum(1, True).clamp_min(1)
    parts += present / present.sum(1, True).clamp_min(1)
    uncertainties = None if uncertainty is None else -LOG2E * uncertainty.T.to(x.dtype)
    for rows, tile in logit_tiles(left[None], right[None]):
        squares = tile[0].scatter_add_(1, skipped[rows], penalty[rows])
        nearest = squares[:, ::stride].topk(rank // stride, largest=False, sorted=False).values
        reach = nearest.amax(1, keepdim=True)
        rate = -2 * LOG2E / reach.clamp(_NARROWEST, _FAR**0.5)
        logits = squares.sub_(squares.amin(1, keepdim=True)).mul_(rate)
        if uncertainties is not None:
            logits.view(-1, copies, m).add_((parts[rows] @ uncertainties)[:, None])
        yield rows, exponentiate(logits)
