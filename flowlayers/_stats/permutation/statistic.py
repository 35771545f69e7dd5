"""One p-value from several views, each of which is a Gram matrix G between units.

With F the units' centred features, a view's statistic is |Σ F|² over the chosen units, less the
units' own squares. Each is made a normal score, and a soft maximum fuses them, after Biggs, Schrab
and Gretton (2023).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._stats.permutation.units import Units

_PILOT = 256  # further permutations, which show each view's mean, variance and skewness
_SHARPNESS = 2.0  # of the soft maximum. At 1, views that see nothing dilute one that does.
_TIE = 1e-3  # Permutations that tie in exact arithmetic must count as ties.
_SKEWNESS = (0.05, 8**0.5)  # from nearly normal to that of one squared normal


class Verdict(NamedTuple):
    """Of one test."""

    p_value: float
    strength: float  # the fused statistic, in standard deviations of the permuted ones


def verdict_of(grams: Tensor, units: Units, permutations: int, seed: int) -> Verdict:
    """For `grams`, (views, U, U). Memory does not grow with the `permutations`."""
    statistic = _Statistic(grams, units)
    generator = torch.Generator().manual_seed(seed)
    pilot = torch.cat([statistic(chosen) for chosen in units.permuted(_PILOT, generator)], 1)
    mean = pilot.mean(1, keepdim=True)
    std = pilot.std(1, keepdim=True).maximum(statistic.rounding)
    skewness = (((pilot - mean) / std) ** 3).mean(1, keepdim=True).clamp(*_SKEWNESS)

    def fused(values: Tensor) -> Tensor:
        # Wilson and Hilferty's cube root makes a χ² of that skewness normal.
        roots = (1 + skewness * (values - mean) / std / 2).clamp_min(0) ** (1 / 3)
        return (_SHARPNESS * (6 * (roots - 1) / skewness + skewness / 6)).logsumexp(0)

    observed = fused(statistic(units.chosen[:, None]))[0]
    exceeding = 1
    for chosen in units.permuted(permutations, generator):
        exceeding += int((fused(statistic(chosen)) >= observed - _TIE).sum())
    null = fused(pilot)
    strength = (observed - null.mean()) / null.std().clamp_min(_TIE)
    return Verdict(exceeding / (permutations + 1), float(strength))


class _Statistic:
    """From the chosen units, (U, k), to each view's statistic, (views, k).

    Sources of several rows may differ in variance between the sides. Each permutation's statistic
    is then divided by its own standard error, which keeps the level (Chung and Romano, 2013).
    """

    def __init__(self, grams: Tensor, units: Units) -> None:
        tiny = torch.finfo(grams.dtype).tiny
        self._grams = grams / grams.abs().amax((1, 2), keepdim=True).clamp_min(tiny)
        self._proportions = units.proportions.to(grams)[:, None]
        self._halves = units.paired.to(grams)[:, None] / 2
        self._own = self._grams.diagonal(0, 1, 2)
        self._squares = None
        if (units.weights < 1).any():
            self._squares = self._grams.square()
            self._squares.diagonal(0, 1, 2).zero_()
        self.rounding = grams.new_tensor(torch.finfo(grams.dtype).eps * len(units.chosen) * 8)

    def __call__(self, chosen: Tensor) -> Tensor:
        chosen = chosen.to(self._grams)
        signs = chosen - self._halves
        squares = (chosen - self._proportions).square()
        values = (signs * (self._grams @ signs)).sum(1) - self._own @ squares
        if self._squares is None:
            return values
        return values / (squares * (self._squares @ squares)).sum(1).sqrt().maximum(self.rounding)
