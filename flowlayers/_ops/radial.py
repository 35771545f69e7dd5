"""Gaussian bumps at a bounded number of centres. Plain torch, so every derivative exists."""

from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._ops.neighbours import square_distances


def bumps(points: Tensor, centres: Tensor) -> Tensor:
    """A wide Gaussian for trends and a narrow, weaker one for detail; (k, centres), widened."""
    wide = square_distances(widened(points)[None], widened(centres)[None])[0].mul(-0.5).exp()
    return wide.add(wide.square().square().square().square(), alpha=1 / 16)
