"""The rows that stand for a target which arrives in batches.

A data set comes round again, and the order of its rows means nothing: a uniform sample of its last
epoch stands for it. Any other target may drift: its most recent rows stand for it.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.queue import joined, latest, restored, select, stored
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Samples
from flowlayers._training.drift import drifts, is_sorted, recurs, watched_rows

_KEPT = 0.75  # of the current rows, at each step that finds drift


class Reservoir(NamedTuple):
    """A uniform sample of many batches: each row draws a priority, and the highest stay.

    The bookkeeping is in NumPy, so it stays on the CPU and needs no host sync.
    """

    rows: Samples | None = None  # in their order of arrival
    priorities: np.ndarray = np.empty(0)
    arrivals: np.ndarray = np.empty(0, np.int64)  # the number of each row's batch

    def joined(self, batch: Samples, number: int, window: int, most: int, dim: int) -> "Reservoir":
        """With batch `number`, as a sample of at most `most` rows of the last `window` batches."""
        count = batch.points.shape[dim]
        drawn = np.random.default_rng(number % window).random(count)
        priorities = np.concatenate([self.priorities, drawn])
        arrivals = np.concatenate([self.arrivals, np.full(count, number)])
        alive = np.flatnonzero(arrivals > number - window)
        kept = np.sort(alive[np.argsort(-priorities[alive], kind="stable")[: max(most, count)]])
        rows = batch if self.rows is None else joined(self.rows, batch, dim)
        rows = select(rows, torch.from_numpy(kept).to(batch.points.device), dim)
        return Reservoir(rows, priorities[kept], arrivals[kept])


class Stream(NamedTuple):
    """What is known of the target so far. Every method returns a new one."""

    dim: int = 0  # along which the rows run
    recent: Samples | None = None
    stale: int = 0  # how many of the first `recent` rows come from before the target drifted
    reservoir: Reservoir = Reservoir()
    opening: Tensor | None = None  # the first batch. If it comes again, this is a data set.
    period: int | None = None  # batches in an epoch, if this is a data set
    is_sorted: bool = False  # whether that data set's batches differ along its epoch
    repeats: bool = False  # whether its epochs hold the same rows, with no augmentation
    batches: int = 0  # seen, from the opening one on
    rows_seen: int = 0
    largest_batch: int = 0
    rows_owed: int = 0  # to be seen before the rows make up for those that a checkpoint left out

    @property
    def current(self) -> Samples | None:
        """The rows that stand for the target."""
        if self.period is not None:
            return self.reservoir.rows
        if self.recent is None or not self.stale:
            return self.recent
        return select(self.recent, slice(self.stale, None), self.dim)

    @property
    def size(self) -> int:
        """How many rows it has, the stale ones included."""
        rows = self.recent if self.period is None else self.reservoir.rows
        return 0 if rows is None else rows.points.shape[self.dim]

    @property
    def has_epoch(self) -> bool:
        """Whether it has seen all of a data set."""
        return self.period is not None and self.batches >= self.period

    @property
    def is_refilling(self) -> bool:
        """Whether it has yet to make up for the rows that a checkpoint left out."""
        return self.rows_seen < self.rows_owed and not self.has_epoch

    def with_recent(self, batch: Samples, most: int) -> "Stream":
        """With this batch, and without the oldest rows past `most`."""
        recent = latest(self.recent, batch, most, self.dim)
        before = 0 if self.recent is None else self.recent.points.shape[self.dim]
        dropped = before + batch.points.shape[self.dim] - recent.points.shape[self.dim]
        return self.counted(batch)._replace(recent=recent, stale=max(self.stale - dropped, 0))

    def with_data_set(self, batch: Samples, most: int, period: int, ranks: Ranks) -> "Stream":
        """With a batch of a data set that has `period` of them."""
        stream = self._replace(period=period, recent=None, stale=0)
        if self.recent is not None and self.reservoir.rows is None:  # from an older checkpoint
            earlier = Reservoir().joined(self.recent, -1, period, most, self.dim)
            stream = stream._replace(reservoir=earlier)
        if self.batches == period and self.reservoir.rows is not None:
            rows = watched_rows(joined(self.reservoir.rows, batch, self.dim), self.dim)
            (repeats,) = _read(ranks, recurs(rows, batch.points.shape[self.dim]))
            stream = stream._replace(repeats=repeats)
        return stream.with_sampled(batch, most).counted(batch)

    def with_unknown(self, batch: Samples, most: int, ranks: Ranks) -> "Stream":
        """With a batch of a target that may drift, or turn out to be a data set."""
        stream = self.with_period(batch.points).with_sampled(batch, most).with_recent(batch, most)
        newest = batch.points.shape[self.dim]
        if stream.period is not None:
            return stream._replace(stale=0)
        if stream.size <= newest:
            return stream
        assert stream.recent is not None
        rows = watched_rows(stream.recent, self.dim)
        current = rows.rows(slice(stream.stale, None))
        current = current.reweighed(torch.ones_like(current.points[..., 0]))
        repeating, drifting = _read(ranks, recurs(rows, newest), drifts(current))
        if repeating:
            return stream._replace(stale=0)
        if drifting:
            kept = max(int(_KEPT * (stream.size - stream.stale)), newest)
            return stream._replace(stale=stream.size - kept)
        return stream

    def with_order_checked(self, ranks: Ranks) -> "Stream":
        """Knowing whether the data set `is_sorted`, as far as it has been seen."""
        assert self.reservoir.rows is not None
        (found,) = _read(ranks, is_sorted(watched_rows(self.reservoir.rows, self.dim)))
        return self._replace(is_sorted=found)

    def emptied(self) -> "Stream":
        """With no rows, but knowing how many it takes to replace them."""
        owed = self.size - self.stale
        if self.period is not None and self.is_sorted:
            owed = self.rows_seen
        if self.is_refilling:
            owed = self.rows_owed
        return Stream(self.dim, period=self.period, is_sorted=self.is_sorted, rows_owed=owed)

    def stored(self) -> dict[str, Any]:
        """As tensors and primitives."""
        rows, priorities, arrivals = self.reservoir
        reservoir = [stored(rows), priorities.tolist(), arrivals.tolist()]
        return self._asdict() | {"recent": stored(self.recent), "reservoir": reservoir}

    @staticmethod
    def restored(state: dict[str, Any]) -> "Stream":
        """The inverse of `stored`."""
        rows, priorities, arrivals = state["reservoir"]
        reservoir = Reservoir(restored(rows), np.array(priorities), np.array(arrivals, np.int64))
        return Stream(**state)._replace(recent=restored(state["recent"]), reservoir=reservoir)

    def counted(self, batch: Samples) -> "Stream":
        """Having seen this batch."""
        rows_seen = self.rows_seen + batch.points.shape[self.dim]
        return self._replace(batches=self.batches + 1, rows_seen=rows_seen)

    def with_sampled(self, batch: Samples, most: int) -> "Stream":
        """With this batch in the reservoir.

        That spans whole epochs, so all rows weigh alike: one if they repeat, or as many as fit.
        """
        largest = max(self.largest_batch, batch.points.shape[self.dim])
        window = self.batches + 2  # all so far
        if self.period is not None:
            epochs = 1 if self.repeats else max(most // (self.period * largest), 1)
            window = epochs * self.period
        reservoir = self.reservoir.joined(batch, self.batches, window, most, self.dim)
        return self._replace(reservoir=reservoir, largest_batch=largest)

    def with_period(self, points: Tensor) -> "Stream":
        """An epoch ends where the opening batch comes again, bit for bit."""
        if self.opening is None:
            return self._replace(opening=points.detach().clone())
        if not readable(points) or (self.period is not None and self.batches % self.period):
            return self
        if torch.equal(points.nan_to_num(), self.opening.to(points.dtype).nan_to_num()):
            return self._replace(period=self.period or self.batches, repeats=True)
        if self.period is None:
            return self
        return Stream(self.dim, self.recent, opening=points.detach().clone())


def _read(ranks: Ranks, *flags: Tensor) -> list[bool]:
    """As the first rank has them, in one host sync. GPUs may round the same sums differently."""
    if not readable(flags[0]):
        return [False] * len(flags)
    return [bool(flag) for flag in ranks.broadcast(torch.stack(flags).long()).tolist()]
