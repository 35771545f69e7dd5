"""Remembering the latest rows of a stream of batches."""

from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import working_dtype
from flowlayers._base.samples import Samples


def joined(old: Samples, new: Samples, dim: int) -> Samples:
    """The rows of both, which run along `dim`. Rows without weights count 1 each."""
    old, new = _written_out(old.to(new.points.device), dim), _written_out(new, dim)
    if _row_layout(old, dim) != _row_layout(new, dim):
        raise ValueError(
            f"This batch, {new!r}, does not match the earlier ones, {old!r}. Every batch must have "
            "the same width and the same kind of labels and context."
        )
    weights = labels = context = None
    if old.weights is not None or new.weights is not None:
        weights = torch.cat([_weights(old, dim), _weights(new, dim)], dim)
    if old.labels is not None and new.labels is not None:
        labels = torch.cat([old.labels, new.labels], dim)
    if old.context is not None and new.context is not None:
        context = torch.cat([old.context, new.context], dim)
    return Samples.unchecked(torch.cat([old.points, new.points], dim), weights, labels, context)


def select(sample: Samples, rows: Tensor | slice, dim: int) -> Samples:
    """Some rows, detached and copied."""
    index = (*(slice(None),) * dim, rows)
    return _written_out(sample, dim).map(lambda part: part.detach()[index].clone())


def latest(queue: Samples | None, batch: Samples, size: int, dim: int) -> Samples:
    """The whole batch, after as many of the queue's last rows as make `size` in all."""
    size = max(size, batch.points.shape[dim])
    return select(batch if queue is None else joined(queue, batch, dim), slice(-size, None), dim)


def padded(sample: Samples, missing: int, dim: int) -> Samples:
    """After so many rows of weight 0."""
    blank = select(sample, sample.points.new_zeros(missing, dtype=torch.long), dim)
    blank.weights = torch.zeros_like(_weights(blank, dim))
    return joined(blank, sample, dim)


def stored(sample: Samples | None) -> dict[str, Any] | None:
    """A sample as tensors and primitives, which load with `weights_only=True`."""
    return None if sample is None else dict(vars(sample))


def restored(state: dict[str, Any] | None) -> Samples | None:
    """The inverse of `stored`."""
    return None if state is None else Samples(**state)


def _written_out(sample: Samples, dim: int) -> Samples:
    """With weights, labels and context for each batch entry, even if they were shared."""
    rows, labels = sample.points.shape[: dim + 1], sample.labels
    if labels is not None:
        labels = labels.expand(*rows, -1) if labels.is_floating_point() else labels.expand(rows)
    weights = None if sample.weights is None else sample.weights.expand(rows)
    context = None if sample.context is None else sample.context.expand(*rows, -1)
    points = sample.points.to(working_dtype(sample.points))
    return Samples.unchecked(points, weights, labels, context)


def _weights(sample: Samples, dim: int) -> Tensor:
    if sample.weights is None:
        return sample.points.new_ones(sample.points.shape[: dim + 1])
    return sample.weights.to(working_dtype(sample.weights))


def _row_layout(sample: Samples, dim: int) -> list[Any]:
    parts = (sample.points, sample.labels, sample.context)
    return [t if t is None else (t.shape[:dim], t.shape[dim + 1 :]) for t in parts]
