"""The geometry of a step towards a density: whitened coordinates, and damping by curvature."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import matmul, traced, widened
from flowlayers._base.samples import Cloud
from flowlayers._flows.affine import WIDEST_COVARIANCE


class Frame(NamedTuple):
    """Coordinates z with x = mean + scale · (factor z)."""

    scale: Tensor  # (batch, 1, d) or (batch, 1, 1)
    factor: Tensor | None = None  # (batch, d, d), widened, lower triangular; None for the identity

    def whiten(self, offsets: Tensor) -> Tensor:
        """z for x − mean."""
        z = offsets / self.scale
        if self.factor is None:
            return z
        return torch.linalg.solve_triangular(self.factor.mT, widened(z), upper=True, left=False).to(
            z.dtype
        )

    def whiten_scores(self, scores: Tensor) -> Tensor:
        """∇_z for ∇_x."""
        scores = scores * self.scale
        return scores if self.factor is None else matmul(scores, self.factor)

    def restore(self, step: Tensor) -> Tensor:
        """Δx for Δz."""
        return self.scale * (step if self.factor is None else matmul(step, self.factor.mT))


def spread_of(variance: Tensor) -> Tensor:
    """The standard deviation, or 1 where there is none."""
    return torch.where(variance > 0, variance, 1).sqrt()


def whitened_frame(particles: Cloud) -> Frame:
    """The frame in which the particles have unit covariance; by columns if they are too few."""
    _, n, d = particles.points.shape
    scale = spread_of(particles.variance())
    if n <= 2 * d or d > WIDEST_COVARIANCE:
        return Frame(scale)
    z = widened((particles.points - particles.mean()) / scale)
    correlation = z.mT @ (z * particles.masses()[..., None])
    floor = 16 * d * torch.finfo(scale.dtype).eps + 1 - correlation.diagonal(0, -2, -1)
    return Frame(scale, torch.linalg.cholesky_ex(correlation + torch.diag_embed(floor))[0])


def damped(velocity: Tensor, scores: Cloud, step: Tensor) -> Tensor:
    """(I / step + H)⁻¹ velocity, where H = (mean s sᵀ)^½ stands in for the target's curvature."""
    weighted = scores.points * scores.masses()[..., None].clamp_min(1e-30).sqrt()
    left, curvature, axes = map(widened, torch.linalg.svd(weighted.detach(), full_matrices=False))
    dtype, velocity, weighted = velocity.dtype, widened(velocity), widened(weighted)

    def outside(rows: Tensor) -> Tensor:
        """The part that the scores do not span, if they are fewer than the dimensions."""
        complete = axes.shape[-2] == axes.shape[-1]
        return torch.zeros_like(rows) if complete else rows - rows @ axes.mT @ axes

    def solve(rows: Tensor) -> Tensor:
        return (rows @ axes.mT / (1 / step + curvature[:, None])) @ axes + step * outside(rows)

    result = solve(velocity)
    if not (weighted.requires_grad or traced()):  # Inside vmap, no tensor admits to a gradient.
        return result.to(dtype)
    # The SVD's own gradient is NaN where singular values repeat, though that of H is bounded. So
    # add H's first-order change, which is zero but carries the gradient.
    change = left.mT @ (weighted - weighted.detach())
    share = curvature[..., None] / (curvature[..., None] + curvature[:, None]).clamp_min(1e-30)
    half = (share * (change @ axes.mT)) @ axes + outside(change)
    return (result - solve(result @ axes.mT @ half + result @ half.mT @ axes)).to(dtype)
