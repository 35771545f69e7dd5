"""Held-out rows of both batches, which say whether a stage of a map helps."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.nn.utils.rnn import pad_sequence

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import scrambled, take
from flowlayers._stats.folds import folds_of, is_better, mean_and_error

FOLDS = 3
_MOST_HELD = 256  # rows of each batch in a fold
_NARROWEST = 64  # The narrowest kernel is at least the widest over this.
_WAVES = (0.5, 1.2, 2.5)  # frequencies that compare single columns, per standard deviation
_CLEAR = 3.0  # standard errors, as `Score` has them, that noise does not explain


class Split(NamedTuple):
    """A sample's folds, in which each group stays whole."""

    known: Tensor  # (FOLDS + 1, n): whether a row is outside each fold. The last has all rows.
    held: Tensor  # (FOLDS, k): rows within each, and −1 for padding

    @staticmethod
    def of(cloud: Cloud) -> "Split":
        """For a sample of at least two rows a fold."""
        groups = (
            None if cloud.groups is None or len(cloud.groups.unique()) < FOLDS else cloud.groups[0]
        )
        folds = folds_of(cloud.points[0], FOLDS, groups=groups)
        inside = folds == torch.arange(FOLDS + 1, device=folds.device)[:, None]
        order = scrambled(torch.arange(len(folds), device=folds.device))
        held = [order[fold[order]][:_MOST_HELD] for fold in inside[:FOLDS]]
        return Split(~inside, pad_sequence(held, batch_first=True, padding_value=-1))

    def known_rows(self, cloud: Cloud) -> Cloud:
        """The sample with no weight on one fold after another, and then whole."""
        weights = normalize(cloud.masses() * self.known, 1)
        return Cloud(cloud.points.expand(len(weights), -1, -1), weights)

    def held_rows(self, points: Tensor) -> Tensor:
        """Each fold's own rows of `points`, (FOLDS + 1, n, d)."""
        return take(points[:FOLDS], self.held.clamp_min(0))

    def held_weights(self, cloud: Cloud) -> Tensor:
        """(FOLDS, k)."""
        return normalize(cloud.masses()[0, self.held] * (self.held >= 0), 1)


class Score(NamedTuple):
    """How far mapped held-out rows are from the target's: the mean of one term for each row.

    It is 0 on average for samples of one distribution. A pair of rows enters two terms, so the true
    standard errors are up to twice those used here.
    """

    terms: Tensor
    weights: Tensor
    groups: Tensor | None

    @property
    def value(self) -> float:
        return float(mean_and_error(*self)[0])

    def is_clear(self) -> bool:
        """Whether a difference is left that noise does not explain."""
        return bool(is_better(self.terms, _CLEAR, self.weights, self.groups))

    def beats(self, other: "Score", errors: float) -> bool:
        """Whether it is lower by so many standard errors, under the same weights."""
        return bool(is_better(other.terms - self.terms, errors, self.weights, self.groups))


class Judge:
    """The maximum mean discrepancy between each fold's mapped rows and its target rows.

    Three Gaussian kernels run from the typical distance down to that between neighbours, and waves
    compare each column alone. Each counts in units of its noise among the target's own rows.

    Args:
        target: each fold's held-out rows, in standard units.
        weights: of the source's held-out rows, (FOLDS, k).
        groups: of the source's and then the target's held-out rows, or None.
    """

    def __init__(self, target: Cloud, weights: Tensor, groups: Tensor | None) -> None:
        self._target = target
        self._weights = weights
        self._groups = None if groups is None else groups.flatten()
        rows = target.points
        squares = torch.cdist(rows[:1], rows[:1]).square()
        wide = rows.var(1).sum(-1).mean()
        wide = wide.where(wide > 0, 1)
        spacing = squares.where(squares > wide / _NARROWEST**2, torch.inf).amin(-1).median()
        narrow = (spacing / 2).clamp_max(wide / 6)
        self._rates = -0.5 / torch.stack([wide, (wide * narrow).sqrt(), narrow])
        noise = self._terms(Cloud(rows[:, ::2]), Cloud(rows[:, 1::2]))
        self._noise = noise.std((0, 1)).clamp_min(torch.finfo(noise.dtype).eps)

    def __call__(self, mapped: Tensor) -> Score:
        """For the held-out source rows of each fold, (FOLDS, k, d)."""
        terms = self._terms(Cloud(mapped, self._weights), self._target) / self._noise
        weights = torch.cat([self._weights, self._target.masses()], 1)
        return Score(terms.sum(-1).flatten(), weights.flatten(), self._groups)

    def _terms(self, source: Cloud, target: Cloud) -> Tensor:
        """(FOLDS, n + m, 4): each row's likeness to the rest of its side, less to the other."""
        rows = torch.cat([source.points, target.points], 1)
        weights = torch.cat([source.masses(), target.masses()], 1)[..., None]
        ours = (torch.arange(rows.shape[1], device=rows.device) < source.points.shape[1])[:, None]
        sides = torch.cat([weights * ours, weights * ~ours], -1)

        lengths = rows.square().sum(-1, keepdim=True)
        squares = torch.baddbmm(lengths, rows, rows.mT, alpha=-2).add_(lengths.mT).clamp_min_(0)
        squares.diagonal(0, 1, 2).zero_()
        # Smaller exponents would give subnormal numbers, which are slow on a CPU.
        sums = [sides.mT @ (squares * rate).clamp_min_(-_NARROWEST).exp_() for rate in self._rates]
        angles = torch.cat([rows * wave for wave in _WAVES], -1)
        waves = torch.cat([angles.cos(), angles.sin()], -1)
        sums.append(sides.mT @ waves @ waves.mT / angles.shape[-1])

        first, second = torch.stack(sums, -1).unbind(1)
        own = (first.where(ours, second) - weights) / (1 - weights)
        return own.nan_to_num(0, 0, 0) - second.where(ours, first)
