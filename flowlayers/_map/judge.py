"""Held-out rows of both batches, which say whether a stage of a map helps."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import pool, shuffled_by
from flowlayers._map.columns import some
from flowlayers._ops.neighbours import distance_factors, nearest

PARTS = 4
_SMALL = 200  # rows
_ENOUGH = 900  # held-out rows of each batch, over all folds
_MOST_HELD, _MOST_KNOWN = 600, 3000  # rows of each batch in a fold
_NEIGHBOURS = 0.015  # of the rows
_WAVES = (0.5, 1.0, 1.5, 2.2, 3.0)  # frequencies that compare single columns, per deviation


def chosen_rows(cloud: Cloud, most: int | None = None, seed: int = 0) -> Tensor:
    """The rows in an order that is as good as random, whatever order they came in; or so many."""
    if most is not None and cloud.points.shape[1] <= most:
        return torch.arange(cloud.points.shape[1], device=cloud.points.device)
    return shuffled_by((cloud.points - cloud.mean())[0].square().sum(1), seed)[:most]


class Fold(NamedTuple):
    """Each is a source and a target."""

    known: tuple[Cloud, Cloud]
    held: tuple[Cloud, Cloud]


def folds_of(source: Cloud, target: Cloud) -> list[Fold]:
    """As many folds as it takes to hold out enough rows. Small batches are cut several ways."""
    fewest, folds = min(cloud.points.shape[1] for cloud in (source, target)), []
    for index in range(min(-(-_ENOUGH * PARTS // fewest), PARTS * (3 if fewest < _SMALL else 1))):
        seed, part = divmod(index, PARTS)
        orders = [chosen_rows(cloud, seed=seed) for cloud in (source, target)]
        held = [torch.arange(len(order), device=order.device) % PARTS == part for order in orders]
        known, unseen = (
            [
                some(c, o[h == out][:most])
                for c, o, h in zip((source, target), orders, held, strict=True)
            ]
            for out, most in ((False, _MOST_KNOWN), (True, _MOST_HELD))
        )
        folds.append(Fold((known[0], known[1]), (unseen[0], unseen[1])))
    return folds


class Score(NamedTuple):
    """How far mapped held-out rows are from the target's."""

    value: float  # 0 on average for one distribution
    terms: Tensor  # each row's part in its noise

    def is_clear(self) -> bool:
        """Whether a difference is left that noise does not explain."""
        return self.value > 2 * float(self.terms.norm())

    def beats(self, other: "Score", errors: float = 0.5) -> bool:
        """Whether it is lower by so many standard errors."""
        return other.value - self.value > 2 * errors * float((other.terms - self.terms).norm())


class Judge:
    """A kernel discrepancy from each fold's held-out target rows.

    Its kernels run from the typical distance down to that between neighbours, and one compares
    each column alone. Each counts in units of its own noise.
    """

    def __init__(self, targets: list[Cloud]) -> None:
        self._targets, rows = targets, targets[0].points[0]
        self._units = Cloud(torch.cat([target.points for target in targets], 1)).units()[0]
        squares = _squares(rows).fill_diagonal_(torch.inf)
        wide = rows.var(0).sum().clamp_min(1e-20)
        narrow = (squares.amin(1).median() / 2).clamp(1e-4 * wide, wide / 6)
        self._rates = [-0.5 / length for length in (wide, (wide * narrow).sqrt(), narrow)]
        self._sizes = [_noise((rate * squares).exp()) for rate in self._rates]
        waves = self._waves(rows)
        self._mean_wave = waves.mean(0)
        waves -= self._mean_wave
        self._wave_size = _noise((waves @ waves.mT).fill_diagonal_(0))

    def __call__(self, sources: Iterable[Cloud]) -> Score:
        """For the mapped held-out source rows of each fold."""
        values, terms = zip(*map(self._compared, sources, self._targets), strict=True)
        value = float(torch.stack(values).mean().nan_to_num(torch.inf))
        return Score(value, torch.cat(terms) / len(terms))

    def _compared(self, source: Cloud, target: Cloud) -> tuple[Tensor, Tensor]:
        rows, n = torch.cat([source.points[0], target.points[0]]), source.points.shape[1]
        masses = torch.cat([-source.masses()[0], target.masses()[0]])
        squares, waves = _squares(rows), self._waves(rows) - self._mean_wave
        kernel = torch.zeros_like(squares)
        for rate, size in zip(self._rates, self._sizes, strict=True):
            kernel.addcdiv_((rate * squares).clamp_min_(-30).exp_(), size)
        if source.labels is not None and target.labels is not None:
            kernel *= _same_class(source.labels[0], target.labels[0])
        kernel.fill_diagonal_(0)
        # No row meets itself, so its own side's other rows make up for its weight.
        own = torch.cat([kernel[s, s] @ masses[s] for s in (slice(n), slice(n, None))])
        witness = kernel @ masses + masses.abs() * own
        witness += (waves @ (masses @ waves) - masses * waves.square().sum(1)) / self._wave_size
        sides = zip(witness.tensor_split([n]), masses.tensor_split([n]), strict=True)
        return masses @ witness, masses * torch.cat([w - m.abs() @ w for w, m in sides])

    def _waves(self, rows: Tensor) -> Tensor:
        angles = (rows / self._units)[..., None] * constants(_WAVES, rows)
        return torch.cat([angles.cos(), angles.sin()], -1).flatten(1)


def neighbours(rows: Tensor) -> Tensor:
    """The nearest few in a hundred, (n, k), of `rows`, (1, n, d)."""
    itself = torch.arange(rows.shape[1], device=rows.device)[None]
    count = min(max(round(_NEIGHBOURS * rows.shape[1]), 5), rows.shape[1] - 1)
    return nearest(rows, rows, count, itself).rows[0]


def kept(before: Tensor, after: Cloud) -> float:
    """The share of the `neighbours` from `before` that still are."""
    return float((before[:, :, None] == neighbours(after.points)[:, None]).any(-1).float().mean())


def mixing(source: Cloud, target: Cloud) -> float:
    """The share of a row's neighbours that are of the other batch, over the even share."""
    both = pool(source, target)
    masses, links = both.masses()[0], neighbours(both.points)
    theirs = torch.arange(len(masses), device=masses.device) >= source.points.shape[1]
    other = (masses[links] * (theirs[links] != theirs[:, None])).sum(1) / masses[links].sum(1)
    return float(2 * masses @ other.nan_to_num(0))


def _squares(rows: Tensor) -> Tensor:
    left, right = distance_factors(rows[None], rows[None])
    return (left[0] @ right[0].mT).clamp_min_(0)


def _noise(kernel: Tensor) -> Tensor:
    return kernel.std().clamp_min(1e-4)


def _same_class(ours: Tensor, theirs: Tensor) -> Tensor:
    if ours.is_floating_point() and theirs.is_floating_point():
        both = torch.cat([ours, theirs])
        return both @ both.mT
    both = torch.cat([t.argmax(-1) if t.is_floating_point() else t for t in (ours, theirs)])
    return both[:, None] == both
