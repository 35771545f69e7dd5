"""A sample of a target distribution, for the default field."""

import struct
import zlib
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from flowlayers._base.devices import capturing, readable, widened
from flowlayers._base.placement import placed

_FIRST_SEED = 2**31 + 12345  # Far from the seeds that users give their generators' noise.


def seed_from(points: Tensor) -> int:
    """A number that other rows change, so that a loss which is built anew has new draws."""
    if not readable(points):
        return 0
    return zlib.crc32(struct.pack("d", float(widened(points).abs().sum()))) // 2


def draws_like(target: Any, points: Tensor, call: int) -> Tensor | None:
    """As many draws as there are `points`, or None if `target` cannot give rows of their width.

    They are the same on every rank, and the global random state stays as it was.
    """
    if not isinstance(target, Distribution):
        return None
    width, shapes = points.shape[-1], (target.batch_shape, target.event_shape)
    if shapes in (((), (width,)), ((width,), ())):
        count = points.shape[:-1]
    elif shapes in (((), ()), ((1,), ())):
        count = points.shape
    else:
        return None
    if capturing():  # Only the card's own generator gives each replay new numbers.
        target = placed(target, points.device)
        return (
            (target.rsample if target.has_rsample else target.sample)(count)
            .to(points)
            .view_as(points)
        )
    cards = [points.device.index] if points.is_cuda else []
    with torch.random.fork_rng(cards):
        for generator in (
            torch.default_generator,
            *(torch.cuda.default_generators[i] for i in cards),
        ):
            generator.manual_seed(_FIRST_SEED + call)
        try:
            return target.sample(count).to(points).reshape(points.shape)
        except NotImplementedError:
            return None
