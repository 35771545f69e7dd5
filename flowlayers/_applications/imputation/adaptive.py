"""Kernel weights whose bandwidth follows each query's neighbours, for queries with gaps."""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowlayers._ops.tiles import LOG2E, exponentiate, logit_tiles

_FAR = 1e30  # The squared distance to a key that is left out.
_NARROWEST = 1e-4  # h², for when the neighbours all tie with the query
_RANK = 12  # A far neighbour's distance is read from a thinned sample, at about this rank.


def adaptive_tiles(
    queries: Tensor, keys: Tensor, neighbours: int, skip: Tensor, uncertainty: Tensor | None = None
) -> Iterator[tuple[slice, Tensor]]:
    """Tiles of the weights exp(−2 distance² / h²), relative to that of the nearest key.

    Distances run over the columns that the query has, and h is the distance to its k-th nearest
    key. Both sides should be centred and of about unit scale.

    Args:
        queries: (n, d), with NaN in the gaps.
        keys: (copies, m, d), versions of the same m rows.
        neighbours: k, counted in one copy.
        skip: (n,), the row that each query leaves out of every copy, or -1.
        uncertainty: (m, d), how unsure each cell of the keys is. A key's weight is multiplied by
            exp(−a − b), where a is its mean uncertainty in the query's gaps, and b in the rest.

    Yields:
        A run of queries and their weights, (rows, copies · m), in one reused buffer.
    """
    copies, m, _ = keys.shape
    x, y = queries.nan_to_num(), keys.flatten(0, 1)
    present = (~queries.isnan()).to(x.dtype)
    left = torch.cat([-2 * x, present, x.square().sum(1, keepdim=True)], 1)
    right = torch.cat([y, y.square(), torch.ones_like(y[:, :1])], 1)
    rank = copies * max(min(neighbours, m - 1), 1)
    stride = max(rank // _RANK, 1)
    skipped = skip.clamp_min(0)[:, None] + m * torch.arange(copies, device=skip.device)
    penalty = ((skip >= 0).to(x.dtype) * _FAR)[:, None].expand_as(skipped)
    gaps = 1 - present
    shares = gaps / gaps.sum(1, True).clamp_min(1) + present / present.sum(1, True).clamp_min(1)
    uncertainties = None if uncertainty is None else -LOG2E * uncertainty.T.to(x.dtype)
    for rows, tile in logit_tiles(left[None], right[None]):
        squares = tile[0].scatter_add_(1, skipped[rows], penalty[rows])
        nearest = squares[:, ::stride].topk(rank // stride, largest=False, sorted=False).values
        reach = nearest.amax(1, keepdim=True)
        rate = -2 * LOG2E / reach.clamp(_NARROWEST, _FAR**0.5)
        logits = squares.sub_(squares.amin(1, keepdim=True)).mul_(rate)
        if uncertainties is not None:
            logits.view(-1, copies, m).add_((shares[rows] @ uncertainties)[:, None])
        yield rows, exponentiate(logits)
