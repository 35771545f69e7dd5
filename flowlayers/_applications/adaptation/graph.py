"""A graph that joins each row to its nearest neighbours, and smoothing along it."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._ops.neighbours import nearest_others
from flowlayers._ops.solver import solve_linear


class Graph(NamedTuple):
    """The symmetric matrix S = D^−½ (W + Wᵀ) D^−½, by the entries of W."""

    neighbours: Tensor  # (n, k) rows
    weights: Tensor  # (n, k), already divided by the degrees D

    def smooth(self, values: Tensor, reach: float) -> Tensor:
        """(1 − reach)(I − reach · S)⁻¹ values, for `values` (n, c) and a reach below 1."""

        def product(columns: Tensor) -> Tensor:
            return columns - reach * self._times(columns[0].T.contiguous()).T

        return (1 - reach) * solve_linear(product, values.T[None], 1e-4, 200)[0].T

    def _times(self, values: Tensor) -> Tensor:
        product = torch.zeros_like(values)
        for rows, weights in zip(self.neighbours.T, self.weights.T[..., None], strict=True):
            product.addcmul_(weights, values[rows]).index_add_(0, rows, weights * values)
        return product


def neighbour_graph(points: Tensor, k: int) -> Graph:
    """Join each of `points`, (n, d), to its j-th nearest other with weight 1 / j, up to j = k."""
    neighbours = nearest_others(points[None], k).rows[0]
    ranks = torch.arange(1, neighbours.shape[1] + 1, device=points.device, dtype=points.dtype)
    weights = ranks.reciprocal().expand(neighbours.shape)
    scale = weights.sum(1).index_add(0, neighbours.flatten(), weights.flatten()).rsqrt()
    return Graph(neighbours, scale[:, None] * weights * scale[neighbours])
