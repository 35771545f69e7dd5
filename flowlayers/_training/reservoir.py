"""A torchmetrics base class that keeps a bounded, uniform sample of two streams of rows."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from flowlayers._base.checks import count
from flowlayers._base.deferred import checking
from flowlayers._base.gathering import gather_samples
from flowlayers._base.notices import once
from flowlayers._base.queue import joined, select
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Samples, as_samples, check_cloud
from flowlayers._estimators.values import MISSING_CLASS

_SIDES = ("particles", "target")


class TwoSampleMetric(Metric):
    """Stores the rows of both sides, and compares them in `compute`."""

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = True  # Merging two reservoirs by concatenation would undo the bound.
    plot_lower_bound = 0.0
    _weighs_ranks = True  # A rank's rows stand for all that it has seen.

    def __init__(self, max_samples: int, gather: bool, **kwargs: Any) -> None:
        super().__init__(**{"sync_on_compute": gather} | kwargs)
        self.max_samples = count("max_samples", max_samples, least=2)
        self._gathering = ALONE
        # A MetricCollection lets metrics with equal states share them; this tells the bounds apart.
        self.add_state("row_limit", torch.tensor(max_samples), dist_reduce_fx="max")
        for side in _SIDES:
            self.add_state(f"{side}_seen", torch.tensor(0), dist_reduce_fx="sum")
            self.add_state(f"{side}_rows", [], dist_reduce_fx=None)

    def update(self, particles: Tensor | Samples, target: Tensor | Samples) -> None:
        """Add rows, (n, d) and (m, d), with weights or labels if they are `Samples`."""
        given = zip(_SIDES, (particles, target), strict=True)
        samples = {side: as_samples(side, value) for side, value in given}
        widths = {side: sample.points.shape[1:] for side, sample in samples.items()}
        samples = {side: s for side, s in samples.items() if s.points.shape[:1] != (0,)}
        with checking():
            for side, sample in samples.items():
                check_cloud(side, sample)
        for side, sample in samples.items():
            if sample.points.ndim != 2:
                raise ValueError(
                    f"{side} must have shape (n, d); got {tuple(sample.points.shape)}. Pass "
                    f"{side}.flatten(1) for sequences, or use the metric's function for a batch."
                )
        if len(samples) == 2 and widths["particles"] != widths["target"]:
            raise ValueError(
                f"target has width {widths['target'][0]} but particles has width "
                f"{widths['particles'][0]}. Both must have the same columns."
            )
        merged = {side: self._merged(side, sample) for side, sample in samples.items()}
        for side, state in merged.items():
            setattr(self, f"{side}_rows", state)
            setattr(self, f"{side}_seen", getattr(self, f"{side}_seen") + len(samples[side].points))

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """`update`, and return the metric of this batch alone, which may well lack a class."""
        with once({MISSING_CLASS}):
            return super().forward(*args, **kwargs)

    def compute(self) -> Any:
        """The metric between all rows so far."""
        with once(vars(self).setdefault("_warned", set())):
            return self._compare(*(self._all_rows(side) for side in _SIDES))

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one value or a sequence of them, by default the current one: (figure, axes)."""
        return self._plot(val, ax)

    def sync(self, *args: Any, should_sync: bool = True, **kwargs: Any) -> None:
        """Let `compute` gather. Torchmetrics' own gathering aborts when a rank has no rows."""
        group = kwargs.get("process_group") or self.process_group
        self._gathering = Ranks.of(Ranks(should_sync).size > 1, group)

    def unsync(self, should_unsync: bool = True) -> None:
        """Undo `sync`."""
        self._gathering = ALONE

    def _compare(self, particles: Samples, target: Samples) -> Any:
        raise NotImplementedError

    def _kept(self, side: str) -> Samples | None:
        """The state is [priorities, points, weights, labels]; an empty tensor stands for None."""
        state = getattr(self, f"{side}_rows")
        parts = (t if t.numel() else None for t in state[2:])
        return Samples.unchecked(state[1], *parts) if state else None

    def _merged(self, side: str, batch: Samples) -> list[Tensor]:
        """Each row draws a priority from a private generator, and the highest stay."""
        kept, state = self._kept(side), getattr(self, f"{side}_rows")
        generator = torch.Generator().manual_seed(self.update_count)
        priorities = torch.rand(
            len(batch.points), generator=generator, dtype=torch.float32, device="cpu"
        )
        priorities = priorities.to(batch.points.device)
        if kept is not None:
            batch = joined(kept, batch, 0)
            priorities = torch.cat([state[0].to(priorities), priorities])
        rows: Tensor | slice = slice(None)
        if len(priorities) > self.max_samples:
            rows = priorities.topk(self.max_samples).indices.sort().values
        parts = vars(select(batch, rows, 0)).values()
        return [priorities[rows], *(priorities[:0] if t is None else t for t in parts)]

    def _all_rows(self, side: str) -> Samples:
        sample = self._kept(side)
        if self._gathering and self._gathering.size > 1:
            if (
                sample is not None
                and self._weighs_ranks
                and (seen := int(getattr(self, f"{side}_seen"))) > self.max_samples
            ):
                weights = 1 if sample.weights is None else sample.weights
                weights = weights * torch.full_like(sample.points[:, 0], seen / self.max_samples)
                sample = Samples.unchecked(sample.points, weights, sample.labels)
            device = self.device if sample is None else sample.points.device
            with self._gathering.guarded(device) as ranks:
                sample, _ = gather_samples(side, sample, ranks)
        if sample is None:
            raise ValueError(f"{side} is empty so far. Call update(particles, target) first.")
        return sample
