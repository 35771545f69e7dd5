"""Joining and selecting the rows of samples, as a queue of recent batches does."""

from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import working_dtype
from flowlayers._base.samples import Samples, row_dtype


def concatenated(samples: list[Samples], dim: int, fault: str) -> Samples:
    """The rows of all, which run along `dim`. Rows without weights count 1 each."""
    tensors = [tensors_of(sample, dim) for sample in samples]
    if any("weights" in parts for parts in tensors):
        tensors = [parts | {"weights": _weights(parts, dim)} for parts in tensors]
    require_alike(samples, dim, fault)
    whole = {key: torch.cat([parts[key] for parts in tensors], dim) for key in tensors[0]}
    return Samples.unchecked(**whole)


def require_alike(samples: list[Samples], dim: int, fault: str) -> None:
    """Refuse samples that cannot be `concatenated`."""
    shapes = [_row_shapes(tensors_of(sample, dim), dim) for sample in samples]
    for sample, own in zip(samples, shapes, strict=True):
        if own != shapes[0]:
            raise ValueError(
                f"{fault}: got {samples[0]!r} and {sample!r}. They must have the same width and "
                "the same form of labels, groups and context."
            )


def joined(old: Samples, new: Samples, dim: int) -> Samples:
    """The `old` rows and a `new` batch, on the batch's device."""
    fault = "This batch does not match the earlier ones"
    return concatenated([old.to(new.points.device), new], dim, fault)


def select(sample: Samples, rows: Tensor | slice, dim: int) -> Samples:
    """Some rows, detached and copied."""
    index = (*(slice(None),) * dim, rows)
    parts = tensors_of(sample, dim)
    return Samples.unchecked(**{key: part.detach()[index].clone() for key, part in parts.items()})


def latest(queue: Samples | None, batch: Samples, size: int, dim: int) -> Samples:
    """The whole batch, after as many of the queue's last rows as make `size` in all."""
    size = max(size, batch.points.shape[dim])
    return select(batch if queue is None else joined(queue, batch, dim), slice(-size, None), dim)


def padded(sample: Samples, missing: int, dim: int) -> Samples:
    """After so many rows of weight 0."""
    blank = select(sample, sample.points.new_zeros(missing, dtype=torch.long), dim)
    blank.weights = torch.zeros_like(_weights(tensors_of(blank, dim), dim))
    return joined(blank, sample, dim)


def stored(sample: Samples | None) -> dict[str, Any] | None:
    """A sample as tensors and primitives, which load with `weights_only=True`."""
    return None if sample is None else dict(vars(sample))


def restored(state: dict[str, Any] | None) -> Samples | None:
    """The inverse of `stored`."""
    return None if state is None else Samples(**state)


def tensors_of(sample: Samples, dim: int) -> dict[str, Tensor]:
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
    return {k: (t.shape[:dim], t.shape[dim + 1 :]) for k, t in parts.items() if k != "weights"}
