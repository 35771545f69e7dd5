"""Large matrix products on a processor, by the faster of torch's two libraries."""

from functools import cache

import torch
from torch import Tensor

_NARROWEST, _LEAST_WORK = 16, 2**24  # oneDNN compiles each new shape, in about a millisecond.


def inner_products(first: Tensor, second: Tensor, buffer: Tensor | None = None) -> Tensor:
    """first @ second.mT, for (batch, n, k) and (batch, m, k). The result may be in `buffer`.

    `torch.bmm` calls MKL, which takes twice as long as oneDNN on AMD's processors.
    """
    (batch, n, k), m = first.shape, second.shape[1]
    large = min(n, m, k) >= _NARROWEST and n * m * k >= _LEAST_WORK
    plain = first.is_cpu and first.dtype == torch.float32 and not torch.is_grad_enabled()
    if large and plain and torch.backends.mkldnn.enabled and _has_onednn():
        parts = [_onednn(first[i], second[i]) for i in range(batch)]
        return parts[0][None] if batch == 1 else torch.stack(parts)
    return torch.bmm(first, second.mT, out=buffer)


def _onednn(first: Tensor, second: Tensor) -> Tensor:
    second = second if second.mT.is_contiguous() else second.contiguous()
    product = torch.ops.mkldnn._linear_pointwise  # noqa: SLF001
    return product(first.contiguous(), second, None, "none", [], "")


@cache
def _has_onednn() -> bool:
    """Whether the product exists here and is right: its entry point is private."""
    square = torch.arange(9, dtype=torch.float32, device="cpu").view(3, 3)
    try:
        return all(torch.equal(_onednn(square, x), square @ x.mT) for x in (square, square.mT))
    except (AttributeError, RuntimeError, TypeError):
        return False


def cross_moment_product(queries: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Σ (query · row) value at each query, with no matrix larger than the rows themselves."""
    if queries.shape[-1] <= queries.shape[-2]:
        return queries @ (rows.mT @ values)
    return (queries @ rows.mT) @ values
