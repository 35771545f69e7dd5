"""Running a flow to its end."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count
from flowlayers._base.devices import result_dtype, working_dtype
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import NotFinite, Samples, all_finite, as_samples
from flowlayers._estimators.base import require_finite_result
from flowlayers._flows.pace import even_pace, momentum, settled_pace
from flowlayers._flows.stepper import Move, Stepper, check_step_size

_FIXED_STEPS = 100  # for a flow that does not anneal


class FlowStep(NamedTuple):
    """What a hook sees after each step."""

    index: int  # type: ignore[assignment]
    """The number of steps before this one."""
    points: Tensor
    """The particles after the step. A hook may return others in their place."""
    previous: Tensor
    """The particles before the step."""
    bandwidth: Tensor
    """(): under "auto", in standardised coordinates. For a batch, the mean."""
    effective_size: Tensor
    """(): the mean number of rows that a particle's fit rested on."""


Hook = Callable[[FlowStep], Tensor | None]


@torch.compiler.disable
@torch.no_grad()
def flow(
    particles: Tensor | Samples,
    target: Any,
    estimator: nn.Module | None = None,
    *,
    steps: int | None = None,
    step_size: float | Tensor | None = None,
    scheme: str = "proximal",
    optimizer: Callable[..., torch.optim.Optimizer] | None = None,
    hook: Hook | None = None,
    progress: bool = False,
) -> Tensor:
    """Move `particles` onto `target`, and return them in their own shape and dtype.

    With the bandwidth "auto", the flow works in standardised coordinates and lowers the bandwidth
    from wide to narrow, so it needs no tuning in any units. With any other bandwidth it works in
    the data's units. No gradient passes; `FlowLayer` is the differentiable form.

    Args:
        particles: (n, d), (batch, n, d), or `Samples`.
        target: a sample; or a torch Distribution, a log-density or an `fl.Score`.
        estimator: by default `LocalLinear()` for a sample and `NadarayaWatson()` for a density.
        steps: obeyed exactly. None lets "auto" lower the bandwidth as fast as the particles
            settle, in 100 to 1000 steps, and means 100 otherwise.
        step_size: η, a squared length. By default it follows the bandwidth.
        scheme: "proximal" damps each step so that it cannot overshoot. "euler" is the paper's
            update, x += η · velocity.
        optimizer: a `torch.optim` class, or a function from parameters to an optimiser. It takes
            the steps instead, with minus the velocity as gradient and `step_size` as `lr`.
        hook: called with a `FlowStep` after each step. It may return the points to go on from.
        progress: show a progress bar.

    Example:
        >>> noise = torch.randn(200, 1, generator=torch.Generator().manual_seed(0))
        >>> moved = flow(noise, torch.linspace(40, 42, 200)[:, None])
        >>> round(float(moved.mean()), 1), round(float(moved.std()), 1)
        (41.0, 0.6)
    """
    start = as_samples("particles", particles)
    step_size = check_step_size(step_size)
    stepper = Stepper(estimator, step_size, scheme)
    points = start.points.detach().to(working_dtype(start.points), copy=True)
    previous, driver = points, None
    if optimizer is not None:
        stepper = Stepper(estimator, 1.0, "euler")
        driver = _Driver(optimizer, points, step_size)
    if steps is None and not (stepper.anneals and stepper.proximal):
        steps = _FIXED_STEPS
    # With a free number of steps, this list grows while it is being walked.
    fractions = [0.0] if steps is None else even_pace(count("steps", steps, least=0))
    walk = iter(fractions) if steps is None else fractions

    for index, fraction in enumerate(steps_of(walk, "flow", progress)):

        def move_at(x: Tensor, fraction: float = fraction, index: int = index) -> Move:
            return stepper.move(replace(start, points=x), target, fraction, index)

        stepper.refit(replace(start, points=points), target, index)
        move = move_at(points) if driver is None else driver.move(points, move_at)
        if steps is None and (share := momentum(move.coarse, move.greatest_unrest())):
            carried = share * (points - previous).nan_to_num()
            move = move._replace(displacement=move.displacement + carried)
        previous, points = points, advanced(points, move, index, hook)
        if steps is None and fraction < 1:
            fractions.append(settled_pace(fraction, move.greatest_unrest(), move.coarse))
    return points.to(result_dtype(start.points))


def advanced(points: Tensor, move: Move, index: int, hook: Hook | None) -> Tensor:
    """The points after a move, and after the hook has had its say."""
    moved = points + move.displacement.to(points.dtype)
    if hook is None:
        return moved
    finite = moved.isfinite()
    result = hook(FlowStep(index, moved, points, move.bandwidth.mean(), move.effective_size.mean()))
    result = moved if result is None else result
    if not isinstance(result, Tensor) or result.shape != moved.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result)
        raise TypeError(
            f"hook must return None, or points of shape {tuple(moved.shape)}; got {got}."
        )
    if not all_finite(torch.where(finite, result, 0)):
        raise NotFinite("hook returned points with NaN or infinity. Return finite ones, or None.")
    return result.detach().to(points.dtype)


class _Driver:
    """A torch optimiser that takes minus the velocity as its gradient."""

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

    def move(self, points: Tensor, field: Callable[[Tensor], Move]) -> Move:
        moves = []

        @torch.no_grad()
        def closure() -> Tensor:
            moves.append(field(self.points.detach()))
            self.points.grad = -moves[-1].displacement.to(points.dtype).contiguous()
            return self.points.grad.square().mean()

        self.points.copy_(points)
        self.optimizer.step(closure)
        change = torch.where(points.isfinite(), self.points.detach() - points, 0)
        return moves[0]._replace(displacement=require_finite_result(change))
