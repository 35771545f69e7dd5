"""Parting particles that coincide, which no field could do."""

import torch
from torch import Tensor

from flowlayers._base.copies import repeats
from flowlayers._base.devices import noise_like
from flowlayers._base.samples import Cloud

_JITTER = 0.1  # in deviations


def jitter(particles: Cloud, spread: Tensor, queries: int, all_rows: bool = False) -> Tensor:
    """Noise at the rows that repeat one before, or at `all_rows`; none at further queries."""
    stuck = repeats(particles)[..., None] | all_rows
    noise = _JITTER * spread.detach() * noise_like(particles.points[0], 1) * stuck
    return torch.nn.functional.pad(noise, (0, 0, 0, queries - noise.shape[1]))
