"""A few differentiable steps of a flow, as a layer."""

from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count
from flowlayers._base.densities import is_density
from flowlayers._base.devices import TRACEABLE, result_dtype, working_dtype
from flowlayers._base.notices import once, warn
from flowlayers._base.samples import Samples, as_samples
from flowlayers._base.state import VersionedModule
from flowlayers._flows.choice import method_for
from flowlayers._flows.options import Options, check_step_size
from flowlayers._flows.schemes import Scheme
from flowlayers._flows.state import State
from flowlayers._legacy.flows import upgraded_layer


class FlowLayer(VersionedModule):
    """`steps` steps of `fl.flow`, differentiable, inside a model.

    Gradients reach the particles, the target, their weights, a feature map, and a step size or
    bandwidth that is a `Parameter`. What the bandwidth "auto" measures (the columns' scales,
    the ends of the annealing, and when to stop) counts as constant. A second derivative
    through a local fit raises an error. Each rank's layer sees only its own rows.

    Args:
        estimator, step_size, scheme, onto_rows: as for `fl.flow`. A learned length counts by its
            absolute value. Give a `Parameter` the shape (1,), since FSDP rejects scalars.

    Example:
        >>> import flowlayers as fl
        >>> layer = FlowLayer(fl.LocalLinear(bandwidth=1.0), step_size=nn.Parameter(torch.ones(1)))
        >>> x = torch.linspace(-1, 1, 20)[:, None]
        >>> layer(x, x + 1).mean().backward()
        >>> bool(layer.step_size.grad > 0)
        True
    """

    def __init__(
        self,
        estimator: nn.Module | None = None,
        *,
        steps: int = 1,
        step_size: float | Tensor | None = None,
        scheme: str | Scheme = "proximal",
        onto_rows: bool = False,
    ) -> None:
        super().__init__()
        self.steps, self.scheme, self.onto_rows = count("steps", steps), scheme, onto_rows
        self.step_size = check_step_size(step_size)
        Options.of(estimator, None, scheme, onto_rows)  # refuses wrong arguments now
        self.estimator = estimator

    def forward(
        self, particles: Tensor | Samples, target: Any, at: Tensor | Samples | None = None
    ) -> Tensor:
        """The moved particles, in their shape and dtype.

        With `at`, it returns those rows instead. They move along with the particles, and do not
        shape the field, so each one's result is the same whatever others come with it.
        """
        options = Options.of(self.estimator, self.step_size, self.scheme, self.onto_rows)
        rule = getattr(options.estimator, "bandwidth", "auto")
        measures = isinstance(rule, str) and rule != "median"
        run = self._run if TRACEABLE and not measures else self._run_untraced
        return run(options, as_samples("particles", particles), target, at)

    def _run(self, options: Options, particles: Samples, target: Any, at: Any) -> Tensor:
        given = particles if at is None else as_samples("at", at)
        dtype = working_dtype(particles.points, given.points)
        state = State(particles.with_points(particles.points.to(dtype)), left=self.steps)
        if at is not None:
            queries = _query_points(given, particles, images=options.space is not None)
            state = state._replace(queries=queries.with_points(queries.points.to(dtype)))
        method = method_for(options, target)
        with once(self._warned):
            if not options.plain and at is None and not is_density(target):
                _warn_of_one_row(particles.points, images=options.space is not None)
            for _ in range(self.steps):
                state, _ = method.step(state, target)
        points = (state.queries or state.particles).points
        if not options.plain and isinstance(self.step_size, Tensor):
            # The affine map may be all that is needed, and DDP fails on an unused parameter.
            points = points + 0 * self.step_size.sum()
        return points.to(result_dtype(given.points))

    # What "auto" and "cv" do next depends on the values that they have measured.
    _run_untraced = torch.compiler.disable(_run)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_layer(state))

    def extra_repr(self) -> str:
        step_size = "learned" if isinstance(self.step_size, nn.Parameter) else self.step_size
        return f"steps={self.steps}, step_size={step_size}"


def _query_points(at: Samples, particles: Samples, *, images: bool) -> Samples:
    """`at`, laid out like the particles. Rows without a batch dimension serve a whole batch."""
    ours, theirs = at.points, particles.points
    if not images and theirs.ndim == 3 and (ours.ndim == 2 or ours.shape[:-2] == (1,)):
        ours = ours.expand(len(theirs), -1, -1)
    dim = int(not images and theirs.ndim == 3)
    layouts = [(t.shape[:dim], t.shape[dim + 1 :], t.device) for t in (ours, theirs)]
    if layouts[0] != layouts[1]:
        raise ValueError(
            f"at has shape {tuple(at.points.shape)} on device {ours.device}, but particles has "
            f"{tuple(theirs.shape)} on {theirs.device}. Only their numbers of rows may differ; for "
            "a single row, pass at[None]."
        )
    return at.with_points(ours)


def _warn_of_one_row(points: Tensor, *, images: bool) -> None:
    if points.ndim > 1 and points.shape[0 if images else -2] == 1:
        warn(
            "one row",
            "A single particle is a whole sample to FlowLayer, so it goes to the middle of the "
            "target wherever it starts. To move rows one at a time, pass a reference sample: "
            "layer(reference, target, at=row).",
        )
