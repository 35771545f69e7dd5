"""A score for each row: whether the other sample has more such rows, or fewer.

It starts from a row's distance to its neighbours in the other sample, which finds isolated rows.
Where they tell the sides apart beyond that, the distance within its own sample and its place along
the difference of the means join in, by least squares.
"""

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.subsets import scrambled
from flowlayers._stats.landmarks import CHUNK
from flowlayers._stats.permutation.views import Views

_NEIGHBOURS = 5
_PRODUCTS = 2**33  # of two numbers, in one search. A larger one looks among fewer rows,
_PAIRS = 2**24  # as does one over more pairs,
_FEWEST_KEYS = 512  # but not among fewer than these.
_EVIDENCE = 16.0  # the χ² that the further features must explain


def row_scores(
    ours: Tensor, theirs: Tensor, views: Views, their_spacing: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """For the standardised rows of one class. They are positive where `theirs` has more."""
    n, m = len(ours), len(theirs)
    if their_spacing is None:
        their_spacing = spacing_of(theirs)
    if len(_keys_for(ours, theirs)) == m and len(_keys_for(theirs, ours)) == n:
        across, back = _distances(ours, theirs, both_ways=True)
    else:
        across = _distances(ours, theirs[_keys_for(ours, theirs)])[0]
        back = _distances(theirs, ours[_keys_for(theirs, ours)])[0]
    to_theirs = torch.cat([across, their_spacing])
    to_ours = torch.cat([spacing_of(ours), back])

    # A row draws its own side's mean towards itself, which would give that side away.
    direction = views.whiten @ (views.whiten.mT @ (theirs.mean(0) - ours.mean(0)))
    along = [ours @ direction + views.dimension / n, theirs @ direction - views.dimension / m]
    sides = (torch.arange(n + m, device=ours.device) < n).to(ours.dtype)
    first = _oddness(torch.stack([to_theirs, to_ours, torch.cat(along)], 1), sides)
    second = _oddness(torch.stack([to_ours, to_theirs, torch.cat(along)], 1), 1 - sides)
    return first[n:].median() - first[:n], second[n:] - second[:n].median()


def spacing_of(rows: Tensor) -> Tensor:
    """Each row's distance to its neighbours among the others."""
    keys = _keys_for(rows, rows)
    itself = torch.full_like(rows[:, 0], -1, dtype=torch.long)
    itself[keys] = torch.arange(len(keys), device=rows.device)
    return _distances(rows, rows[keys], itself)[0]


def _keys_for(queries: Tensor, keys: Tensor) -> Tensor:
    """The numbers of the `keys` that a search can afford."""
    count = max(min(_PRODUCTS // queries.numel(), _PAIRS // len(queries)), _FEWEST_KEYS)
    numbers = torch.arange(len(keys), device=keys.device)
    return numbers if len(keys) <= count else scrambled(numbers)[:count]


def _distances(
    queries: Tensor, keys: Tensor, skip: Tensor | None = None, *, both_ways: bool = False
) -> tuple[Tensor, Tensor]:
    """From each query to its nearest keys but `skip`; and on request from each key to the queries."""
    if both_ways and len(queries) < len(keys):
        return _distances(keys, queries, both_ways=True)[::-1]
    count = max(min(_NEIGHBOURS, len(keys) - (skip is not None)), 1)
    key_squares = torch.linalg.vector_norm(keys, dim=1).square()
    forth = []
    back = keys.new_empty(len(keys), 0)
    step = CHUNK * _FEWEST_KEYS // len(keys) + 1
    for start in range(0, len(queries), step):
        rows = queries[start : start + step]
        squares = torch.addmm(key_squares, rows, keys.mT, alpha=-2)
        squares += torch.linalg.vector_norm(rows, dim=1, keepdim=True).square()
        if skip is not None and len(keys) > 1:
            own = skip[start : start + step, None]
            squares.scatter_add_(
                1, own.clamp_min(0), torch.where(own < 0, 0, torch.inf).to(squares)
            )
        forth.append(_smallest(squares, count))
        if both_ways:
            back = _smallest(torch.cat([back, _minima(squares, 0).mT], 1), _NEIGHBOURS)
    return torch.cat(forth).relu().sqrt().mean(1), back.relu().sqrt().mean(1)


def _smallest(squares: Tensor, count: int) -> Tensor:
    minima = _minima(squares, 1)
    return minima.topk(min(count, minima.shape[1]), largest=False, sorted=False).values


def _minima(squares: Tensor, dim: int) -> Tensor:
    """Of 64 interleaved sets along `dim`. The five smallest seldom share one, and this is quick."""
    whole = squares.shape[dim] // 64 * 64
    if not whole:
        return squares
    sets, rest = squares.tensor_split([whole], dim)
    return torch.cat([sets.unflatten(dim, (-1, 64)).amin(dim), rest], dim)


def _oddness(features: Tensor, is_own: Tensor) -> Tensor:
    """The first of the `features`, (n, 3), or their regression for `is_own`; in its units of spread."""
    features = features - features.mean(0)
    features = (features / features.std(0)).nan_to_num(0, 0, 0)
    gram = features.mT @ features / len(features)
    pulls = features.mT @ (is_own - is_own.mean()) / (len(features) * is_own.std())
    weights = linalg.solve_positive(gram + 1e-3 * torch.eye(3).to(gram), pulls[:, None])[:, 0]
    explained = weights @ pulls
    if len(features) * (explained - pulls[0].relu().square()) > _EVIDENCE:
        return features @ weights / explained.sqrt()
    return features[:, 0]
