"""Near-copies: rows much closer to each other than chance allows, as edits of one text are.

A row's near-copy gives its side away, so the two must be held out together.
"""

import torch
from torch import Tensor

from flowlayers._base.copies import first_copies, merged
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take
from flowlayers._ops.neighbours import nearest

_NEIGHBOURS = 32  # A larger family is a mode.
_CHANCE = 0.25  # The share of the pairs found that may be near by chance: a false discovery rate.
_LONGEST_CHAIN = 8  # of near-copies that is followed
_HALVINGS = 8  # of the chance, to part a family that is too large


def families_of(points: Tensor, chance: float = _CHANCE, largest: int | None = None) -> Tensor:
    """For each row, (n, d), the first row of the family of copies and near-copies that it is in.

    Chance pairs can chain many families together. One above the `largest` size keeps only its
    surer pairs, and if that does not part it, its rows stand alone.
    """
    first = first_copies(cloud := Cloud(points[None]))
    rows = torch.arange(len(points), device=points.device)
    neighbours = _neighbours(merged(cloud, first), rows[None])

    def chained(chance: float) -> Tensor:
        links = _near_copies(rows[None], *neighbours, chance)[0]
        links, family = links.where((first[0] == rows)[:, None], first[0][:, None]), rows
        for _ in range(_LONGEST_CHAIN):
            family = family.minimum(family[links].amin(1))
            told = family[:, None].expand_as(links).flatten()
            family = family.scatter_reduce(0, links.flatten(), told, "amin")
        return family

    family = chained(chance)
    if largest is None:
        return family
    for _ in range(_HALVINGS):
        if not (large := family.bincount()[family] > largest).any():
            break
        chance /= 2
        family = family.where(~large, chained(chance))
    return family.where(family.bincount()[family] <= largest, rows)


def without_near_copies(cloud: Cloud, probes: Cloud, rows: Tensor) -> tuple[Cloud, Cloud]:
    """The sample and its `probes`, once each probe has taken the weight of its near-copies."""
    links, n = _near_copies(rows, *_neighbours(cloud, rows), _CHANCE), cloud.points.shape[1]
    places = torch.arange(n, device=rows.device).expand(len(rows), n)
    # Of two probes the earlier takes the later, and any probe takes a row that is none.
    order = (places + n).scatter(1, rows, rows)
    claims = rows[..., None].expand_as(links).where(probes.masses()[..., None] > 0, 2 * n)
    owners = order.scatter_reduce(1, links.flatten(1), claims.flatten(1), "amin") % n
    stays = owners == places
    cloud = merged(cloud, owners).reweighed(stays)
    return cloud, probes.reweighed(stays.gather(1, rows))


@torch.no_grad()
def _neighbours(cloud: Cloud, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The neighbours of `rows`, (batch, k, ·), and how many rows chance would put as near as each.

    The number of rows within a distance grows as a power of it, which the further neighbours show.
    """
    count = min(_NEIGHBOURS, cloud.points.shape[1] // 4)
    if count < 4:
        return rows[..., None], torch.ones_like(rows[..., None], dtype=cloud.points.dtype)
    absent = None if cloud.weights is None else cloud.weights == 0
    distances, others = nearest(take(cloud.points, rows), cloud.points, count, rows, absent)
    logs = (distances / distances[..., -1:]).log()
    growth = -logs[..., count // 2 - 1].where(cloud.masses().gather(1, rows) > 0, torch.nan)
    growth = growth.sort().values.gather(1, (growth.isfinite().sum(1, keepdim=True) // 2))
    enough = (cloud.masses() > 0).sum(1)[:, None, None] >= 4 * count
    return others, (count * 2 ** (logs / growth[..., None])).where(enough, torch.inf)


def _near_copies(rows: Tensor, others: Tensor, expected: Tensor, chance: float) -> Tensor:
    """Those of `_neighbours` that are too near for chance, filled up with the row itself."""
    ordered = expected.nan_to_num(torch.inf, torch.inf).flatten(1).sort().values
    found = torch.arange(ordered.shape[1], device=rows.device)
    rare = (ordered * rows.shape[1] < chance * found) & (ordered < 1)  # Benjamini and Hochberg
    limit = ordered.where(rare, 0).amax(1)[:, None, None]
    return others.where(expected <= limit, rows[..., None])
