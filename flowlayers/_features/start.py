"""First guesses at the directions in which two samples differ. No fold's has seen its rows."""

from collections.abc import Iterable
from functools import reduce
from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from flowlayers._base import linalg
from flowlayers._base.devices import noise_like
from flowlayers._features.hermite import hermite_products
from flowlayers._features.logistic import logistic_directions
from flowlayers._features.pool import FOLDS, Pool

_AXES_PER_ROOT = 2.0  # n rows show no third or fourth moments in more than so many times √n axes.
_FREQUENCY = 2.0  # of a wave along a white direction
_BEST_COLUMNS, _STARTS, _ASCENTS = 4, 60, 20
_CELLS = 2048  # of all random starts. In many columns none would come near a direction.


def candidate_bases(pool: Pool, variances: Tensor, columns: Tensor, size: int) -> list[Tensor]:
    """Orthonormal bases (FOLDS, r, size) for whitened rows, the simplest explanation first.

    The first starts with the direction of a logistic regression. Three hold the leading
    eigenvectors of the difference in moments up to order 2, 3 and 4. One starts with the
    direction that `_pursued` finds from the `columns`, (r, d). The others keep the first direction
    of one of those three, and search again around it.
    """
    width, known = pool.points.shape[1], pool.known()
    # Rows longer than √r are pulled back to that length, or heavy tails decide the high moments.
    tamed = pool.points / pool.points.square().mean(1, keepdim=True).sqrt().clamp_min(1)
    few = min(max(int(_AXES_PER_ROOT * len(tamed) ** 0.5), size), width)
    members = [pool.class_of() == i for i in range(len(pool.means))]
    classes = [(tamed[rows], known[:, rows]) for rows in members]
    leading = [(rows[:, :few], masses) for rows, masses in classes]

    bases = [_search_around(classes, logistic_directions(pool, variances), size)]
    if width > 1:
        bases.append(eigenvectors(_total(_low_products(*c) for c in classes))[..., :size])
        high = _total(
            _high_products(tamed[r, :few], pool.masses[r], pool.folds[r]) for r in members
        )
        bases += [*eigenvectors(high)[..., :size].unbind(1)]
    if size > 1:
        firsts = [basis[:, :few, 0] for basis in bases[1:]]
        bases += [_search_around(leading, first, size) for first in firsts]
    if width > 1:
        bases.append(_search_around(classes, _pursued(pool, known, columns), size))
    return [pad(basis, (0, 0, 0, width - basis.shape[1])) for basis in bases]


def eigenvectors(matrix: Tensor) -> Tensor:
    """The eigenvectors of a symmetric matrix, as columns, largest eigenvalue first."""
    return linalg.eigh(matrix)[1].flip(-1)


def _total(parts: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, parts)


def _low_products(rows: Tensor, masses: Tensor, first: Tensor | None = None) -> Tensor:
    """m mᵀ + C² / 2 for the differences m and C in the first two moments, for each fold's `masses`.

    With a `first` direction z, they are those across it, and also weighted by z and by z² − 1.
    """
    products = rows.new_zeros(FOLDS, rows.shape[1], rows.shape[1])
    for fold, total in enumerate(products):
        kept = masses[fold] != 0
        rest, weights, identity = (
            rows[kept],
            masses[fold, kept][None],
            torch.eye(len(total)).to(rows),
        )
        if first is not None:
            z = rest @ first[fold, :, 0]
            rest, identity = (
                rest - z.outer(first[fold, :, 0]),
                identity - first[fold] @ first[fold].mT,
            )
            weights = weights * torch.stack([torch.ones_like(z), z, (z * z - 1) / 2**0.5])
        for part in weights:
            mean, second = part @ rest, (part[:, None] * rest).mT @ rest - part.sum() * identity
            total += torch.addmm(mean.outer(mean), second, second, alpha=0.5)
    return products / masses.abs().sum(1).clamp_min(1e-30)[:, None, None]


def _high_products(rows: Tensor, masses: Tensor, folds: Tensor) -> Tensor:
    """`hermite_products` without each fold, (FOLDS, 2, r, r), from one pass over the pairs."""
    parts = [(rows[folds == fold], masses[folds == fold]) for fold in range(FOLDS)]
    products = rows.new_zeros(FOLDS, 2, rows.shape[1], rows.shape[1])
    for i, j in combinations_with_replacement(range(FOLDS), 2):
        if len(parts[i][0]) and len(parts[j][0]):
            others = [fold for fold in range(FOLDS) if fold not in (i, j)]
            products[others] += (1 + (i != j)) * hermite_products(*parts[i], *parts[j])
    return products / masses.abs().sum()


def _pursued(pool: Pool, known: Tensor, columns: Tensor) -> Tensor:
    """The direction along which a wave tells the samples apart best, (FOLDS, r).

    Modes need not change any low moment. Gradient ascents start from random directions, and from
    the columns that do best.
    """
    rows, masses = pool.points, known[..., None]

    def differences(angles: Tensor) -> tuple[Tensor, Tensor]:
        waves = angles.cos(), angles.sin()
        real, imaginary = (masses.mT @ wave for wave in waves)
        return real.square() + imaginary.square(), waves[0] * imaginary - waves[1] * real

    columns = normalize(columns, dim=0)
    sizes = _total(
        (known @ wave(_FREQUENCY * rows @ columns)).square() for wave in (torch.cos, torch.sin)
    )
    best = columns.mT[sizes.topk(min(_BEST_COLUMNS, sizes.shape[1])).indices].mT
    random = noise_like(rows.new_empty(len(columns), min(_STARTS, _CELLS // len(columns))), 0)
    turns = normalize(torch.cat([best, random.expand(FOLDS, -1, -1)], -1), dim=1)
    for step in range(_ASCENTS):
        sizes, slopes = differences(rows @ (_FREQUENCY * turns))
        if step in (_ASCENTS // 2, 3 * _ASCENTS // 4):  # The worse three quarters drop out.
            kept = sizes.topk(-(-sizes.shape[-1] // 4)).indices
            turns, slopes = (t.take_along_dim(kept, -1) for t in (turns, slopes))
        gradient = rows.mT @ (masses * slopes)
        across = gradient - turns * (turns * gradient).sum(1, keepdim=True)
        turns = normalize(turns + 0.6 * (1 - step / _ASCENTS) * normalize(across, dim=1), dim=1)
    return turns.take_along_dim(differences(rows @ (_FREQUENCY * turns))[0].argmax(-1, True), -1)[
        ..., 0
    ]


def _search_around(classes: list[tuple[Tensor, Tensor]], first: Tensor, size: int) -> Tensor:
    """Keep each fold's `first` direction, z, and add those in which the samples differ given z.

    This looks at the means and covariances weighted by 1, z and z² − 1: a few slices of the
    third and fourth moments, which hold far less noise than the whole tensors.
    """
    first = normalize(first + 1e-20, dim=-1, eps=1e-30)[..., None]
    if size == 1:
        return first
    others = eigenvectors(sum(_low_products(*c, first) for c in classes) - first @ first.mT)
    return torch.cat([first, others[..., : size - 1]], -1)
