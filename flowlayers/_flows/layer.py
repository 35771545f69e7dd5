"""A few differentiable steps of a flow, as a layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count
from flowlayers._base.densities import is_density
from flowlayers._base.devices import TRACEABLE, has_float64, result_dtype
from flowlayers._base.notices import once
from flowlayers._base.samples import Samples, as_samples, check_rows_finite, row_dtype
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
        target: a sample or a density for calls that give none, so that the layer can stand in an
            `nn.Sequential`. A sample follows the layer's device and keeps its dtype. It is not in
            the state dict, unless it is a `Parameter`; a pickle of the layer does hold its rows.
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
        target: Any = None,
        steps: int = 1,
        step_size: float | Tensor | None = None,
        scheme: str | Scheme = "proximal",
        onto_rows: bool = False,
    ) -> None:
        super().__init__()
        self.steps = count("steps", steps)
        self.scheme = scheme
        self.onto_rows = onto_rows
        self.target = _own_copy(target)
        self.step_size = check_step_size(step_size)
        Options.of(estimator, None, scheme, onto_rows)  # refuses wrong arguments now
        self.estimator = estimator

    def forward(
        self, particles: Tensor | Samples, target: Any = None, at: Tensor | Samples | None = None
    ) -> Tensor:
        """The moved particles, in their shape and dtype.

        With `at`, it returns those rows instead. They move along with the particles, and do not
        shape the field, so each one's result is the same whatever others come with it.
        """
        if target is None:
            target = self.target
        if target is None:
            raise TypeError(
                "This FlowLayer has no target. Call layer(particles, target), or build it as "
                "fl.FlowLayer(target=...)."
            )
        options = Options.of(
            self.estimator, self.step_size, self.scheme, self.onto_rows, in_layer=True
        )
        rule = getattr(options.estimator, "bandwidth", "auto")
        measures = isinstance(rule, str) and rule != "median"
        run = self._run if TRACEABLE and not measures else self._run_untraced
        return run(options, as_samples("particles", particles), target, at)

    def _run(self, options: Options, particles: Samples, target: Any, at: Any) -> Tensor:
        given = particles if at is None else as_samples("at", at)
        dtype = row_dtype(particles.points, given.points)
        state = State(particles.with_points(particles.points.to(dtype)), left=self.steps)
        if at is not None:
            queries = _query_points(given, particles, images=options.space is not None)
            state = state._replace(queries=queries.with_points(queries.points.to(dtype)))
        method = method_for(options, target)
        with once(self._warned):
            if not options.plain and at is None and not is_density(target):
                rows = as_samples("target", target).points
                _refuse_one_row(particles.points, rows, images=options.space is not None)
            for _ in range(self.steps):
                state, _ = method.step(state, target)
        points = (state.queries or state.particles).points
        if not options.plain and isinstance(self.step_size, Tensor):
            # The affine map may be all that is needed, and DDP fails on an unused parameter.
            points = points + 0 * self.step_size.sum()
        return points.to(result_dtype(given.points))

    # What "auto" and "cv" do next depends on the values that they have measured.
    _run_untraced = torch.compiler.disable(_run)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FlowLayer":
        """The target is no buffer, since halving would round one and DDP would broadcast it."""
        if isinstance(self.target, Samples):
            device = fn(torch.empty(0, device=self.target.points.device)).device
            self.target = self.target.map(lambda part: _on_device(part, device))
        return super()._apply(fn, recurse)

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


def _refuse_one_row(particles: Tensor, target: Tensor, *, images: bool) -> None:
    dim = 0 if images else -2
    if min(particles.ndim, target.ndim) > 1 and particles.shape[dim] == 1 < target.shape[dim]:
        raise ValueError(
            "A single particle is a whole sample to FlowLayer, and would go to the middle of the "
            "target wherever it starts. To move rows one at a time, pass a reference sample: "
            "layer(reference, target, at=row). In training, drop a last batch of one row."
        )


def _on_device(tensor: Tensor, device: torch.device) -> Tensor:
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = tensor.float()
    return tensor.to(device)


def _own_copy(target: Any) -> Any:
    """Of a sample's tensors, since a pickle of a slice holds all that it is a slice of."""
    if target is None or is_density(target):
        return target
    sample = as_samples("target", target)
    check_rows_finite("target", sample)
    if isinstance(target, nn.Parameter):
        return target
    return sample.map(lambda part: part if part.requires_grad else part.clone())
