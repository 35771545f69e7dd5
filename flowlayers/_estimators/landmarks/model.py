"""A stored log-ratio: local fits at landmarks, blended, and added up over stages.

    log p/q (x) = Σ_stages Σₘ kₘ(z) (wₘ·z + bₘ |z|² + aₘ) + zᵀ A z + c

Here z is x in standard coordinates, and kₘ is the membership of a stage's landmark m.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import exact
from flowlayers._stats.landmarks import CHUNK, floored_softmax

_TAIL = 6.0  # standard deviations. Beyond, z grows as a logarithm, or a heavy tail rules the sums.


class Coordinates(NamedTuple):
    """Standard coordinates z, in float32 numbers that serve float64 rows with a large offset."""

    origin: Tensor  # (d,), the columns' centre, rounded
    factor: Tensor  # (d,), 1 over their scale; 0 for a constant column
    shift: Tensor  # (d,), what the rounding left of the centre, in that scale
    limit: Tensor  # (d,), in that scale. An entry beyond it is an outlier, and counts as missing.
    axes: Tensor | None = None  # (d, r), the principal axes that very wide rows are reduced to

    def standardise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """z, (n, r), and the derivative of each column before the `axes`, (n, d)."""
        z = (points - self.origin) * self.factor - self.shift
        z = z.masked_fill(z.abs() > self.limit, 0)
        excess = (z.abs() / _TAIL).clamp_min(1)
        z = z / excess * (1 + excess.log())
        if self.axes is not None:
            z = z @ self.axes.to(z.dtype)
        return z, self.factor / excess


class Stages(NamedTuple):
    """S stages of M landmarks each. Both tensors act on `lifted` rows."""

    keys: Tensor  # (S, M, r + 2), for the logits of the memberships
    fits: Tensor  # (S, M, r + 2): w, b and a at each landmark

    def values(self, rows: Tensor) -> Tensor:
        """Their sum at lifted `rows`, (n,)."""
        blended = self.fits.flatten(0, 1).mT @ memberships_of(rows, self.keys).flatten(0, 1)
        return (blended * rows).sum(0)

    def gradients(self, rows: Tensor) -> Tensor:
        """The gradient of their sum in z, (r, n). Both the fits and the memberships vary."""
        memberships = memberships_of(rows, self.keys)
        terms = memberships * (self.fits @ rows)
        terms = terms - memberships * terms.sum(1, keepdim=True)
        slopes = self.fits.flatten(0, 1).mT @ memberships.flatten(0, 1)
        slopes = slopes + self.keys.flatten(0, 1).mT @ terms.flatten(0, 1)
        return slopes[:-2] + 2 * slopes[-2] * rows[:-2]


class LogRatio(NamedTuple):
    """log target/particles and its gradient, at any points (n, d), and differentiable in them."""

    coordinates: Coordinates
    levels: list[Stages]  # one for each number of landmarks; none between like samples
    curvature: Tensor  # (r, r), A
    constant: Tensor  # (), c
    reach: Tensor  # (), the log of the number of rows: no larger log-ratio can be measured

    def log_ratio(self, points: Tensor) -> Tensor:
        """(n,)."""
        parts = []
        with exact(points.device):
            for chunk in points.split(CHUNK):
                z = self.coordinates.standardise(chunk)[0]
                rows = lifted(z)
                total = (z @ self.curvature.to(z.dtype) * z).sum(1) + self.constant
                for stages in self._levels_in(z.dtype):
                    total = total + stages.values(rows)
                parts.append(total)
        return torch.cat(parts)

    def gradient(self, points: Tensor) -> Tensor:
        """(n, d). It needs no autograd, so it also runs in inference mode."""
        parts = []
        with exact(points.device):
            for chunk in points.split(CHUNK):
                z, derivatives = self.coordinates.standardise(chunk)
                rows = lifted(z)
                total = 2 * z @ self.curvature.to(z.dtype)
                for stages in self._levels_in(z.dtype):
                    total = total + stages.gradients(rows).mT
                if self.coordinates.axes is not None:
                    total = total @ self.coordinates.axes.mT.to(z.dtype)
                parts.append(total * derivatives)
        return torch.cat(parts)

    def stored(self) -> dict[str, Any]:
        """As plain dicts and lists of tensors, for a checkpoint."""
        levels = [stages._asdict() for stages in self.levels]
        return self._asdict() | {"coordinates": self.coordinates._asdict(), "levels": levels}

    @staticmethod
    def from_stored(parts: dict[str, Any]) -> "LogRatio":
        """The inverse of `stored`."""
        coordinates = Coordinates(**parts["coordinates"])
        levels = [Stages(**stages) for stages in parts["levels"]]
        return LogRatio(**parts)._replace(coordinates=coordinates, levels=levels)

    def _levels_in(self, dtype: torch.dtype) -> list[Stages]:
        return [Stages(keys.to(dtype), fits.to(dtype)) for keys, fits in self.levels]


def lifted(z: Tensor) -> Tensor:
    """(z, |z|², 1), in which a local fit is linear: (n, r) to (r + 2, n).

    The rows run along the last dimension, so that a CPU's vectors are full even if r or M is small.
    """
    squares = z.square().sum(1)[None]
    return torch.cat([z.mT, squares, torch.ones_like(squares)])


def memberships_of(rows: Tensor, keys: Tensor) -> Tensor:
    """Of lifted `rows`, for `keys` (..., M, r + 2): (..., M, n)."""
    return floored_softmax(keys @ rows, dim=-2)
