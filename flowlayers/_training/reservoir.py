"""A torchmetrics base class that keeps a bounded, uniform sample of two streams of rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from flowlayers._base.checks import count
from flowlayers._base.classes import hard_labels
from flowlayers._base.gathering import gather_samples
from flowlayers._base.notices import once
from flowlayers._base.queue import concatenated, require_alike, select
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Samples, as_cloud, as_problem, as_samples, require_valid
from flowlayers._base.syncs import all_finite
from flowlayers._legacy.training import upgraded_metric, upgraded_rows

_SIDES = ("particles", "target")
_PARTS = 6  # of each batch in the state: priorities, points, weights, labels, groups and places
_FAULT = "This batch does not match the earlier ones"


class TwoSampleMetric(Metric):
    """Stores the rows of both sides, and compares them in `compute`.

    Rows that a subclass is built with are `_fixed`. They are no buffer, since DDP would broadcast
    one at every step.
    """

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = True  # Merging two reservoirs by concatenation would undo the bound.
    plot_lower_bound = 0.0
    _weighs_ranks = True  # A rank's rows stand for all that it has seen.
    _fixed: Samples | None = None
    _batch_errors: list[ValueError] | None = None  # during `forward`, which has set the state aside

    def __init__(self, max_samples: int | None, gather: bool, **kwargs: Any) -> None:
        super().__init__(**{"sync_on_compute": gather} | kwargs)
        self.max_samples = max_samples and count("max_samples", max_samples, least=2)
        self._gathering = ALONE
        # A MetricCollection lets metrics with equal states share them; this tells the bounds apart.
        self.add_state("row_limit", torch.tensor(max_samples or 0), dist_reduce_fx="max")
        for side in _SIDES:
            self.add_state(f"{side}_seen", torch.tensor(0), dist_reduce_fx="sum")
            self.add_state(f"{side}_rows", [], dist_reduce_fx=None)

    def update(self, particles: Tensor | Samples, target: Tensor | Samples) -> None:
        """Add rows, (n, d) and (m, d), with weights, labels or groups if they are `Samples`."""
        given = zip(_SIDES, (particles, target), strict=True)
        samples = {side: as_samples(side, value) for side, value in given}
        widths = {side: sample.points.shape[1:] for side, sample in samples.items()}
        samples = {side: s for side, s in samples.items() if s.points.shape[:1] != (0,)}
        if len({sample.points.device for sample in samples.values()}) > 1:
            as_problem(*samples.values())  # names the devices
        parts = [
            part
            for side, sample in samples.items()
            for part in as_cloud(side, sample)
            if part is not None
        ]
        if parts and not all_finite(*parts):
            require_valid(**samples)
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
        states = {side: self._with_batch(side, sample) for side, sample in samples.items()}
        for side, state in states.items():
            setattr(self, f"{side}_rows", state)
            setattr(self, f"{side}_seen", getattr(self, f"{side}_seen") + len(samples[side].points))

    def compute(self) -> Any:
        """The metric between all rows so far."""
        with once(vars(self).setdefault("_warned", set())):
            if self._batch_errors is None:
                return self._compare(*(self._all_rows(side) for side in _SIDES))
            try:
                return self._compare(*_shared_classes(*(self._all_rows(side) for side in _SIDES)))
            except ValueError as error:
                self._batch_errors.append(error)
                return None

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Add a batch, and return its own value. If it has none, the error leaves all rows here."""
        errors = self._batch_errors = []
        try:
            value = super().forward(*args, **kwargs)
        finally:
            self._batch_errors = None
        if errors:
            raise errors[0]
        return value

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_metric(state))

    def _apply(self, fn: Callable, *args: Any, **kwargs: Any) -> nn.Module:
        if self._fixed is not None:
            self._fixed = self._fixed.to(
                fn(torch.empty(0, device=self._fixed.points.device)).device
            )
        return super()._apply(fn, *args, **kwargs)

    def _compare(self, particles: Samples, target: Samples) -> Any:
        raise NotImplementedError

    def _fix(self, name: str, rows: Tensor | Samples | None) -> None:
        """Keep a copy, since a pickle of a slice holds all that it is a slice of."""
        if rows is not None:
            as_cloud(name, rows)
            require_valid(**{name: rows})
            self._fixed = as_samples(name, rows).map(lambda part: part.detach().clone())

    def _batches(self, side: str) -> list[list[Tensor]]:
        state = upgraded_rows(getattr(self, f"{side}_rows"))
        return [state[start : start + _PARTS] for start in range(0, len(state), _PARTS)]

    def _with_batch(self, side: str, batch: Samples) -> list[Tensor]:
        """Each row draws a priority from a private generator, and the highest stay."""
        batches = self._batches(side)
        if batches:
            require_alike([_sample_of(batches[-1]), batch], 0, _FAULT)
        device, size = batch.points.device, len(batch.points)
        generator = torch.Generator().manual_seed(self.update_count)
        priorities = torch.rand(size, generator=generator, dtype=torch.float32, device="cpu")
        places = getattr(self, f"{side}_seen").to(device) + torch.arange(size, device=device)
        batches.append(_state_of(priorities.to(device), select(batch, slice(None), 0), places))
        if self.max_samples and sum(len(part[0]) for part in batches) > self.max_samples:
            priorities, sample, places = _joined(batches)
            rows = priorities.topk(self.max_samples).indices.sort().values
            return _state_of(priorities[rows], select(sample, rows, 0), places[rows])
        return [tensor for part in batches for tensor in part]

    def _all_rows(self, side: str) -> Samples:
        batches = self._batches(side)
        sample = _joined(batches)[1] if batches else None
        if self._gathering and self._gathering.size > 1:
            seen = int(getattr(self, f"{side}_seen"))
            if sample is not None and self._weighs_ranks and seen > len(sample.points):
                factors = torch.full_like(sample.points[:, 0], seen / len(sample.points))
                sample.weights = factors if sample.weights is None else factors * sample.weights
            device = self.device if sample is None else sample.points.device
            with self._gathering.guarded(device) as ranks:
                sample, _ = gather_samples(side, sample, ranks)
        if sample is None:
            raise ValueError(f"{side} is empty so far. Call update(particles, target) first.")
        return sample

    def _as_seen(self, side: str, values: Tensor) -> Tensor:
        """`values` at the rows that were kept, as ones at all rows seen: NaN at the others."""
        ranks = replace(self._gathering or ALONE, device=values.device)
        parts = [batch[-1].cpu() for batch in self._batches(side)]
        places = torch.cat([torch.empty(0, dtype=torch.long, device="cpu"), *parts])
        kept, seen = zip(
            *ranks.reports((len(places), int(getattr(self, f"{side}_seen")))), strict=True
        )
        if kept == seen:
            return values
        shares = [slice(0, size) for size in kept]
        places = ranks.all_gather(places + sum(seen[: ranks.rank]), shares, 0)
        return values.new_full((sum(seen),), torch.nan).index_copy(
            0, places.to(values.device), values
        )


