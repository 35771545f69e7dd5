"""The operation `local_moments`: kernel-weighted sums over a sample, at each query."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.linalg import cast_like
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.choice import Plan, passes_over
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.pairs import PAIRS, Cotangent, dot
from flowlayers._ops.registry import operation


class KernelMoments(NamedTuple):
    """With the weights a of `pairs`."""

    log_mass: Tensor  # (batch, k)
    mean: Tensor  # (batch, k, c) Σ a · value
    effective_size: Tensor  # (batch, k) 1 / Σ a²
    covariance: Tensor  # (batch, k, d, d); (batch, k, 0, 0) unless asked for
    rounding: Tensor  # (batch, k, d): how far its diagonal may fall short. It has no gradient.


def _shapes(
    at: Cloud, rows: Cloud, values: Tensor | None, covariance: bool, plan: Plan
) -> KernelMoments:
    batch, k, d = at.points.shape
    c = d if values is None else values.shape[-1]
    if not covariance:
        d = 0
    tails = (), (c,), (), (d, d), (d,)
    return KernelMoments(*(at.points.new_empty(batch, k, *tail) for tail in tails))


def _backward(
    result: KernelMoments,
    grad: KernelMoments,
    wanted: set[str],
    at: Cloud,
    rows: Cloud,
    values: Tensor | None,
    covariance: bool,
    plan: Plan,
) -> dict[str, Tensor]:
    """The gradient of a logit is a (along · value + level + offset − concentration · a)."""
    jobs = () if covariance else ("gradients",)
    passes, at = passes_over(rows, at, plan, jobs, values, backward=True)
    y = passes.rows.points
    d = y.shape[-1]
    result = KernelMoments(*passes.cast(*result))
    grad = KernelMoments(*passes.cast(*grad))
    values = _averaged(passes, values, covariance)
    log_mass, mean, size, *_ = result
    if y.dtype != rows.points.dtype:  # The saved results have been rounded to float32.
        log_mass, mean, size = passes.sums(at, values, squares=True)  # type: ignore[assignment]
    elif covariance:
        mean = torch.cat([mean, _pack_triangle(result.covariance + _outer(mean))], -1)

    along = grad.mean
    if covariance:  # C = E[y yᵀ] − mean meanᵀ, and only the upper triangle of y yᵀ is averaged.
        symmetric = grad.covariance + grad.covariance.mT
        on_mean = along - (symmetric * mean[..., None, :d]).sum(-1)
        on_products = symmetric - torch.diag_embed(grad.covariance.diagonal(0, -2, -1))
        along = torch.cat([on_mean, _pack_triangle(on_products)], -1)
    on_size = (2 * size * grad.effective_size)[..., None]
    offset = grad.log_mass[..., None] + on_size
    cotangent = Cotangent(along, -dot(along, mean), offset, on_size * size[..., None], values)
    found = passes.gradients(at, log_mass, cotangent, of_rows=wanted != {"at.points"})

    if covariance:  # The values were functions of the points.
        assert found.values is not None
        d_products = _unpack_triangle(found.values[..., d:], d)
        d_products = d_products + torch.diag_embed(d_products.diagonal(0, -2, -1))
        through_values = found.values[..., :d] + (d_products * y[..., None, :]).sum(-1)
        found = found._replace(points=found.points + through_values, values=None)
    return found.by_name(passes.rows)


@operation(_shapes, _backward, (*PAIRS, "values"))
def local_moments(
    at: Cloud, rows: Cloud, values: Tensor | None, covariance: bool, plan: Plan
) -> KernelMoments:
    """The local mean of `values`, (batch, m, c); or of the points, with their `covariance`."""
    like = at.points
    passes, at = passes_over(rows, at, plan, () if covariance else ("moments",), values)
    log_mass, mean, size = passes.sums(at, _averaged(passes, values, covariance), squares=True)
    assert size is not None
    if covariance:
        mean, matrix, rounding = central_moments(mean, like.shape[-1], like.dtype)
    else:
        rounding = mean.new_empty(*size.shape, 0)
        matrix = mean.new_empty(*size.shape, 0, 0)
    return KernelMoments(*(cast_like(t, like) for t in (log_mass, mean, size, matrix, rounding)))


def with_products(y: Tensor) -> Tensor:
    """Each row, then its distinct products of two coordinates."""
    return torch.cat([y, *(y[..., i, None] * y[..., i:] for i in range(y.shape[-1]))], -1)


def central_moments(averages: Tensor, d: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """From averages of `with_products`: the mean, the covariance, and its rounding in `dtype`."""
    mean = averages[..., :d]
    second = _unpack_triangle(averages[..., d:], d)
    covariance = second - _outer(mean)
    # It comes from a difference, so it can be left just short of positive.
    rounding = 2 * torch.finfo(averages.dtype).eps * second.diagonal(0, -2, -1)
    stored = 2 * torch.finfo(dtype).eps * covariance.diagonal(0, -2, -1)
    return mean, covariance, rounding.maximum(stored)


def _averaged(passes: Tiled, values: Tensor | None, covariance: bool) -> Tensor | None:
    if covariance:
        return with_products(passes.rows.points)
    if values is None:
        return None
    return cast_like(values, passes.rows.points)


def _outer(mean: Tensor) -> Tensor:
    return mean[..., None] * mean[..., None, :]


def _pack_triangle(matrix: Tensor) -> Tensor:
    return torch.cat([matrix[..., i, i:] for i in range(matrix.shape[-1])], -1)


def _unpack_triangle(products: Tensor, d: int) -> Tensor:
    index = torch.arange(d, device=products.device)
    low = index.minimum(index[:, None])
    high = index.maximum(index[:, None])
    return products[..., low * d - low * (low + 1) // 2 + high]
