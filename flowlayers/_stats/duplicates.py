"""Groups: rows from one source, which must be left out, held out and counted together.

Given `groups` are taken as they are. Without them, duplicates and near-duplicates are found. A
group is named by its first row, so `equal_rows.merged(cloud, groups)` keeps one row of each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import noise_like, on_host, readable
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers, take
from flowlayers._ops.neighbours import nearest_others
from flowlayers._stats.equal_rows import first_with_id
from flowlayers._stats.point_masses import point_masses

_LINKS = 8  # nearest rows that a row may be linked to. They connect a group of any size.
_ROUNDS = 5  # of joining linked rows. Each doubles the length of chain that is followed.
_ALL_PAIRS = 4096  # rows. A larger sample is searched within the leaves of random trees.
_LEAF = 256  # rows at most
_TREES = 8  # at most. The search ends sooner, at a tree that links few new rows:
_FEW_NEW = 0.002  # this proportion of all rows
_PILOT = 1024  # rows that show whether the data are discrete
_DISCRETE = 0.1  # chance copies expected of a row, from which on equal rows are no duplicates


class Search(NamedTuple):
    """How to look for near-duplicates."""

    # A group has fewer rows than this, or half as many if most rows are in groups.
    # Anything larger is a mode.
    neighbours: int = 32
    # The proportion of the linked rows that may be near by chance: a false discovery rate.
    false_rate: float = 0.05


NEAR = Search()
HELD_OUT = Search(false_rate=0.25)  # where a missed pair does harm, and a false one does not


def find_groups(cloud: Cloud, search: Search | None = NEAR, largest: int | None = None) -> Tensor:
    """For each row, the first row of its group, (batch, n). Padding stands alone.

    Equal rows are one group, unless they are a point mass or the data are discrete. So are rows
    that are far nearer to each other than chance allows, where distances are Euclidean: scale the
    columns and tame the outliers first. The time is about linear in n. Shapes are fixed, and up to
    a few thousand rows nothing syncs the host.

    Args:
        search: None finds only exact duplicates.
        largest: the rows of a found group that is larger stand alone.

    Example:
        >>> rows = torch.randn(1, 100, 8, generator=torch.Generator().manual_seed(0))
        >>> rows[0, 3] = rows[0, 1] + 0.01
        >>> find_groups(Cloud(rows))[0, :5]
        tensor([0, 1, 2, 1, 4])
    """
    if cloud.groups is not None:
        return _given_groups(cloud)
    groups = _found_groups(cloud, search)
    if largest is None:
        return groups
    return groups.where(group_sums(groups) <= largest, row_numbers(groups))


def find_groups_of_both(
    first: Cloud, second: Cloud, search: Search | None = NEAR
) -> tuple[Tensor, Tensor]:
    """`find_groups` within each of two samples, where the other one tells modes from duplicates.

    A value or a tight cluster that both samples have would turn up again in a fresh sample. It is
    part of the distribution, so its rows stand alone.
    """
    given = [cloud.groups is not None for cloud in (first, second)]
    if all(given):
        return _given_groups(first), _given_groups(second)
    n = first.points.shape[1]
    groups = _found_groups(_joined(first, second), search)
    rows = row_numbers(groups)
    shared = (groups < n) & (group_sums(groups, rows >= n) > 0)
    groups = groups.where(~shared, rows)
    ours = _given_groups(first) if given[0] else groups[:, :n]
    theirs = _given_groups(second) if given[1] else groups[:, n:] - n
    return ours, theirs


def group_sums(groups: Tensor, counts: Tensor | None = None) -> Tensor:
    """For each row, the sum of the integer `counts` over its group, or else the group's size."""
    counts = torch.ones_like(groups) if counts is None else counts.long()
    return torch.zeros_like(groups).scatter_add(1, groups, counts).gather(1, groups)


def connected(links: Tensor) -> Tensor:
    """For each row the first row that it is connected to, by `links`, (batch, n, k), to rows."""
    groups = row_numbers(links)
    ends = links.flatten(1)
    for _ in range(_ROUNDS):
        before = groups
        groups = groups.minimum(groups.gather(1, ends).view_as(links).amin(-1))
        groups = groups.scatter_reduce(1, before, groups, "amin")
        offers = groups[..., None].expand_as(links).flatten(1)
        groups = groups.scatter_reduce(1, ends, offers, "amin")
        groups = groups.gather(1, groups)
        if on_host(links) and torch.equal(groups, before):
            break
    return first_with_id(groups)


