"""Sums of Gaussian bumps at a bounded number of centres, and their least-squares fit."""

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._ops.neighbours import distance_factors

_ROWS = 4096  # at a time, so that memory stays bounded


def bump_sums(points: Tensor, centres: Tensor, heights: Tensor) -> Tensor:
    """Σ height · bump(|x − centre|) at `points`, (k, d), for `heights` (centres, c).

    It is plain torch, so it has derivatives of every order.
    """
    parts = [points] if torch.compiler.is_compiling() else points.split(_ROWS)
    return torch.cat([_bumps(part, centres) @ widened(heights) for part in parts]).to(points.dtype)


def bump_products(
    points: Tensor, weights: Tensor, values: Tensor, centres: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """BᵀWB and BᵀW · values for the bumps B at `points`, and the bumps at their own centres."""
    own = _bumps(centres, centres)
    gram, pull = torch.zeros_like(own), own.new_zeros(len(own), values.shape[1])
    for x, weight, value in zip(*(t.split(_ROWS) for t in (points, weights, values)), strict=True):
        bumps = _bumps(x, centres)
        weighted = (bumps * weight[:, None]).T
        gram, pull = gram + weighted @ bumps, pull + weighted @ widened(value)
    return gram, pull, own


def _bumps(points: Tensor, centres: Tensor) -> Tensor:
    """A wide Gaussian for trends and a narrow, weaker one for detail; (k, centres), widened."""
    left, right = distance_factors(widened(points)[None], widened(centres)[None])
    wide = (left[0] @ right[0].T).mul(-0.5).exp()
    return wide + wide**16 / 16
