"""Schemes: how the field at some points becomes a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from flowlayers._base.checks import one_of
from flowlayers._base.samples import Cloud
from flowlayers._estimators.bandwidth import per_batch
from flowlayers._flows.state import Memory

_EULER_STEP = 0.1  # in local variances


class Push(Protocol):
    """The field, as a scheme sees it."""

    def __call__(self, points: Tensor, *, damped: bool = False) -> Tensor:
        """The step size times the velocity of particles at `points`, in their shape.

        With `damped`, it is the proximal step, which cannot overshoot.
        """


class Scheme(ABC):
    """A way to turn the field into a step. Subclass it, write `move`, and pass it as `scheme`.

    Labels, weights, feature maps, ranks, the annealing and the default flow's guards are dealt with
    around `move` and inside `push`. Gradients pass through `move` in a `FlowLayer`.

    Example:
        >>> import flowlayers as fl
        >>> class Midpoint(Scheme):
        ...     def move(self, points, push, memory):
        ...         return push(points + push(points) / 2), memory
        >>> estimator, target = fl.KernelDensity(bandwidth=1.0), torch.ones(1, 1)
        >>> fl.flow(torch.zeros(1, 1), target, estimator, steps=1, step_size=1.0, scheme=Midpoint())
        tensor([[0.5000]])
    """

    @abstractmethod
    def move(self, points: Tensor, push: Push, memory: Memory) -> tuple[Tensor, Memory]:
        """The change of `points` in one step, and the memory for the next.

        Args:
            points: the particles. Do not change them in place.
            push: `push(x)` is the step size times the velocity of particles at `x`, and
                `push(x, damped=True)` is the proximal step from there. Call it at least once.
            memory: the tensors that the last step returned, by name; empty at first. It is saved
                in checkpoints, so keep no other state.
        """


class Proximal(Scheme):
    """Each step is damped, so that it cannot overshoot."""

    def move(self, points: Tensor, push: Push, memory: Memory) -> tuple[Tensor, Memory]:
        return push(points, damped=True), memory


class Euler(Scheme):
    """The paper's update, x += η · velocity."""

    def move(self, points: Tensor, push: Push, memory: Memory) -> tuple[Tensor, Memory]:
        return push(points), memory


class Optimiser(Scheme):
    """A torch optimiser that takes minus the push as its gradient. It serves a single flow."""

    def __init__(self, build: Callable[..., Any], points: Tensor, rate: Any) -> None:
        if isinstance(build, torch.optim.Optimizer) or not callable(build):
            raise TypeError(
                "optimizer must build an optimiser from parameters, such as torch.optim.Adagrad or "
                f"lambda p: torch.optim.Adam(p, lr=0.1); got {type(build).__name__}."
            )
        self.points = nn.Parameter(points.clone())
        self.optimizer = build([self.points])
        if rate is not None:
            for group in self.optimizer.param_groups:
                group["lr"] = float(rate)

    def move(self, points: Tensor, push: Push, memory: Memory) -> tuple[Tensor, Memory]:
        @torch.no_grad()
        def closure() -> Tensor:
            self.points.grad = -push(self.points.detach()).to(points.dtype).contiguous()
            return self.points.grad.square().mean()

        self.points.copy_(points)
        self.optimizer.step(closure)
        return torch.where(points.isfinite(), self.points.detach() - points, 0), memory


NAMED_SCHEMES = {"proximal": Proximal, "euler": Euler}


def as_scheme(scheme: str | Scheme) -> Scheme:
    """The scheme that a name stands for."""
    if isinstance(scheme, Scheme):
        return scheme
    return NAMED_SCHEMES[one_of("scheme", scheme, NAMED_SCHEMES, also="an instance of fl.Scheme")]()


def step_size_of(
    given: float | Tensor | None, particles: Cloud, bandwidth: Tensor, damped: bool
) -> Tensor:
    """(batch, 1, 1). By default it follows the bandwidth, and is short unless it is `damped`."""
    if given is not None:
        return per_batch("step_size", given, particles.points)[:, None, None]
    square = bandwidth[:, None, None].square()
    if damped:
        return square
    variance = particles.variance().mean(-1, keepdim=True)
    return _EULER_STEP * square.minimum(variance.where(variance > 0, 1))


def checked_move(scheme: Scheme, returned: Any, points: Tensor, pushes: int) -> tuple[Tensor, Any]:
    """What `move` has `returned`, after so many `pushes`."""
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise TypeError(
            f"{type(scheme).__name__}.move must return a pair, (change, memory); got "
            f"{type(returned).__name__}. If it remembers nothing, return change, memory as it came."
        )
    change = returned[0]
    if not isinstance(change, Tensor) or change.shape != points.shape or not pushes:
        got = f"shape {tuple(change.shape)}" if isinstance(change, Tensor) else type(change)
        raise TypeError(
            f"{type(scheme).__name__}.move must call push, and return a change of shape "
            f"{tuple(points.shape)} with its memory; got {got} after {pushes} call(s) of push."
        )
    return returned