def _given_groups(cloud: Cloud) -> Tensor:
    assert cloud.groups is not None
    groups = first_with_id(cloud.groups)
    if cloud.weights is None:
        return groups
    return first_with_id(groups.where(cloud.weights > 0, -1 - row_numbers(groups)))


def _joined(first: Cloud, second: Cloud) -> Cloud:
    both = Cloud(torch.cat([first.points, second.points], 1))
    if first.weights is not None or second.weights is not None:
        proportion = first.points.shape[1] / both.points.shape[1]
        weights = [proportion * first.masses(), (1 - proportion) * second.masses()]
        both = both._replace(weights=torch.cat(weights, 1))
    if first.labels is not None and second.labels is not None:
        both = both._replace(labels=torch.cat([first.labels, second.labels], 1))
    return both


@torch.no_grad()
def _found_groups(cloud: Cloud, search: Search | None) -> Tensor:
    points = cloud.points.detach()
    rows = row_numbers(points)
    masses = point_masses(cloud)
    distinct = masses.weights > 0
    groups = masses.first
    by_chance = masses.found & (group_sums(groups) > 1)
    if not (on_host(points) and torch.equal(groups, rows)):
        by_chance = by_chance | (_is_discrete(points, distinct) & (group_sums(groups) > 1))
    if search is not None:
        groups = _near_groups(cloud, distinct & ~by_chance, search).gather(1, groups)
    return groups.where(~by_chance, rows)


def _is_discrete(points: Tensor, distinct: Tensor) -> Tensor:
    """Whether rows could be equal by chance, if the columns were independent: (batch, 1).

    Two entries of a column agree as often as those of distinct rows do, and at least as often as
    its smallest step over its range implies.
    """
    order = (~distinct).to(torch.uint8).argsort(dim=1, stable=True)[:, :_PILOT]
    present = distinct.gather(1, order)[..., None]
    columns = take(points, order).where(present, torch.inf).mT.contiguous().sort().values
    present = present.mT
    size = present.sum(-1)
    equals = torch.searchsorted(columns, columns, right=True) - torch.searchsorted(columns, columns)
    agreement = ((equals - 1) * present).sum(-1) / (size * (size - 1)).clamp_min(1)

    steps = (columns.roll(-1, -1) - columns).nan_to_num(torch.inf, torch.inf)
    smallest_step = steps.where(steps > 0, torch.inf).amin(-1)
    extent = columns.where(present, -torch.inf).amax(-1) - columns[..., 0]
    chances = agreement.maximum(smallest_step / extent).clamp_max(1)
    log_copies = chances.log().sum(-1, keepdim=True) + distinct.sum(1, keepdim=True).log()
    return log_copies >= math.log(_DISCRETE)


def _near_groups(cloud: Cloud, present: Tensor, search: Search) -> Tensor:
    """Groups of near-duplicates among the `present` rows, which all differ."""
    points = cloud.points.detach()
    rows = row_numbers(points)
    if points.shape[1] <= _ALL_PAIRS or not readable(points):
        others, expected = _neighbours(points, present, search.neighbours)
        doubts = expected / _chance_limit(expected, search.false_rate)
    else:
        others, doubts = _links_in_trees(points, present, search)
    if cloud.labels is not None and not cloud.labels.is_floating_point():
        labels = cloud.labels.gather(1, others.flatten(1)).view_as(others)
        doubts = doubts.where(labels == cloud.labels[..., None], torch.inf)
    # Chance links can chain many groups together. Such a chain keeps only its surer links.
    groups = rows
    settled = torch.zeros_like(present)
    for strictness in (1, 8, 64):
        joined = connected(others.where(strictness * doubts <= 1, rows[..., None]))
        small = ~settled & (group_sums(joined) < search.neighbours)
        groups = joined.where(small, groups)
        settled = settled | small
        if on_host(points) and settled.all():
            break
    return groups


