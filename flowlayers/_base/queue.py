"""Remembering the latest rows of a stream of batches."""

from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import working_dtype
from flowlayers._base.samples import Samples, row_dtype


def joined(old: Samples, new: Samples, dim: int) -> Samples:
    """The rows of both, which run along `dim`. Rows without weights count 1 each."""
    older = _parts(old.to(new.points.device), dim)
    newer = _parts(new, dim)
    if "weights" in older or "weights" in newer:
        older["weights"] = _weights(older, dim)
        newer["weights"] = _weights(newer, dim)
    if _row_shapes(older, dim) != _row_shapes(newer, dim):
        raise ValueError(
            f"This batch, {new!r}, does not match the earlier ones, {old!r}. Every batch must have "
            "the same width and the same form of labels, groups and context."
        )
    return Samples.unchecked(**{key: torch.cat([older[key], newer[key]], dim) for key in older})


def select(sample: Samples, rows: Tensor | slice, dim: int) -> Samples:
    """Some rows, detached and copied."""
    index = (*(slice(None),) * dim, rows)
    parts = _parts(sample, dim)
    return Samples.unchecked(**{key: part.detach()[index].clone() for key, part in parts.items()})


def latest(queue: Samples | None, batch: Samples, size: int, dim: int) -> Samples:
    """The whole batch, after as many of the queue's last rows as make `size` in all."""
    size = max(size, batch.points.shape[dim])
    return select(batch if queue is None else joined(queue, batch, dim), slice(-size, None), dim)


def padded(sample: Samples, missing: int, dim: int) -> Samples:
    """After so many rows of weight 0."""
    blank = select(sample, sample.points.new_zeros(missing, dtype=torch.long), dim)
    blank.weights = torch.zeros_like(_weights(_parts(blank, dim), dim))
    return joined(blank, sample, dim)


def stored(sample: Samples | None) -> dict[str, Any] | None:
    """A sample as tensors and primitives, which load with `weights_only=True`."""
    return None if sample is None else dict(vars(sample))


def restored(state: dict[str, Any] | None) -> Samples | None:
    """The inverse of `stored`."""
    return None if state is None else Samples(**state)


def _parts(sample: Samples, dim: int) -> dict[str, Tensor]:
    """Its tensors by name, written out for each batch entry even if the entries shared them."""
    rows = sample.points.shape[: dim + 1]
    parts = {"points": sample.points.to(row_dtype(sample.points))}
    for key, part in vars(sample).items():
        if key == "points" or part is None:
            continue
        has_columns = key == "context" or (key == "labels" and part.is_floating_point())
        parts[key] = part.expand(*rows, -1) if has_columns else part.expand(rows)
    return parts


def _weights(parts: dict[str, Tensor], dim: int) -> Tensor:
    if "weights" not in parts:
        return parts["points"].new_ones(parts["points"].shape[: dim + 1])
    return parts["weights"].to(working_dtype(parts["weights"]))


def _row_shapes(parts: dict[str, Tensor], dim: int) -> dict[str, Any]:
    return {key: (part.shape[:dim], part.shape[dim + 1 :]) for key, part in parts.items()}
