"""Softmax weights between all pairs, a few rows at a time."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._ops.pairs import ABSENT, SKIPPED

LOG2E = math.log2(math.e)
_HOST_TILE = 2**19  # elements: stays in a CPU's cache
_LARGEST_TILE = 2**25  # elements: enough to fill a GPU
_FEWEST_ROWS = 64  # below this, matrix products lose their speed
_FEW_COLUMNS = 16  # below this, a product is faster with its factors swapped

Labels = tuple[Tensor, Tensor] | None


class Sums(NamedTuple):
    """What one pass over the keys gives for each query, with a = softmax of the logits."""

    log_mass: Tensor  # (batch, n) logsumexp of the logits
    mean: Tensor  # (batch, n, c) Σ a · value
    effective_size: Tensor | None  # (batch, n) 1 / Σ a², if asked for


class Normalisers(NamedTuple):
    """Of each query's weights, (batch, n)."""

    peak: Tensor  # the logit whose weight is now 1
    mass: Tensor
    norm: Tensor  # the root of their sum of squares, if asked for


def row_slices(queries: Tensor, keys: Tensor, copies: float = 1) -> list[slice]:
    """Runs of query rows whose logits fit in a tile, so many times over."""
    per_row = math.ceil(copies * keys.shape[0] * keys.shape[1])
    rows = _LARGEST_TILE // per_row
    if on_host(queries):
        _keep_freed_tiles()
        rows = min(rows, max(_HOST_TILE // per_row, _FEWEST_ROWS))
    rows = max(rows, 1)
    total = queries.shape[1]
    return [slice(start, min(start + rows, total)) for start in range(0, total, rows)]


def logit_tiles(
    queries: Tensor,
    keys: Tensor,
    skip: Tensor | None = None,
    labels: Labels = None,
    copies: float = 1,
    *,
    groups: Tensor | None = None,
) -> Iterator[tuple[slice, Tensor]]:
    """Tiles of query · key, (batch, rows, m), without gradients. Each may overwrite the last.

    `skip`, (batch, n), names a key that each query leaves out, or is -1. If the keys have
    `groups`, (batch, m), it names a group instead. With `labels`, of the queries and of the keys,
    only equal ones meet. The tiles leave room for `copies` of each.
    """
    queries = queries.detach()
    columns = keys.detach().mT.contiguous()
    slices = row_slices(queries, keys, copies)
    batch, _, m = columns.shape
    buffer = queries.new_empty(batch * m * (slices[0].stop if slices else 0))
    for rows in slices:
        tile = buffer[: batch * (rows.stop - rows.start) * m].view(batch, -1, m)
        torch.bmm(queries[:, rows], columns, out=tile)
        if skip is not None and groups is not None:
            tile.add_(skip[:, rows, None] == groups[:, None], alpha=SKIPPED)
        elif skip is not None:
            left_out = skip[:, rows, None]
            tile.scatter_add_(-1, left_out.clamp_min(0), (left_out >= 0).to(tile.dtype) * SKIPPED)
        if labels is not None:
            tile.masked_fill_(labels[0][:, rows, None] != labels[1][:, None], ABSENT)
        yield rows, tile


def exponentiate(logits: Tensor) -> Tensor:
    """2^logits in place, for logits ≤ 0. The floor keeps even the squares clear of denormals."""
    return logits.clamp_(-500 if logits.dtype == torch.float64 else -60, 0).exp2_()


def weighted_sum(weights: Tensor, columns: Tensor) -> Tensor:
    """weights @ columns.mT, in the order that is fast when there are few columns."""
    if columns.shape[1] < _FEW_COLUMNS:
        return torch.bmm(columns, weights.mT).mT
    return torch.bmm(weights, columns.mT)


def subtract_peak(tile: Tensor, squares: bool) -> Normalisers:
    """In place, from logits in base 2 to their powers below each query's peak."""
    peak = tile.amax(-1)
    exponentiate(tile.sub_(peak[..., None]))
    norm = torch.linalg.vector_norm(tile, dim=-1) if squares else peak
    return Normalisers(peak, tile.sum(-1), norm)


def tiled_sums(
    tiles: Iterator[tuple[slice, Tensor]],
    values: Tensor,
    squares: bool,
    normalise: Callable[[Tensor, bool], Normalisers] = subtract_peak,
) -> Sums:
    """One pass over `logit_tiles` in base 2, without gradients."""
    columns = values.mT.contiguous() if values.shape[-1] < _FEW_COLUMNS else values.mT
    parts = [(*normalise(tile, squares), weighted_sum(tile, columns)) for _, tile in tiles]
    if len(parts) == 1:
        peak, mass, norm, total = parts[0]
    else:
        peak, mass, norm, total = (torch.cat(field, 1) for field in zip(*parts, strict=True))
    log_mass = mass.log().add_(peak, alpha=1 / LOG2E)
    return Sums(log_mass, total / mass[..., None], (mass / norm).square() if squares else None)


@cache
def _keep_freed_tiles() -> None:
    """Free one large block, untouched, so that glibc's allocator reuses smaller ones from now on.

    Otherwise it returns each tile to the system, and the page faults add half to the time.
    """
    torch.empty(2**24, dtype=torch.uint8, device="cpu")
