"""The preconditioner: the principal axes of a sample's local covariances, averaged over a few."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import widened

MOST_AXES = 128  # The ridge covers what lies beyond them.
FEWEST_ROWS = 128  # With fewer, the ridge alone leaves the systems well conditioned.
PROBES = 32  # queries whose covariances are averaged
_LEAST_VARIANCE = 1e-4  # of the mean one. Rounding has nothing true to say of thinner directions.


class Axes(NamedTuple):
    """C ≈ Σ variance · axis axisᵀ, plus `rest` in every direction that the axes do not span."""

    directions: Tensor  # (batch, r, d)
    variances: Tensor  # (batch, 1, r)
    rest: Tensor  # (batch, 1, 1); infinite if they span all

    def inverse(self, vectors: Tensor, ridge: Tensor) -> Tensor:
        """(C + ridge)⁻¹ vectors, each query with a ridge of its own."""
        plain = (self.rest + ridge).reciprocal_()
        if not self.directions.shape[1]:
            return vectors * plain
        along = torch.bmm(vectors, self.directions.mT)
        along.mul_((self.variances + ridge).reciprocal_().sub_(plain))
        return torch.bmm(along, self.directions).addcmul_(vectors, plain)


def no_axes(points: Tensor) -> Axes:
    """Those of a sphere with about the local variance of `points`."""
    (batch, _, d), empty = points.shape, points.new_empty
    variance = (points - points.mean(1, keepdim=True)).square().mean((1, 2), keepdim=True)
    return Axes(empty(batch, 0, d), empty(batch, 1, 0), variance / (1 + variance))


def principal_axes(points: Tensor, weights: Tensor) -> Axes:
    """Of `points`, (batch, m, d), under each of the `weights`, (batch, probes, m).

    They come from orthogonal iteration, since an eigendecomposition would make a device wait.
    """
    (_, m, d), probes, dtype = points.shape, weights.shape[1], points.dtype
    rows = torch.cat([points, weights @ points], 1)
    signs = torch.nn.functional.pad(weights.mean(1), (0, probes), value=-1 / probes)
    weighted = rows * signs[..., None]
    unit = torch.linalg.vecdot(rows.flatten(1), weighted.flatten(1))[:, None, None] / d
    unit = unit.abs().clamp_min(1e-30)
    weighted /= unit
    if d > MOST_AXES:
        r = min(MOST_AXES, m // 4)
        axes = points[:, :: m // r][:, :r]
        for products in (1, 2):
            for _ in range(products):
                axes = axes @ rows.mT @ weighted
            axes = torch.linalg.qr(axes.nan_to_num(0, 0, 0).mT)[0].mT
        variances = ((axes @ rows.mT).square() * signs[:, None]).sum(-1)[:, None] / unit
        rest = (d - variances.sum(-1, keepdim=True)) / max(d - r, 1)
        return Axes(axes, *(t.clamp_min(_LEAST_VARIANCE) * unit for t in (variances, rest)))

    covariance = widened(rows.mT @ weighted)
    identity = torch.eye(d, dtype=covariance.dtype, device=rows.device)
    covariance.add_(identity, alpha=_LEAST_VARIANCE)
    axes = torch.linalg.qr(torch.linalg.matrix_power(covariance, 4))[0].mT
    # Axes of nearly equal variance stay mixed. Skewing them a little takes that out.
    factor, failed = torch.linalg.cholesky_ex(axes @ covariance @ axes.mT)
    factor = factor.where(failed[:, None, None] == 0, identity)
    deviations = factor.diagonal(0, 1, 2)[..., None]
    axes = torch.linalg.solve_triangular(factor / deviations.mT, axes, upper=False)
    variances = (deviations.mT.square() * unit).to(dtype)
    return Axes(axes.to(dtype), variances, torch.full_like(variances[..., :1], torch.inf))
