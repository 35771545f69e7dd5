"""The sums of `attraction` for rows that belong to every class in part.

The distances and kernels are found once, and the classes are columns of matrix products. No key is
one of the rows, so none is left out. Plain torch serves on every device, a few keys at a time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants
from flowlayers._ops.attraction import RATES, SOFTNESS
from flowlayers._ops.neighbours import square_distances
from flowlayers._ops.tiles import LOG2E, exponentiate, row_slices

_MOST_KEPT = 2**24  # numbers that the first pass leaves for the second


class Members(NamedTuple):
    """Rows, with weights that sum to 1 in each class that they have."""

    points: Tensor  # (batch, n, d)
    weights: Tensor  # (batch, n, classes)


class SoftAttraction:
    """The two passes, for the keys of each side: the target's, and the other generated rows'."""

    def __init__(self, sides: list[Members], rows: Members) -> None:
        self._sides, self._rows = sides, rows
        self._kept: list[tuple[int, Tensor, Tensor, Tensor]] = []

    def shares(self) -> tuple[Tensor, Tensor]:
        """The mass that a unit of each row's weight gets, (batch, rates, 2, n, classes); and for
        each rate and class the keys' mean Σ share², (batch, rates, classes)."""
        weights = self._rows.weights
        batch, n, classes = weights.shape
        mass, concentration = (
            weights.new_zeros(2, batch, 3, n, classes),
            weights.new_zeros(batch, 3, classes),
        )
        keeps = 3 * batch * (n + classes) * sum(s.points.shape[1] for s in self._sides) < _MOST_KEPT
        for side, keys, distances, kernels, totals, strengths in self._tiles():
            mass[side] += kernels.mT @ strengths
            concentration += (_times(kernels.square(), weights.square()) / totals * strengths).sum(
                2
            ) / 2
            if keeps:
                self._kept.append((side, keys, _softened(kernels, distances), strengths))
        return mass.movedim(0, 2), concentration

    def displacement(self, factors: Tensor) -> Tensor:
        """Σ factor · share · direction over the classes, (batch, n, d); `factors` are like mass."""
        x = self._rows.points
        tiles = self._kept or (
            (side, keys, _softened(kernels, distances), strengths)
            for side, keys, distances, kernels, _, strengths in self._tiles()
        )
        field = torch.zeros_like(x)
        for side, keys, softened, strengths in tiles:
            combined = (strengths @ factors[:, :, side].mT).mul_(softened).sum(1)
            field += combined.mT @ keys - combined.sum(1)[..., None] * x
        return field

    def _tiles(self) -> Iterator[tuple[int, Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """A side, some keys, their distances and kernels, the totals, and masses over those."""
        x, weights = self._rows
        steepness = constants([LOG2E * rate for rate in RATES], x).view(3, 1, 1)
        absent = (weights.sum(-1) == 0)[:, None]
        for side, (z, masses) in enumerate(self._sides):
            for span in row_slices(z, x, 1 + weights.shape[-1] / x.shape[1]):
                distances = square_distances(z[:, span], x).sqrt_().masked_fill_(absent, 1e14)
                nearest = distances.amin(-1, keepdim=True)
                # This floor keeps products with small weights clear of denormals.
                kernels = exponentiate((nearest - distances)[:, None] * steepness).clamp_min_(
                    2**-40
                )
                totals = _times(kernels, weights).clamp_min_(1e-18)
                yield side, z[:, span], distances, kernels, totals, masses[:, None, span] / totals


def class_distances(points: Tensor, others: Members) -> Tensor:
    """From each of `points`, (batch, k, d), the mean distance to each class."""
    spans = row_slices(points, others.points)
    tiles = (square_distances(points[:, span], others.points).sqrt_() for span in spans)
    return torch.cat([tile @ others.weights for tile in tiles], 1)


def _times(kernels: Tensor, weights: Tensor) -> Tensor:
    return (kernels.flatten(1, 2) @ weights).unflatten(1, kernels.shape[1:3])


def _softened(kernels: Tensor, distances: Tensor) -> Tensor:
    softness = constants([SOFTNESS / rate for rate in RATES], kernels).view(3, 1, 1)
    return kernels.div_(distances[:, None] + softness)
