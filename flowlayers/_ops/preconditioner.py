"""The preconditioner: the principal axes of a sample's local covariances, averaged over a few."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._ops.pairs import TINY

MAX_AXES = 128  # The ridge covers what lies beyond them.
FEWEST_ROWS = 128  # With fewer, the ridge alone leaves the systems well conditioned.
PROBES = 32  # queries whose covariances are averaged
_LEAST_VARIANCE = 1e-4  # of the mean one. Rounding has nothing true to say of thinner directions.


class Preconditioner(NamedTuple):
    """C ≈ Σ variance · axis axisᵀ, plus `rest` in every direction that the axes do not span."""

    axes: Tensor  # (batch, r, d)
    variances: Tensor  # (batch, 1, r)
    rest: Tensor  # (batch, 1, 1); infinite if they span all

    def solve(self, vectors: Tensor, ridge: Tensor) -> Tensor:
        """(C + ridge)⁻¹ vectors, each query with a ridge of its own."""
        elsewhere = (self.rest + ridge).reciprocal_()
        if not self.axes.shape[1]:
            return vectors * elsewhere
        along = torch.bmm(vectors, self.axes.mT)
        along.mul_((self.variances + ridge).reciprocal_().sub_(elsewhere))
        return torch.bmm(along, self.axes).addcmul_(vectors, elsewhere)


def spherical(points: Tensor) -> Preconditioner:
    """A sphere with about the local variance of `points`."""
    batch, _, d = points.shape
    variance = (points - points.mean(1, keepdim=True)).square().mean((1, 2), keepdim=True)
    axes = points.new_empty(batch, 0, d)
    return Preconditioner(axes, points.new_empty(batch, 1, 0), variance / (1 + variance))


def principal_axes(points: Tensor, weights: Tensor) -> Preconditioner:
    """Of `points`, (batch, m, d), under each of the `weights`, (batch, probes, m).

    They come from orthogonal iteration, since an eigendecomposition would sync the GPU.
    """
    probes = weights.shape[1]
    # The mean covariance is rowsᵀ weighted: the points' second moment, less that of the means.
    rows = torch.cat([points, weights @ points], 1)
    masses = torch.nn.functional.pad(weights.mean(1), (0, probes), value=-1 / probes)
    weighted = rows * masses[..., None]
    trace = torch.linalg.vecdot(rows.flatten(1), weighted.flatten(1))[:, None, None]
    mean_variance = (trace / points.shape[-1]).abs().clamp_min(TINY)
    weighted /= mean_variance
    if points.shape[-1] > MAX_AXES:
        axes, variances, rest = _leading_axes(points, rows, weighted)
    else:
        axes, variances, rest = _all_axes(rows.mT @ weighted)
    return Preconditioner(axes, variances * mean_variance, rest * mean_variance)


def _leading_axes(points: Tensor, rows: Tensor, weighted: Tensor) -> Preconditioner:
    """Of rowsᵀ weighted, whose trace is d, by subspace iteration from some of the points."""
    _, m, d = points.shape
    r = min(MAX_AXES, m // 4)
    axes = points[:, :: m // r][:, :r]
    for products in (1, 2):
        for _ in range(products):
            axes = axes @ rows.mT @ weighted
        axes = linalg.qr(axes.nan_to_num(0, 0, 0).mT)[0].mT
    variances = ((axes @ rows.mT) * (axes @ weighted.mT)).sum(-1)[:, None]
    rest = (d - variances.sum(-1, keepdim=True)) / (d - r)
    return Preconditioner(
        axes, variances.clamp_min(_LEAST_VARIANCE), rest.clamp_min(_LEAST_VARIANCE)
    )


def _all_axes(covariance: Tensor) -> Preconditioner:
    """Of a covariance whose trace is d, by one QR step on its fourth power."""
    matrix = linalg.precise(covariance)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    matrix = matrix.add(identity, alpha=_LEAST_VARIANCE)
    axes = linalg.qr(torch.linalg.matrix_power(matrix, 4))[0].mT
    # Axes of nearly equal variance stay mixed. Skewing them a little takes that out.
    factor = linalg.cholesky(axes @ matrix @ axes.mT)
    factor = identity.where(factor.isnan(), factor)  # Rounding can leave the matrix indefinite.
    diagonal = factor.diagonal(0, 1, 2)[:, None]
    axes = linalg.solve_triangular(factor / diagonal, axes, upper=False)
    variances = linalg.cast_like(diagonal.square(), covariance)
    rest = torch.full_like(variances[..., :1], torch.inf)
    return Preconditioner(linalg.cast_like(axes, covariance), variances, rest)
