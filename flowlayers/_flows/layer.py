"""A few differentiable steps of a flow, as a layer."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count
from flowlayers._base.devices import result_dtype, working_dtype
from flowlayers._base.notices import once
from flowlayers._base.samples import Samples, as_samples
from flowlayers._base.state import VersionedModule
from flowlayers._flows.schemes import Scheme
from flowlayers._flows.state import State
from flowlayers._flows.stepper import Stepper, check_step_size


class FlowLayer(VersionedModule):
    """`steps` steps of `fl.flow`, differentiable, inside a model.

    Gradients reach the particles, the target, their weights, a feature map, and a step size or
    bandwidth that is a `Parameter`. What the bandwidth "auto" measures (the columns' scales and
    the ends of the annealing) counts as constant. Each rank's layer sees only its own rows.

    Args:
        estimator, step_size, scheme: as for `fl.flow`. A learned length counts by its absolute
            value. Give a `Parameter` the shape (1,), since FSDP rejects scalars.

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
    ) -> None:
        super().__init__()
        self.steps, self.scheme = count("steps", steps), scheme
        self.step_size = check_step_size(step_size)
        Stepper(estimator, None, scheme)  # refuses a wrong estimator or scheme now
        self.estimator = estimator

    @torch.compiler.disable
    def forward(self, particles: Tensor | Samples, target: Any) -> Tensor:
        """The moved particles, in their shape and dtype."""
        start = as_samples("particles", particles)
        stepper = Stepper(self.estimator, self.step_size, self.scheme)
        points = start.points.to(working_dtype(start.points))
        state = State(replace(start, points=points), left=self.steps)
        with once(set()):
            for _ in range(self.steps):
                state, _ = stepper.step(state, target)
        return state.particles.points.to(result_dtype(start.points))

    def extra_repr(self) -> str:
        step_size = "learned" if isinstance(self.step_size, nn.Parameter) else self.step_size
        return f"steps={self.steps}, step_size={step_size}"