def _neighbours(points: Tensor, present: Tensor, neighbours: int) -> tuple[Tensor, Tensor]:
    """Each row's nearest rows, (batch, n, ·), and how many rows chance would put as near as each.

    The number of rows within a distance r grows as rᵐ, and the further neighbours show m.
    """
    count = min(neighbours, points.shape[1] // 4)
    if count < 4:
        return row_numbers(points)[..., None], torch.full_like(points[..., :1], torch.inf)
    distances, others = nearest_others(points, count, ~present)
    lengths = (points - points.mean(1, keepdim=True)).norm(dim=-1, keepdim=True)
    distances = distances.maximum(torch.finfo(points.dtype).eps ** 0.5 * lengths)  # their rounding
    radius = distances[..., -1:]
    size = present.sum(1)[:, None, None]
    # 1 / m. It is at most 1, so a few large groups cannot hide all others.
    growth = (radius / distances[..., count // 2 - 1, None]).log2().nan_to_num(1).clamp_max(1)
    growth = (growth * present[..., None]).sum(1, keepdim=True) / size
    # The rows of a small, distant mode are near for that distance, but no nearer than most rows.
    radii = radius.where(present[..., None], torch.inf).sort(1).values
    radius = radius.minimum(radii.gather(1, (size - 1).clamp_min(0) // 2))
    expected = count * (distances[..., :_LINKS] / radius) ** (1 / growth)
    valid = present[..., None] & (size > 2 * count) & (growth > 0) & expected.isfinite()
    return others[..., :_LINKS], expected.where(valid, torch.inf)


def _chance_limit(expected: Tensor, false_rate: float) -> Tensor:
    """The `expected` count up to which a link is accepted, (batch, 1, 1).

    It is Benjamini and Hochberg's rule, over the nearest neighbours of all rows.
    """
    ordered = expected[..., 0].sort().values
    limits = false_rate * (row_numbers(ordered) + 1) / ordered.isfinite().sum(1, keepdim=True)
    limits = limits.to(ordered.dtype).clamp_max(false_rate)
    limit = limits.where(ordered <= limits, 0).amax(1)
    return limit.clamp_min(torch.finfo(limit.dtype).tiny)[:, None, None]


def _links_in_trees(points: Tensor, present: Tensor, search: Search) -> tuple[Tensor, Tensor]:
    """Each row's surest links, and their expected counts over the limit: both (batch, n, ·).

    Near-duplicates seldom fall into different leaves of a random tree, and hardly ever in several.
    """
    others = row_numbers(points)[..., None].repeat(1, 1, _LINKS)
    doubts = torch.full_like(others, torch.inf, dtype=points.dtype)
    for entry in present.any(1).nonzero()[:, 0].tolist():
        for tree in range(_TREES):
            rows, found, new_doubts = _links_in_tree(points[entry], present[entry], search, tree)
            known = (found[..., None] == others[entry, rows, None]).any(-1)
            new_doubts = new_doubts.masked_fill(known, torch.inf)
            newly_linked = (new_doubts.amin(1) <= 1) & (doubts[entry, rows, 0] > 1)
            best = torch.cat([doubts[entry, rows], new_doubts], 1).topk(_LINKS, largest=False)
            candidates = torch.cat([others[entry, rows], found], 1).gather(1, best.indices)
            others[entry, rows] = candidates.where(best.values <= 1, rows[:, None])
            doubts[entry, rows] = best.values
            if newly_linked.sum() <= _FEW_NEW * present[entry].sum():
                break
    return others, doubts


def _links_in_tree(
    points: Tensor, present: Tensor, search: Search, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows with a link within their leaf, (k,), and their neighbours and doubts, (k, ·)."""
    leaves = _leaves(points, present, seed)
    parts = []
    for rows in leaves.split(_ALL_PAIRS // _LEAF):
        others, expected = _neighbours(points[rows], rows >= 0, search.neighbours)
        others = rows.gather(1, others.flatten(1)).view_as(others)
        parts.append((others.flatten(0, 1), expected.flatten(0, 1)))
    others, expected = (torch.cat(part) for part in zip(*parts, strict=True))
    doubts = expected / _chance_limit(expected[None], search.false_rate)[0]
    linked = doubts[:, 0] <= 1
    padding = (0, _LINKS - others.shape[1])
    others = torch.nn.functional.pad(others[linked], padding)
    doubts = torch.nn.functional.pad(doubts[linked], padding, value=torch.inf)
    return leaves.flatten()[linked], others, doubts


def _leaves(points: Tensor, present: Tensor, seed: int) -> Tensor:
    """The present rows in each leaf of a random projection tree, (leaves, size), and −1 for none.

    Each level splits every node at its median along the line between two random rows.
    """
    rows = present.nonzero()[:, 0]
    depth = max(math.ceil(math.log2(len(rows) / _LEAF)), 0)
    rows = rows[noise_like(points[rows, 0], seed).argsort()]
    ends = points[rows[: 2 * depth]]
    projections = (ends[::2] - ends[1::2]) @ points.mT
    nodes = torch.nn.functional.pad(rows, (0, -len(rows) % 2**depth), value=-1)[None]
    for projection in projections:
        order = projection[nodes].argsort(1)
        nodes = nodes.gather(1, order).view(2 * len(nodes), -1)
    return nodes
