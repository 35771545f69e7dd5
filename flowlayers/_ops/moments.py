"""The operation `local_moments`: kernel-weighted sums over a sample, at each query."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._ops.backends.choice import FLOAT32_GRADIENT_REACH, passes_over
from flowlayers._ops.pairs import Cotangent, Queries, Rows, dot
from flowlayers._ops.registry import operation

SAMPLE = ("at.points", "rows.points", "rows.log_weights")  # what every operation has gradients in


class Moments(NamedTuple):
    """With the weights a of `pairs`."""

    log_mass: Tensor  # (batch, k)
    mean: Tensor  # (batch, k, c) Σ a · value
    effective_size: Tensor  # (batch, k) 1 / Σ a²
    covariance: Tensor  # (batch, k, d, d); (batch, k, 0, 0) unless asked for
    rounding: Tensor  # (batch, k, d): how far its diagonal may fall short. It has no gradient.


def _shapes(at: Queries, rows: Rows, values: Tensor | None, covariance: bool, _: str) -> Moments:
    batch, k, d = at.points.shape
    c, d = d if values is None else values.shape[-1], d if covariance else 0
    return Moments(*(at.points.new_empty(batch, k, *tail) for tail in ((), (c,), (), (d, d), (d,))))


def _backward(
    result: Moments,
    grad: Moments,
    wanted: set[str],
    at: Queries,
    rows: Rows,
    values: Tensor | None,
    covariance: bool,
    backend: str,
) -> dict[str, Tensor]:
    """The gradient of a logit is a (d_mean · value + offset − bend · a)."""
    kernels = () if covariance else ("gradients",)
    passes, at = passes_over(rows, at, backend, kernels, values, FLOAT32_GRADIENT_REACH)
    y = passes.rows.points
    result, grad = (Moments(*(t.to(y.dtype) for t in side)) for side in (result, grad))
    values = with_products(y) if covariance else values if values is None else values.to(y.dtype)
    log_mass, mean, size = result[:3]
    if y.dtype != rows.points.dtype:  # The results have been rounded since.
        log_mass, mean, size = passes.sums(at, values, True)  # type: ignore[assignment]
    elif covariance:
        mean = torch.cat([mean, _packed(result.covariance + _outer(mean))], -1)
    along, d = grad.mean, y.shape[-1]
    if covariance:
        symmetric = grad.covariance + grad.covariance.mT
        along = along - (symmetric * mean[..., None, :d]).sum(-1)
        halved = symmetric - torch.diag_embed(grad.covariance.diagonal(0, -2, -1))
        along = torch.cat([along, _packed(halved)], -1)
    growth = (2 * size * grad.effective_size)[..., None]
    offset = grad.log_mass[..., None] + growth
    cotangent = Cotangent(along, -dot(along, mean), offset, growth * size[..., None], values)
    found = passes.gradients(at, log_mass, cotangent, wanted != {"at.points"})
    if covariance:
        assert found.values is not None
        d_products = _unpacked(found.values[..., d:], d)
        d_products = d_products + torch.diag_embed(d_products.diagonal(0, -2, -1))
        through = found.values[..., :d] + (d_products * y[..., None, :]).sum(-1)
        found = found._replace(points=found.points + through, values=None)
    return found.by_name()


@operation(_shapes, _backward, (*SAMPLE, "values"))
def local_moments(
    at: Queries, rows: Rows, values: Tensor | None, covariance: bool, backend: str
) -> Moments:
    """The local mean of `values`, (batch, m, c); or of the points, with their `covariance`."""
    dtype = at.points.dtype
    passes, at = passes_over(rows, at, backend, () if covariance else ("moments",), values)
    y = passes.rows.points
    values = with_products(y) if covariance else values if values is None else values.to(y.dtype)
    log_mass, mean, size = passes.sums(at, values, True)
    assert size is not None
    if covariance:
        mean, matrix, rounding = central(mean, y.shape[-1], dtype)
    else:
        rounding = mean.new_empty(*size.shape, 0)
        matrix = mean.new_empty(*size.shape, 0, 0)
    return Moments(*(t.to(dtype) for t in (log_mass, mean, size, matrix, rounding)))


def with_products(y: Tensor) -> Tensor:
    """Each row, then its distinct products of two coordinates."""
    return torch.cat([y, *(y[..., i, None] * y[..., i:] for i in range(y.shape[-1]))], -1)


def central(averages: Tensor, d: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """From averages of `with_products`: the mean, the covariance, and its rounding in `dtype`."""
    mean, second = averages[..., :d], _unpacked(averages[..., d:], d)
    covariance = second - _outer(mean)
    # It comes from a difference, so it can be left just short of positive.
    rounding = 2 * torch.finfo(averages.dtype).eps * second.diagonal(0, -2, -1)
    stored = 2 * torch.finfo(dtype).eps * covariance.diagonal(0, -2, -1)
    return mean, covariance, rounding.maximum(stored)


def _outer(mean: Tensor) -> Tensor:
    return mean[..., None] * mean[..., None, :]


def _packed(matrix: Tensor) -> Tensor:
    return torch.cat([matrix[..., i, i:] for i in range(matrix.shape[-1])], -1)


def _unpacked(products: Tensor, d: int) -> Tensor:
    index = torch.arange(d, device=products.device)
    low, high = index.minimum(index[:, None]), index.maximum(index[:, None])
    return products[..., low * d - low * (low + 1) // 2 + high]
