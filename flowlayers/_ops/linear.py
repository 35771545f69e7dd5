"""Solving one symmetric positive definite system a row."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from flowlayers._base.devices import on_host


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    rhs: Tensor,
    diagonal: Tensor,
    tolerance: float,
    most: int,
    *,
    may_wait: bool = False,
) -> Tensor:
    """Solve product(x) = rhs along the last dimension, preconditioned by `diagonal`.

    A row stops once its residual has shrunk by `tolerance`, so its result does not depend on the
    others. Unless the caller `may_wait`, an accelerator is never asked whether all have: it takes
    a fixed number of iterations.
    """
    may_wait = may_wait or on_host(rhs)
    if not may_wait:
        most = min(most, math.ceil(-4 * math.log(tolerance)))
    size = rhs.detach().abs().amax(-1, keepdim=True).clamp_min(1e-30)
    solution, residual = torch.zeros_like(rhs), rhs / size
    direction = residual / diagonal
    norm = (residual * direction).sum(-1, keepdim=True)
    enough = tolerance**2 * norm
    active = norm > 0
    for _ in range(most):
        image = product(direction)
        curvature = (direction * image).sum(-1, keepdim=True)
        active = active & (curvature > 0)
        length = active * norm / torch.where(active, curvature, 1)
        solution = torch.addcmul(solution, length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        scaled = residual / diagonal
        previous, norm = norm, (residual * scaled).sum(-1, keepdim=True)
        active = active & (norm > enough)
        if may_wait and not active.any():
            break
        direction = torch.addcmul(
            scaled, active * norm / torch.where(active, previous, 1), direction
        )
    return solution * size
