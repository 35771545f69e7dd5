"""Coordinates in which a sample has no correlations and unit variance."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.devices import matmul, widened
from flowlayers._base.samples import Cloud

WIDEST_COVARIANCE = 1024  # Wider rows are only shifted and scaled: no d × d matrix is formed.
_FLAT = 1e-4  # An axis with this part of the largest spread, or less, is rounding error.


class Whitening(NamedTuple):
    """Coordinates z with x = mean + scale · (factor z). All of it is differentiable."""

    mean: Tensor  # (batch, 1, d)
    scale: Tensor  # (batch, 1, d)
    factor: Tensor | None = None  # (batch, d, d), widened, lower triangular; None for the identity

    def __call__(self, points: Tensor) -> Tensor:
        """z for x."""
        z = (points - self.mean) / self.scale
        if self.factor is None:
            return z
        return linalg.solve_triangular(self.factor.mT, z, upper=True, left=False)

    def of_gradients(self, gradients: Tensor) -> Tensor:
        """∇_z for ∇_x."""
        gradients = gradients * self.scale
        return gradients if self.factor is None else matmul(gradients, self.factor)

    def restored(self, step: Tensor) -> Tensor:
        """Δx for Δz."""
        return self.scale * (step if self.factor is None else matmul(step, self.factor.mT))


def whitening(cloud: Cloud, shrinkage: float = 0.0) -> Whitening:
    """Its correlations go this part of the way to 0. Too few rows are whitened by columns."""
    _, n, d = cloud.points.shape
    mean = cloud.mean()
    scale = cloud.units()
    if d > WIDEST_COVARIANCE or (n <= 2 * d and not shrinkage):
        return Whitening(mean, scale)
    standardised = linalg.precise((cloud.points - mean) / scale)
    matrix = correlation(standardised, linalg.precise(cloud.masses())[..., None])
    identity = torch.eye(d, dtype=matrix.dtype, device=matrix.device)
    matrix = matrix.lerp(identity, max(shrinkage, 16 * d * torch.finfo(scale.dtype).eps))
    return Whitening(mean, scale, linalg.cast_like(linalg.cholesky(matrix), widened(scale)))


def correlation(standardised: Tensor, weights: Tensor) -> Tensor:
    """Of rows (batch, n, d) with weights (batch, n, 1). A constant column has 1 on the diagonal."""
    products = standardised.mT @ (standardised * weights)
    return products + torch.diag_embed(1 - products.diagonal(0, -2, -1))


def principal_axes(rows: Tensor, most: int = WIDEST_COVARIANCE) -> tuple[Tensor, Tensor]:
    """The eigenvalues of rowsᵀ rows, falling, and their axes (d, r). Flat axes are left out.

    Only the smaller of the two Gram matrices is formed. It syncs the host.
    """
    precise = linalg.precise(rows)
    few = len(rows) < rows.shape[1]
    values, vectors = linalg.eigh(precise @ precise.mT if few else precise.mT @ precise)
    rank = min(int((values > _FLAT**2 * values[-1].clamp_min(0)).sum()), most)
    values = values.flip(-1)[:rank]
    axes = vectors.flip(-1)[:, :rank]
    if few:
        axes = precise.mT @ axes / values.sqrt()
    return linalg.cast_like(values, rows), linalg.cast_like(axes, rows)
