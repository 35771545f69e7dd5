"""The recent rows of a target that arrives in batches, and how many of them are still current."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.copies import first_copies
from flowlayers._base.deferred import when_read
from flowlayers._base.queue import latest
from flowlayers._base.samples import Cloud, Samples
from flowlayers._estimators.two_sample import linear_agreement

_COLUMNS = 256  # Evenly spaced columns that are watched for drift.
_MARGIN = 12.0  # on a squared standard error: a still target is taken for drifting once in 1,000
_KEPT = 0.75  # of the current rows, at each step that finds drift
_RECURRING = 0.5  # of the distinct rows of a batch. Fewer are such as padding or a default record.


class Stream(NamedTuple):
    """Rows run along `dim` in each method."""

    queue: Samples | None = None
    stale: int = 0  # how many of its first rows come from before the target drifted

    def size(self, dim: int) -> int:
        """Of the whole queue."""
        return 0 if self.queue is None else self.queue.points.shape[dim]

    def joined(self, batch: Samples, most: int, dim: int) -> "Stream":
        """With this batch, and without the oldest rows past `most`."""
        stream = Stream(latest(self.queue, batch, most, dim))
        dropped = self.size(dim) + batch.points.shape[dim] - stream.size(dim)
        return stream._replace(stale=max(self.stale - dropped, 0))

    def current(self, dim: int) -> Samples:
        """The rows that stand for the target."""
        assert self.queue is not None
        if not self.stale:
            return self.queue
        return self.queue.map(
            lambda part: part.narrow(dim, self.stale, self.size(dim) - self.stale)
        )

    def watch(self, newest: int, dim: int, update: Callable[["Stream"], None]) -> None:
        """Call `update` with a new estimate of the stale rows, when the device is next read.

        The target drifts if a column's mean or spread differs between the older and the newer half
        of the current rows. It does not if most new rows recur, as a data set's do in any order.
        """
        assert self.queue is not None
        size, points = self.size(dim), self.queue.points
        if size <= newest:
            return
        rows = points if dim else points.flatten(1)[None]
        rows = rows[..., :: math.ceil(rows.shape[-1] / _COLUMNS)]
        first = first_copies(Cloud(rows))[:, -newest:]
        distinct = first.sort().values.diff(prepend=first[:, :1] - size) > 0
        recurs = (
            distinct & (first.sort().values < size - newest)
        ).sum() > _RECURRING * distinct.sum()
        weights = self.queue.weights
        weights = None if weights is None else weights.reshape(len(rows), -1, 1)[:, self.stale :]
        score = _largest_change(rows[:, self.stale :], weights)
        limit = _MARGIN + 2 * math.log(2 * len(rows) * rows.shape[-1])

        def judge(value: float) -> None:
            if value < 0:
                update(self._replace(stale=0))
            elif value > limit:
                update(self._replace(stale=size - max(int(_KEPT * (size - self.stale)), newest)))

        when_read(score.masked_fill(recurs, -1), judge)


def _largest_change(rows: Tensor, weights: Tensor | None) -> Tensor:
    """The largest squared z-score between the halves of `rows`, of a mean or a mean deviation."""
    weights = torch.ones_like(rows[..., :1]) if weights is None else weights
    older, newer = (
        part / part.sum(1, keepdim=True).clamp_min(1e-30)
        for part in weights.tensor_split([rows.shape[1] // 2], 1)
    )
    masses, rows = torch.cat([-older, newer], 1) / 2, rows.where(weights > 0, 0)
    offsets = rows - (masses.abs() * rows).sum(1, keepdim=True)
    agreement = linear_agreement(torch.cat([offsets, offsets.abs()], -1), masses)
    return 1 + 2**0.5 * agreement.scores().amax()
