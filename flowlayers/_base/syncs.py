"""Checking a call's values with one host sync.

A call computes on unchecked rows, so bad input shows as NaN in its result. It then reads one
checksum, with any flags that it needs, and looks for the cause only if that is not finite:

    problem = as_problem(particles, target)
    result = ...
    seen = read_scalars(total=checksum(result, *problem.particles, *problem.target), idle=idle)
    if not math.isfinite(seen["total"]):
        require_valid(particles=particles, target=target)
        raise NotFinite("the result overflowed")

State changes only after that check.
"""

import math

import torch
from torch import Tensor

from flowlayers._base.devices import readable, working_dtype


def read_scalars(**scalars: Tensor) -> dict[str, float]:
    """The values of scalar tensors, by name, in one host sync.

    A traced call has no values and does not sync. There all read as 0: finite, and false.
    """
    tensors = [scalar.detach() for scalar in scalars.values()]
    if not tensors or not readable(tensors[0]):
        return dict.fromkeys(scalars, 0.0)
    return dict(zip(scalars, map(float, torch.stack(tensors).tolist()), strict=True))


def checksum(first: Tensor, *rest: Tensor | None) -> Tensor:
    """A scalar that is not finite if any of the tensors is not. Integers and None are skipped.

    A sum is the quickest pass. It also overflows on finite values near the dtype's limit.
    """
    total = first.detach().sum(dtype=working_dtype(first))
    summed = [first]
    for tensor in rest:
        if tensor is None or not tensor.is_floating_point() or any(tensor is t for t in summed):
            continue
        total = total + tensor.detach().sum(dtype=working_dtype(tensor))
        summed.append(tensor)
    return total


def all_finite(first: Tensor, *rest: Tensor | None) -> bool:
    """Whether the tensors are free of NaN and infinity. One host sync; True in a traced call."""
    if not readable(first) or math.isfinite(checksum(first, *rest)):
        return True
    return all(bool(t.isfinite().all()) for t in (first, *rest) if t is not None)


def tainted(result: Tensor, *sources: Tensor | None) -> Tensor:
    """In a traced call, which cannot raise, make `result` NaN if a source is not finite.

    A GPU's maximum drops NaN, and so does a mask. The first dimension of each is the batch.
    """
    if readable(result):
        return result
    taint = sum(
        (t.detach() * 0).flatten(1).sum(1)
        for t in sources
        if t is not None and t.is_floating_point()
    )
    return result + torch.as_tensor(taint).to(result.dtype).view(-1, *(1,) * (result.ndim - 1))
