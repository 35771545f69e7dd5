"""A module that owns particles, and everything a flow of them must remember."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from flowlayers._base.devices import working_dtype
from flowlayers._base.samples import Samples, as_samples, check_rows_finite
from flowlayers._base.state import FORMAT_VERSION, check_version
from flowlayers._flows.state import State
from flowlayers._training.record import Record, record_of


class Particles(nn.Module):
    """Particles inside a model, for `ParticleFlow` to move. Create them in the model's `__init__`.

    They follow the model's device and are in its state dict. They are neither a parameter nor a
    buffer, so optimisers, DDP and half precision leave them alone; float64 does reach them.

    Args:
        start: (n, d), (batch, n, d), images for a `FeatureSpace`, or `Samples`. It is copied.

    Example:
        >>> particles = Particles(torch.zeros(3, 2)).to(torch.bfloat16)
        >>> particles.points.dtype
        torch.float32
    """

    def __init__(self, start: Tensor | Samples) -> None:
        super().__init__()
        start = as_samples("particles", start)
        check_rows_finite("particles", start)
        copies = (t if t is None else t.detach().clone() for t in (start.weights, start.labels))
        points = start.points.detach().to(working_dtype(start.points), copy=True)
        self.record = Record(State(Samples.unchecked(points, *copies)))  # kept by `ParticleFlow`

    @property
    def points(self) -> Tensor:
        """The current positions. A step replaces this tensor and never changes it in place."""
        return self.samples.points

    @points.setter
    def points(self, points: Tensor) -> None:
        self._check_shape(as_samples("points", points).points)
        self._hold(self.samples.with_points(points.detach().to(self.points)))

    @property
    def samples(self) -> Samples:
        """The current positions with their weights and labels."""
        return self.record.state.particles

    @property
    def steps(self) -> int:
        """How many steps they have taken."""
        return self.record.earlier_steps + self.record.state.steps

    def forward(self) -> Tensor:
        """The current positions."""
        return self.points

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            **vars(self.samples),
            "course": self.record.stored(),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_version(state, "Particles")
        self._check_shape(state["points"])
        device = self.points.device
        points = state["points"].to(working_dtype(state["points"], self.points), copy=True)
        samples = Samples.unchecked(points, state["weights"], state["labels"])
        self.record = record_of(samples, state["course"], state["format_version"])
        self._hold(samples.to(device))

    def extra_repr(self) -> str:
        return f"{tuple(self.points.shape)}, steps={self.steps}"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the versioned state, not this class's private layout."""
        rest = {k: v for k, v in vars(self).items() if k != "record"}
        return rest | {"_stored": self.get_extra_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        extra = state.pop("_stored")
        check_version(extra, "Particles")
        super().__setstate__(state)
        self.record = Record(State(Samples(extra["points"])))
        self.set_extra_state(extra)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Particles":
        probe = fn(self.points.new_empty(0))
        dtype = probe.dtype if probe.dtype in (torch.float32, torch.float64) else self.points.dtype
        moved = self.samples.to(probe.device)
        self._hold(moved.with_points(moved.points.to(dtype)))
        return super()._apply(fn, recurse)

    def _hold(self, samples: Samples) -> None:
        """Take these particles, and bring all that their flow remembers to their device."""
        device = samples.points.device
        record = tree_map_only((Tensor, Samples), lambda part: part.to(device), self.record)
        self.record = record._replace(state=record.state._replace(particles=samples))

    def _check_shape(self, points: Tensor) -> None:
        if points.shape != self.points.shape:
            raise ValueError(
                f"These Particles have shape {tuple(self.points.shape)}; got points of shape "
                f"{tuple(points.shape)}. Build Particles of that shape to hold them."
            )
