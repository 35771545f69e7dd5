"""Softmax weights between all pairs, a few rows at a time."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from flowlayers._base.devices import exact, on_host
from flowlayers._ops.matmul import inner_products

ABSENT = -1e30  # The logit of a row that must get no weight. Finite, so gradients are too.
LOG2E = math.log2(math.e)
_HOST_TILE = 2**19  # elements: stays in a processor's cache
_LARGEST_TILE = 2**25  # elements: enough to fill an accelerator
_FEWEST_ROWS = 64  # below this, matrix products lose their speed


class Sums(NamedTuple):
    """What one pass over the keys gives for each query, with a = softmax of the logits."""

    log_mass: Tensor  # (batch, n) logsumexp of the logits
    mean: Tensor  # (batch, n, c) Σ a · value
    effective_size: Tensor | None  # (batch, n) 1 / Σ a², if asked for


def row_slices(queries: Tensor, keys: Tensor) -> list[slice]:
    """Runs of query rows whose logits fit in a tile."""
    per_row = keys.shape[0] * keys.shape[1]
    rows = _LARGEST_TILE // per_row
    if on_host(queries):
        _keep_freed_tiles()
        rows = min(rows, max(_HOST_TILE // per_row, _FEWEST_ROWS))
    rows, total = max(rows, 1), queries.shape[1]
    return [slice(start, min(start + rows, total)) for start in range(0, total, rows)]


def logit_tiles(
    queries: Tensor, keys: Tensor, skip: Tensor | None = None
) -> Iterator[tuple[slice, Tensor]]:
    """Tiles of query · key, (batch, rows, m), without gradients. Each may overwrite the last.

    `skip`, (batch, n), names a key that each query leaves out, or is -1.
    """
    queries, columns = queries.detach(), keys.detach().mT.contiguous()
    slices = row_slices(queries, keys)
    batch, _, m = columns.shape
    buffer = queries.new_empty(batch * m * (slices[0].stop if slices else 0))
    for rows in slices:
        tile = buffer[: batch * (rows.stop - rows.start) * m].view(batch, -1, m)
        tile = inner_products(queries[:, rows], columns.mT, tile)
        if skip is not None:
            tile.scatter_add_(-1, *_skipped(skip[:, rows], tile))
        yield rows, tile


def exponentiate(logits: Tensor) -> Tensor:
    """2^logits in place, for logits ≤ 0. The floor keeps even the squares clear of denormals."""
    return logits.clamp_(-500 if logits.dtype == torch.float64 else -60, 0).exp2_()


def weight_tiles(
    queries: Tensor, keys: Tensor, skip: Tensor | None = None
) -> Iterator[tuple[slice, Tensor]]:
    """Tiles of softmax(query · key), as in `logit_tiles`."""
    for rows, tile in logit_tiles(queries * LOG2E, keys, skip):
        exponentiate(tile.sub_(tile.amax(-1, keepdim=True)))
        yield rows, tile.mul_(tile.sum(-1, keepdim=True).reciprocal_())


def weighted_sum(weights: Tensor, columns: Tensor) -> Tensor:
    """weights @ columns.mT, in the order that is fast when there are few columns."""
    if columns.shape[1] < 16:
        return torch.bmm(columns, weights.mT).mT
    return inner_products(weights, columns)


def tiled_sums(
    queries: Tensor, keys: Tensor, values: Tensor, squares: bool, skip: Tensor | None
) -> Sums:
    """One pass by tiles, without gradients."""
    columns = torch.cat([values.mT, torch.ones_like(keys[..., :1]).mT], 1)
    peaks, sums, norms = [], [], []
    for _, tile in logit_tiles(queries * LOG2E, keys, skip):
        peaks.append(tile.amax(-1, keepdim=True))
        exponentiate(tile.sub_(peaks[-1]))
        sums.append(weighted_sum(tile, columns))
        if squares:
            norms.append(torch.linalg.vector_norm(tile, dim=-1))
    total = torch.cat(sums, 1)
    mass = total[..., -1]
    return Sums(
        torch.cat(peaks, 1)[..., 0] / LOG2E + mass.log(),
        total[..., :-1] / mass[..., None],
        (mass / torch.cat(norms, 1)).square() if squares else None,
    )


def map_tiles(
    function: Callable[..., Tensor],
    queries: Tensor,
    keys: Tensor,
    skip: Tensor | None,
    values: Tensor,
    *per_query: Tensor,
    softmax: bool = True,
) -> Tensor:
    """`function(weights, values, *per_query)` tile by tile, joined along the queries.

    It is differentiable in every tensor. The backward pass recomputes each tile, so memory stays
    linear. Without `softmax`, the function gets the logits in place of the weights.
    """
    return _MapTiles.apply(function, softmax, skip, keys, values, queries, *per_query)


class _MapTiles(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        function: Callable[..., Tensor],
        softmax: bool,
        skip: Tensor | None,
        *tensors: Tensor,
    ) -> Tensor:
        ctx.function, ctx.softmax, ctx.skip = function, softmax, skip
        ctx.save_for_backward(*tensors)
        keys, values, queries, *per_query = tensors
        result = None
        for rows, weights in (weight_tiles if softmax else logit_tiles)(queries, keys, skip):
            part = function(weights, values, *(t[:, rows] for t in per_query))
            if result is None:  # Small results kept between large temporaries fragment the heap.
                result = part.new_empty(*queries.shape[:2], part.shape[-1])
            result[:, rows] = part
        assert result is not None
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        totals = [torch.zeros_like(t) for t in tensors]
        for rows in row_slices(tensors[2], tensors[0]):
            spans = [slice(None)] * 2 + [rows] * (len(tensors) - 2)
            inputs = [
                t[:, s].detach().requires_grad_() for t, s in zip(tensors, spans, strict=True)
            ]
            keys, values, queries, *per_query = inputs
            with torch.enable_grad(), exact(grad.device):
                logits = queries @ keys.mT
                if ctx.skip is not None:
                    logits = logits.scatter_add(-1, *_skipped(ctx.skip[:, rows], logits))
                weights = logits.softmax(-1) if ctx.softmax else logits
                part = ctx.function(weights, values, *per_query)
                grads = torch.autograd.grad(part, inputs, grad[:, rows], materialize_grads=True)
            for total, span, addend in zip(totals, spans, grads, strict=True):
                total[:, span] += addend
        return None, None, None, *totals


@cache
def _keep_freed_tiles() -> None:
    """Free one large block, untouched, so that glibc's allocator reuses smaller ones from now on.

    Otherwise it returns each tile to the system, and the page faults add half to the time.
    """
    torch.empty(2**24, dtype=torch.uint8, device="cpu")


def _skipped(skip: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The index and addend that leave a key out. It still beats padding, if nothing else does."""
    return skip.clamp_min(0)[..., None], (skip >= 0).to(like.dtype)[..., None] * (ABSENT / 4)
