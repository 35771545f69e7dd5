"""The sums over all pairs behind `FlowLoss`: each key shares one attraction among the rows near it.

At the rate r, the key z gives the row x, of weight b, the share

    b · exp(−r |z − x|) / Σ b' exp(−r |z − x'|)

of its weight, along (z − x) / (|z − x| + SOFTNESS / r). Lengths are in typical distances.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants
from flowlayers._base.samples import Cloud
from flowlayers._ops.tiles import LOG2E, exponentiate, row_slices

# The widest kernel weighs the modes, and the narrowest shapes them. Each is the last to the fourth.
RATES = (6.0, 24.0, 96.0)
SOFTNESS = 4.0  # Attraction fades within a few kernel widths, where its direction is mostly noise.
UNSEEN = 1e14  # A pair that is left out is further apart than this.
MOST_KEPT = 2**25  # numbers that the first pass leaves for the second, which else finds them again
LEAST_TOTAL = 1e-18  # stands in for the total of a key that sees no row


class Shares(NamedTuple):
    """What the rows get, for each unit of their weight, and what the keys see."""

    mass: Tensor  # (batch, rates, 2, n), from the first keys and from the rest
    concentration: Tensor  # (batch, rates, k) Σ share², which is 1 if one row gets it all
    distance: Tensor  # (batch, k) the weighted mean over the rows that a key sees; else 0


class _Tile(NamedTuple):
    """A run of keys against all rows."""

    span: slice
    distances: Tensor  # (batch, keys, n)
    mean: Tensor  # (batch, keys): `Shares.distance`
    kernels: Tensor  # (batch, rates, keys, n), 1 at each key's nearest row
    totals: Tensor  # (batch, rates, keys): the kernels' weighted sums
    strengths: Tensor  # (batch, rates, keys): the keys' weights over those


class Attraction:
    """The two passes in plain torch, a few keys at a time: the reference.

    Args:
        keys: the rows that attract. Each sees the rows of its label, but none of its group.
        rows: those that are attracted. Without groups, a row's number is its group.
        split: so many first keys are one side, and the rest the other.
    """

    def __init__(self, keys: Cloud, rows: Cloud, split: int = 0) -> None:
        self.keys = keys
        self.rows = rows
        self.split = split
        self._kept: list[tuple[slice, Tensor]] = []

    def distances(self) -> Tensor:
        """`Shares.distance` alone."""
        return _joined([mean for _, _, mean in self._distances(1)], self.keys.masses()[:, :0])

    def shares(self) -> Shares:
        """The first pass."""
        weights = self.rows.masses()
        batch, n = weights.shape
        k = self.keys.points.shape[1]
        mass = weights.new_zeros(batch * 3, 2, n)
        sides = weights.new_zeros(2, k)
        sides[0, : self.split] = 1
        sides[1, self.split :] = 1
        concentrations = []
        means = []
        for tile in self._tiles():
            squares = tile.kernels.square()
            concentrations.append(_weighed(squares, weights.square()) / tile.totals.square())
            strengths = tile.strengths.view(batch * 3, 1, -1) * sides[:, tile.span]
            mass.baddbmm_(strengths, tile.kernels.flatten(0, 1))
            means.append(tile.mean)
            if batch * 3 * k * n <= MOST_KEPT:
                self._kept.append((tile.span, _pulls(tile, spare=squares)))
        no_keys = weights.new_empty(batch, 3, 0)
        return Shares(
            mass.view(batch, 3, 2, n),
            _joined(concentrations, no_keys),
            _joined(means, no_keys[:, 0]),
        )

    def displacement(self, factors: Tensor) -> Tensor:
        """The second: Σ factor · share · direction, (batch, n, d), for `factors` like `mass`."""
        x = self.rows.points
        towards = torch.zeros_like(x)
        total = torch.zeros_like(x[..., 0])
        for span, pulls in self._kept or ((tile.span, _pulls(tile)) for tile in self._tiles()):
            first, rest = pulls.tensor_split([max(self.split - span.start, 0)], 2)
            first.mul_(factors[:, :, :1])
            rest.mul_(factors[:, :, 1:])
            combined = pulls[:, 0].add_(pulls[:, 1]).add_(pulls[:, 2])
            total += combined.sum(1)
            towards.baddbmm_(combined.mT, self.keys.points[:, span])
        return towards.addcmul_(total[..., None], x, value=-1)

    def _tiles(self) -> Iterator[_Tile]:
        steepness = constants([LOG2E * rate for rate in RATES], self.rows.points).view(3, 1, 1)
        for span, distances, mean in self._distances(3):
            nearest = distances.amin(-1, keepdim=True)
            kernels = exponentiate((nearest - distances)[:, None] * steepness)
            totals = _weighed(kernels, self.rows.masses()).clamp_min_(LEAST_TOTAL)
            masses = self.keys.masses()[:, None, span] * (nearest.mT < UNSEEN)
            yield _Tile(span, distances, mean, kernels, totals, masses / totals)

    def _distances(self, copies: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of keys, their distances to the rows, (batch, keys, n), and their means."""
        z = self.keys.points
        x = self.rows.points
        weights = self.rows.masses()
        key_norms = torch.linalg.vector_norm(z, dim=-1).square_()
        row_norms = torch.linalg.vector_norm(x, dim=-1).square_()
        row_norms.masked_fill_(weights == 0, (2 * UNSEEN) ** 2)
        assert self.keys.groups is not None
        for span in row_slices(z, x, copies / 4):
            distances = torch.bmm(z[:, span], x.mT)
            torch.sub(row_norms[:, None], distances, alpha=2, out=distances)
            distances.add_(key_norms[:, span, None]).abs_().sqrt_()
            if self.rows.labels is None and self.rows.groups is None:  # A scatter is the quickest.
                left_out = self.keys.groups[:, span, None]
                seen = weights.sum(-1, keepdim=True) - weights.gather(1, left_out[..., 0])
                mean = _weighed(distances.scatter_(-1, left_out, 0), weights)
                distances.scatter_(-1, left_out, 2 * UNSEEN)
            else:
                visible = visible_pairs(self.keys.rows(span), self.rows)
                seen = _weighed(visible, weights)
                mean = _weighed(distances.mul_(visible), weights)
                distances.add_(visible.sub_(1), alpha=-2 * UNSEEN)
            yield span, distances, mean / seen.clamp_min(1e-30)


