"""The sums over all pairs behind `FlowLoss`: each key shares one attraction among the rows near it.

At the rate r, the key z gives the row x, of weight b, the share

    b · exp(−r |z − x|) / Σ b' exp(−r |z − x'|)

of its mass, along (z − x) / (|z − x| + SOFTNESS / r). Lengths are in typical distances.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants
from flowlayers._ops.matmul import inner_products
from flowlayers._ops.tiles import LOG2E, exponentiate, row_slices

# The widest kernel weighs the modes, and the narrowest shapes them. Each is the last to the fourth.
RATES = (6.0, 24.0, 96.0)
SOFTNESS = 4.0  # Attraction fades within a few kernel widths, where its direction is mostly noise.
UNSEEN = 1e14  # A pair that is left out is further apart than this.
_MOST_KEPT = 2**25  # numbers that the first pass leaves for the second, which else finds them again


class Keys(NamedTuple):
    """The rows that attract."""

    points: Tensor  # (batch, k, d)
    masses: Tensor  # (batch, k)
    skip: Tensor  # (batch, k): the row that each key does not see
    labels: Tensor | None = None  # (batch, k): each key sees only the rows with its label

    def some(self, index: slice | Tensor) -> "Keys":
        """Some of the keys."""
        return Keys(*(t if t is None else t[:, index] for t in self))  # type: ignore[arg-type]


class Attracted(NamedTuple):
    """The rows that are attracted."""

    points: Tensor  # (batch, n, d)
    weights: Tensor  # (batch, n), 0 for padding
    labels: Tensor | None = None  # (batch, n)


class Shares(NamedTuple):
    """What the rows get, for each unit of their weight, and what the keys see."""

    mass: Tensor  # (batch, rates, 2, n), from the first keys and from the rest
    concentration: Tensor  # (batch, rates, k) Σ share², which is 1 if one row gets it all
    distance: Tensor  # (batch, k) the weighted mean over the rows that a key sees; else 0


class Attraction:
    """The two passes in plain torch, a few keys at a time: the reference.

    Args:
        split: so many first keys are one side, and the rest the other.
    """

    def __init__(self, keys: Keys, rows: Attracted, split: int = 0) -> None:
        self.keys, self.rows, self.split = keys, rows, split
        self._kept: list[tuple[slice, Tensor]] = []

    def distances(self) -> Tensor:
        """`Shares.distance` alone."""
        return _joined([mean for _, _, mean in self._distances(1)], self.keys.masses)

    def shares(self) -> Shares:
        """The first pass."""
        (batch, n), k = self.rows.weights.shape, self.keys.masses.shape[1]
        mass, squares = self.rows.weights.new_zeros(batch * 3, 2, n), self.rows.weights.square()
        sides = self.keys.masses.new_zeros(2, k)
        sides[0, : self.split], sides[1, self.split :] = 1, 1
        concentrations, means = [], []
        for span, distances, mean, kernels, totals, strengths in self._kernels():
            spare = kernels.square()
            concentrations.append(_weighed(spare, squares) / totals.square())
            mass.baddbmm_(strengths.view(batch * 3, 1, -1) * sides[:, span], kernels.flatten(0, 1))
            means.append(mean)
            if batch * 3 * k * n <= _MOST_KEPT:
                self._kept.append((span, self._softened(kernels, strengths, distances, spare)))
        nothing = self.keys.masses[:, None].expand(-1, 3, -1)
        return Shares(
            mass.view(batch, 3, 2, n),
            _joined(concentrations, nothing),
            _joined(means, self.keys.masses),
        )

    def displacement(self, factors: Tensor) -> Tensor:
        """The second: Σ factor · share · direction, (batch, n, d), for `factors` like `mass`."""
        z, x = self.keys.points, self.rows.points
        tiles = self._kept or (
            (span, self._softened(kernels, strengths, distances, None))
            for span, distances, _, kernels, _, strengths in self._kernels()
        )
        towards, total = None, torch.zeros_like(x[..., 0])
        for span, tile in tiles:
            first, rest = tile.tensor_split([max(self.split - span.start, 0)], 2)
            first.mul_(factors[:, :, :1]), rest.mul_(factors[:, :, 1:])
            combined = tile[:, 0].add_(tile[:, 1]).add_(tile[:, 2])
            total += combined.sum(1)
            part = inner_products(combined.mT, z[:, span].mT)
            towards = part if towards is None else towards.add_(part)
        return 0 * x if towards is None else towards.addcmul_(total[..., None], x, value=-1)

    def _softened(
        self, kernels: Tensor, strengths: Tensor, distances: Tensor, spare: Tensor | None
    ) -> Tensor:
        softness = constants([SOFTNESS / rate for rate in RATES], kernels).view(3, 1, 1)
        return kernels.mul_(strengths[..., None]).div_(
            torch.add(distances[:, None], softness, out=spare)
        )

    def _kernels(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """`_distances`; the kernels, (batch, rates, keys, n); their totals; masses over those."""
        steepness = constants([LOG2E * rate for rate in RATES], self.rows.points).view(3, 1, 1)
        for span, distances, mean in self._distances(3):
            nearest = distances.amin(-1, keepdim=True)
            kernels = exponentiate((nearest - distances)[:, None] * steepness)
            totals = _weighed(kernels, self.rows.weights).clamp_min_(1e-18)
            masses = self.keys.masses[:, None, span] * (nearest.mT < UNSEEN)
            yield span, distances, mean, kernels, totals, masses / totals

    def _distances(self, copies: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of keys, their distances to the rows, (batch, keys, n), and their means."""
        (z, _, skip, labels), (x, weights, theirs) = self.keys, self.rows
        ours, own = (torch.linalg.vector_norm(t, dim=-1).square_() for t in (z, x))
        own.masked_fill_(weights == 0, (2 * UNSEEN) ** 2)
        for span in row_slices(z, x, copies / 4):
            distances = inner_products(z[:, span], x)
            torch.sub(own[:, None], distances, alpha=2, out=distances).add_(ours[:, span, None])
            left_out = skip[:, span, None]
            distances.abs_().sqrt_().scatter_(-1, left_out, 0)
            if labels is None or theirs is None:
                seen = weights.sum(-1, keepdim=True) - weights.gather(1, skip[:, span])
                mean = _weighed(distances, weights)
            else:
                met = (
                    (labels[:, span, None] == theirs[:, None]).to(x.dtype).scatter_(-1, left_out, 0)
                )
                seen, mean = _weighed(met, weights), _weighed(distances.mul_(met), weights)
                distances.add_(met.sub_(1), alpha=-2 * UNSEEN)
            yield span, distances.scatter_(-1, left_out, 2 * UNSEEN), mean / seen.clamp_min(1e-30)


def _weighed(tile: Tensor, weights: Tensor) -> Tensor:
    """The weighted sums along the last dimension."""
    return torch.bmm(weights[:, None], tile.flatten(1, -2).mT).view(tile.shape[:-1])


def _joined(parts: list[Tensor], empty: Tensor) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1) if parts else empty
