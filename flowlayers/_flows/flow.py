"""Running a flow to its end."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count
from flowlayers._base.devices import readable, result_dtype
from flowlayers._base.notices import once, warn
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import NotFinite, Samples, all_finite, as_samples, row_dtype
from flowlayers._flows.choice import method_for
from flowlayers._flows.options import Options, check_step_size
from flowlayers._flows.schemes import NAMED_SCHEMES, Optimiser, Scheme
from flowlayers._flows.state import Info, State

_FIXED_STEPS = 100  # for a flow that does not anneal
_MOST_STEPS = 1001  # of the slowest annealing. Refits could otherwise start one after another.


class FlowStep(NamedTuple):
    """What a hook sees after each step."""

    index: int  # type: ignore[assignment]
    """The number of steps before this one."""
    points: Tensor
    """The particles after the step. A hook may return others in their place."""
    previous: Tensor
    """The particles before the step."""
    bandwidth: Tensor
    """(): under "auto", in standardised coordinates; 0 for a step that used none. Or the mean."""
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
    scheme: str | Scheme = "proximal",
    optimizer: Callable[..., torch.optim.Optimizer] | None = None,
    onto_rows: bool = False,
    hook: Hook | None = None,
    progress: bool = False,
) -> Tensor:
    """Move `particles` onto `target`, and return them in their own shape and dtype.

    With the bandwidth "auto", the flow needs no tuning in any units. Towards a sample, it starts
    with the affine map that matches the mean and the covariance. If the samples can still be told
    apart, it lowers the bandwidth from wide to narrow, and stops before the particles copy target
    rows. It warns if it ends short of the target. Large samples take their steps at landmarks, in
    linear time. A flow to a log-density ends with Metropolis steps if those show it to be biased.
    With any other bandwidth, "euler" or an optimizer it is the paper's method, in the data's
    units. No gradient passes; `FlowLayer` is the differentiable form.

    Args:
        particles: (n, d), (batch, n, d), or `Samples`.
        target: a sample; or a torch Distribution, a log-density or an `fl.Score`.
        estimator: by default `LocalLinear()` for a sample and `NadarayaWatson()` for a density.
        steps: obeyed exactly. None lets "auto" lower the bandwidth as fast as the particles
            settle, in up to about 200 steps to a sample and 1000 to a density. Otherwise it is 100.
        step_size: η, a squared length. By default it follows the bandwidth.
        scheme: "proximal" damps each step so that it cannot overshoot. "euler" is the paper's
            update, x += η · velocity. Or an `fl.Scheme` of your own.
        optimizer: a `torch.optim` class, or a function from parameters to an optimiser. It takes
            the steps in place of the scheme, with minus the velocity as gradient and `step_size`
            as `lr`.
        onto_rows: let the default flow go on until the particles are close to target rows.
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
    points = start.points.detach().to(row_dtype(start.points), copy=True)
    if optimizer is not None:
        if not (isinstance(scheme, str) and scheme in NAMED_SCHEMES):
            raise ValueError(
                f"An optimizer takes the steps in place of a scheme, but scheme is {scheme!r}. "
                "Pass only one of them."
            )
        scheme = Optimiser(optimizer, points, step_size)
        step_size = 1.0
    options = Options.of(estimator, step_size, scheme, onto_rows, plain=optimizer is not None)
    method = method_for(options, target)
    left = None
    if steps is not None:
        left = count("steps", steps, least=0)
    elif options.plain:
        left = _FIXED_STEPS
    refits = options.space is not None and options.space.refit_every is not None
    fewest = _FIXED_STEPS if refits else 0  # The next map may show what this one does not.

    with once(set()):
        state, target = method.init(start.with_points(points), target, left)
        steered = False  # whether the hook has changed the particles
        for _ in steps_of(range(left) if left is not None else itertools.count(), "flow", progress):
            previous = state.particles.points
            stepped, info = method.step(method.refitted(state, target), target)
            state = hooked(stepped, info, previous, hook)
            steered |= state is not stepped
            ended = method.finished(state) or state.steps >= _MOST_STEPS
            if left is None and state.steps >= fewest and ended:
                break
        if not steered:
            state = method.corrected(state, target)

        way_out = "Take more steps."
        if steps is None:
            state = state._replace(left=None)
            way_out = ""
        for cause, message in method.verdict(state, target, way_out).items():
            warn(cause, message)
    return state.particles.points.to(result_dtype(start.points))


def hooked(state: State, info: Info, previous: Tensor, hook: Hook | None) -> State:
    """The state after a step from `previous`, once the hook has run; itself if nothing changed."""
    if hook is None:
        return state
    moved = state.particles.points
    finite = moved.isfinite()
    before = moved.clone()  # A hook may also change the points in place.
    sizes = info.effective_size
    result = hook(FlowStep(state.steps - 1, moved, previous, info.bandwidth.mean(), sizes.mean()))
    if result is None:
        result = moved
    if not isinstance(result, Tensor) or result.shape != moved.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result)
        raise TypeError(
            f"hook must return None, or points of shape {tuple(moved.shape)}; got {got}."
        )
    if not all_finite(torch.where(finite, result, 0)):
        raise NotFinite("hook returned points with NaN or infinity. Return finite ones, or None.")
    if readable(result) and torch.equal(result.where(finite, 0), before.where(finite, 0)):
        return state
    return state._replace(particles=state.particles.with_points(result.detach().to(moved.dtype)))
