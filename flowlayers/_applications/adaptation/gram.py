"""Gaussian kernels that are not normalised, k = exp(−distance²).

All take (batch, n, d) queries and (batch, m, d) keys. No gradient passes.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._ops.neighbours import distance_factors
from flowlayers._ops.tiles import LOG2E, exponentiate, logit_tiles


def kernel_matrix(queries: Tensor, keys: Tensor) -> Tensor:
    """K, (batch, n, m). All pairs are held, so pass subsets."""
    matrix = queries.new_empty(*queries.shape[:2], keys.shape[1])
    for rows, tile in _kernel_tiles(queries, keys):
        matrix[:, rows] = tile
    return matrix


def kernel_product(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """K values, (batch, n, c), for `values` (batch, m, c)."""
    return torch.cat([tile @ values for _, tile in _kernel_tiles(queries, keys)], 1)


def normal_equations(queries: Tensor, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Kᵀ K and Kᵀ values, for `values` (batch, n, c); widened, as they square the condition."""
    (batch, m, _), values = keys.shape, widened(values)
    normal, moments = values.new_zeros(batch, m, m), values.new_zeros(batch, m, values.shape[-1])
    for rows, tile in _kernel_tiles(queries, keys):
        tile = widened(tile)
        normal.baddbmm_(tile.mT, tile)
        moments.baddbmm_(tile.mT, values[:, rows])
    return normal, moments


def _kernel_tiles(queries: Tensor, keys: Tensor) -> Iterator[tuple[slice, Tensor]]:
    left, right = distance_factors(queries, keys)
    for rows, tile in logit_tiles(-LOG2E * left, right):
        yield rows, exponentiate(tile)
