"""Solving one symmetric positive definite system a row, and differentiating through a solver."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from flowlayers._base.devices import exact, on_host


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], rhs: Tensor, diagonal: Tensor, tolerance: float, most: int
) -> Tensor:
    """Solve product(x) = rhs along the last dimension, preconditioned by `diagonal`.

    A row stops once its residual has shrunk by `tolerance`, so its result does not depend on the
    others. An accelerator is never asked whether all have: it takes a fixed number of iterations.
    """
    if not on_host(rhs):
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
        if on_host(rhs) and not active.any():
            break
        direction = torch.addcmul(
            scaled, active * norm / torch.where(active, previous, 1), direction
        )
    return solution * size


def implicit(solution: Tensor, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    """Give a root the gradient that the implicit function theorem says it has.

    `residual` is the equation at the detached `solution`, of which only the gradient in the
    inputs matters. `solve` applies the inverse of minus its (symmetric) Jacobian in the solution.
    """
    return _Implicit.apply(solution.detach(), residual, solve)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Tensor, _: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return solution.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        with exact(grad.device):
            return None, ctx.solve(grad), None
