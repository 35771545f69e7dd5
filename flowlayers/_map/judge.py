"""Held-out rows of both batches, which say whether a stage of a map helps."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import pool, shuffled_by
from flowlayers._estimators.two_sample import linear_agreement, local_agreement
from flowlayers._map.columns import some
from flowlayers._ops.neighbours import nearest_others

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

    def is_below(self, value: float) -> bool:
        """Whether it is so by a standard error."""
        return self.value + float(self.terms.norm()) < value

    def beats(self, other: "Score", errors: float = 0.5) -> bool:
        """Whether it is lower by so many standard errors."""
        return other.value - self.value > 2 * errors * float((other.terms - self.terms).norm())


class Judge:
    """The two-sample statistic between mapped rows and each fold's held-out target rows.

    Its kernels run from the typical distance down to that between neighbours, and waves compare
    each column alone. Each counts in units of its noise at the first rows that are judged.
    """

    def __init__(self, targets: list[Cloud]) -> None:
        self._targets, rows = [_with_classes(target) for target in targets], targets[0].points
        self._units = Cloud(torch.cat([target.points for target in targets], 1)).units()
        wide = rows.var(1).sum().clamp_min(1e-20).sqrt()
        spacing = nearest_others(rows, 1).distances.median()
        narrow = (spacing / 2**0.5).clamp(wide / 100, wide / 6**0.5)
        self._bandwidths = torch.stack([wide, (wide * narrow).sqrt(), narrow])[None]
        self._errors: Tensor | None = None

    def __call__(self, sources: Iterable[Cloud]) -> Score:
        """For the mapped held-out source rows of each fold."""
        values, terms = zip(*map(self._compared, sources, self._targets), strict=True)
        value = float(torch.stack(values).mean().nan_to_num(torch.inf))
        return Score(value, torch.cat(terms) / len(terms))

    def _compared(self, source: Cloud, target: Cloud) -> tuple[Tensor, Tensor]:
        local = local_agreement(_with_classes(source), target, self._bandwidths, _MOST_HELD)
        masses = torch.cat([source.masses(), -target.masses()], 1)[..., None] / 2
        rows = torch.cat([source.points, target.points], 1) / self._units
        angles = (rows[..., None] * constants(_WAVES, rows)).flatten(2)
        waves = linear_agreement(torch.cat([angles.cos(), angles.sin()], -1), masses)
        if self._errors is None:
            self._errors = torch.cat([local.error[0], waves.error.norm(dim=1)]).clamp_min(1e-12)
        views = torch.cat([local.terms[0], waves.terms[0].sum(1, keepdim=True)], 1)
        terms = (views / self._errors).sum(1)
        n, shares = source.points.shape[1], 2 * masses.abs().flatten()
        sides = zip(terms.tensor_split([n]), shares.tensor_split([n]), strict=True)
        return terms.sum(), torch.cat([part - share * part.sum() for part, share in sides])


def neighbours(rows: Tensor) -> Tensor:
    """The nearest few in a hundred, (n, k), of `rows`, (1, n, d)."""
    return nearest_others(rows, max(round(_NEIGHBOURS * rows.shape[1]), 5)).rows[0]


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


def _with_classes(cloud: Cloud) -> Cloud:
    soft = cloud.labels is not None and cloud.labels.is_floating_point()
    return cloud._replace(labels=cloud.labels.argmax(-1)) if soft else cloud  # type: ignore[union-attr]
