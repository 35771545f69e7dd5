"""Matrix products of the loss."""

import torch
from torch import Tensor


def inner_products(first: Tensor, second: Tensor, buffer: Tensor | None = None) -> Tensor:
    """first @ second.mT, for (batch, n, k) and (batch, m, k). The result may be in `buffer`."""
    return torch.bmm(first, second.mT, out=buffer)


def cross_moment_product(queries: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Σ (query · row) value at each query, with no matrix larger than the rows themselves."""
    if queries.shape[-1] <= queries.shape[-2]:
        return queries @ (rows.mT @ values)
    return (queries @ rows.mT) @ values
