"""Gaussian bumps at a bounded number of centres. Plain torch, so every derivative exists."""

from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._ops.neighbours import distance_factors


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    """(k, centres), widened."""
    left, right = distance_factors(widened(points)[None], widened(centres)[None])
    return left[0] @ right[0].T


def bumps(points: Tensor, centres: Tensor) -> Tensor:
    """A wide Gaussian for trends and a narrow, weaker one for detail; (k, centres), widened."""
    wide = squared_distances(points, centres).mul(-0.5).exp()
    return wide.add(wide.square().square().square().square(), alpha=1 / 16)