def visible_pairs(keys: Cloud, rows: Cloud) -> Tensor:
    """1 where a key sees a row, and else 0: (batch, k, n)."""
    assert keys.groups is not None
    visible = keys.points.new_empty(*keys.groups.shape, rows.points.shape[1])
    if keys.labels is None or rows.labels is None:
        visible.fill_(1)
    else:
        torch.eq(keys.labels[..., None], rows.labels[:, None], out=visible)
    if rows.groups is None:
        return visible.scatter_(-1, keys.groups[..., None], 0)
    return visible.masked_fill_(keys.groups[..., None] == rows.groups[:, None], 0)


def softened(kernels: Tensor, distances: Tensor, spare: Tensor | None = None) -> Tensor:
    """In place, the kernels over |z − x| + SOFTNESS / r. `spare` is memory of their size."""
    softness = constants([SOFTNESS / rate for rate in RATES], kernels).view(3, 1, 1)
    return kernels.div_(torch.add(distances[:, None], softness, out=spare))


def _pulls(tile: _Tile, spare: Tensor | None = None) -> Tensor:
    """Each pair's factor of z − x at each rate. It overwrites the tile's kernels."""
    return softened(tile.kernels.mul_(tile.strengths[..., None]), tile.distances, spare)


def _weighed(tile: Tensor, weights: Tensor) -> Tensor:
    """The weighted sums along the last dimension."""
    return torch.bmm(weights[:, None], tile.flatten(1, -2).mT).view(tile.shape[:-1])


def _joined(parts: list[Tensor], empty: Tensor) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    return torch.cat([empty, *parts], -1)
