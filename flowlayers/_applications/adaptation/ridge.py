"""Kernel ridge regression with a Gaussian kernel, in linear memory."""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset
from flowlayers._ops.neighbours import distance_factors
from flowlayers._ops.tiles import LOG2E, exponentiate, logit_tiles


def ridge_predict(
    points: Tensor,
    values: Tensor,
    queries: Tensor,
    *,
    length: float,
    ridge: float,
    landmarks: int = 2048,
) -> Tensor:
    """k(queries, points) (K + ridge · I)⁻¹ values, with k = exp(−distance² / length²).

    With more than `landmarks` points, all of them are still fitted, but by the kernels of that
    many only (Nyström's method). No gradient passes.

    Args:
        points: (batch, n, d).
        values: (batch, n, c).
        queries: (batch, m, d); the result is (batch, m, c).
    """
    centres = subset(Cloud(points), landmarks)[0].points
    if points.shape[1] <= landmarks:
        weights = torch.linalg.solve(_gram(points, length, ridge), values)
    else:  # The normal equations square the condition number, hence float64.
        normal = ridge * _gram(centres, length, 1e-4).double()
        moments = normal.new_zeros(*centres.shape[:2], values.shape[-1])
        for rows, tile in _kernel_tiles(points, centres, length):
            tile = tile.double()
            normal.baddbmm_(tile.mT, tile)
            moments.baddbmm_(tile.mT, values[:, rows].double())
        weights = torch.linalg.solve(normal, moments).to(values.dtype)
    return torch.cat([tile @ weights for _, tile in _kernel_tiles(queries, centres, length)], 1)


def ridge_held_out(points: Tensor, values: Tensor, *, length: float, ridge: float) -> Tensor:
    """Each row's prediction from all the other rows. All pairs are held, so pass a subset."""
    inverse = torch.linalg.inv(_gram(points, length, ridge))
    return values - inverse @ values / inverse.diagonal(dim1=-2, dim2=-1)[..., None]


def _gram(points: Tensor, length: float, ridge: float) -> Tensor:
    gram = points.new_empty(*points.shape[:2], points.shape[1])
    for rows, tile in _kernel_tiles(points, points, length):
        gram[:, rows] = tile
    gram.diagonal(dim1=-2, dim2=-1).fill_(1 + ridge)
    return gram


def _kernel_tiles(queries: Tensor, keys: Tensor, length: float) -> Iterator[tuple[slice, Tensor]]:
    left, right = distance_factors(queries / length, keys / length)
    for rows, tile in logit_tiles(-LOG2E * left, right):
        yield rows, exponentiate(tile)