def _shared_classes(particles: Samples, target: Samples) -> tuple[Samples, Samples]:
    """A single batch may lack classes, so the target's rows of those become padding."""
    ours, theirs = (hard_labels(as_cloud("rows", side)) for side in (particles, target))
    if ours is None or theirs is None or (shared := torch.isin(theirs, ours)[0]).all():
        return particles, target
    weights = shared.float() if target.weights is None else shared * target.weights
    return particles, Samples(
        target.points, weights=weights, labels=target.labels, groups=target.groups
    )


def _state_of(priorities: Tensor, sample: Samples, places: Tensor) -> list[Tensor]:
    """An empty tensor stands for None."""
    parts = sample.points, sample.weights, sample.labels, sample.groups
    return [priorities, *(priorities[:0] if part is None else part for part in parts), places]


def _sample_of(batch: list[Tensor]) -> Samples:
    weights, labels, groups = (part if part.numel() else None for part in batch[2:-1])
    return Samples.unchecked(batch[1], weights, labels, groups=groups)


def _joined(batches: list[list[Tensor]]) -> tuple[Tensor, Samples, Tensor]:
    """The priorities, rows and places of all, on the device of the last."""
    batches = [[part.to(batches[-1][1].device) for part in batch] for batch in batches]
    priorities, places = (torch.cat([batch[end] for batch in batches]) for end in (0, -1))
    return priorities, concatenated([_sample_of(batch) for batch in batches], 0, _FAULT), places
