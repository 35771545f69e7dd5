"""Subsets of rows that stand in for a whole sample."""

import torch
from torch import Tensor

from flowlayers._base.devices import running_shares
from flowlayers._base.samples import Cloud

_GOLDEN = (5**0.5 - 1) / 2
_PRIME = 2**31 - 1


def take(values: Tensor, index: Tensor) -> Tensor:
    """The rows `index`, (batch, k), of `values`, (batch, n, c)."""
    if len(values) == 1:  # Whole rows copy several times faster.
        return values.index_select(1, index[0])
    return values.gather(1, index[..., None].expand(-1, -1, values.shape[-1]))


def row_numbers(points: Tensor) -> Tensor:
    """0 to n − 1 for each entry of `points`, (batch, n, ...)."""
    return torch.arange(points.shape[1], device=points.device).expand(points.shape[:2])


def scrambled(places: Tensor) -> Tensor:
    """A pseudo-random order of rows from a hash of their integer `places`. It has no state."""
    keys = places * 48271 % _PRIME
    for _ in range(2):
        keys = (keys * keys + 12345) % _PRIME
    return keys.argsort(stable=True)


def shuffled_by(keys: Tensor, seed: int = 0) -> Tensor:
    """`scrambled` by the ranks of the rows' `keys`, (n,), so blind to the order they came in."""
    places = torch.arange(len(keys), device=keys.device) + seed * len(keys) % _PRIME
    return keys.argsort(stable=True)[scrambled(places)]


def picked(cloud: Cloud, index: Tensor) -> Cloud:
    """The rows `index`, (batch, k), with their weights as they are."""
    return cloud.map(lambda part: part.gather(1, index) if part.ndim == 2 else take(part, index))


def subset(cloud: Cloud, size: int, *, draw: int = 0) -> tuple[Cloud, Tensor]:
    """At most `size` rows, with their indices (batch, size). Labels are dropped.

    Rows are taken at even steps of weight along their distance from the mean. So the
    choice needs no random state, and ignores row order, padding, shifts, rotations and units.
    Each `draw` starts those steps elsewhere. A sample that is small enough is kept whole.
    """
    batch, n, _ = cloud.points.shape
    cloud = cloud._replace(labels=None)
    if n <= size:
        return cloud, row_numbers(cloud.points)
    rank = (cloud.points - cloud.mean()).detach().square().sum(-1)
    mass = cloud.masses().detach()
    order = torch.where(mass > 0, rank, torch.inf).argsort(dim=-1, stable=True)
    steps = torch.arange(size, device=mass.device, dtype=mass.dtype).expand(batch, size)
    steps = (steps + (draw + 1) * _GOLDEN % 1) / size
    if cloud.weights is None:
        rows = order.gather(1, (steps * n).long().clamp_max(n - 1))
        return picked(cloud, rows), rows

    present = (mass > 0).sum(-1, keepdim=True)
    total = running_shares(mass.gather(1, order))
    chosen = torch.searchsorted(total, steps, right=True).minimum(present - 1).clamp_min(0)
    rows = torch.where(present <= size, order[:, :size], order.gather(1, chosen))
    drawn = picked(cloud, rows)
    # Rows drawn by weight count equally; the quotient keeps the weights' gradient.
    weights = drawn.masses() / torch.where(present <= size, 1, drawn.masses().detach())
    return drawn._replace(weights=weights / weights.sum(-1, keepdim=True)), rows


def at_most(cloud: Cloud, size: int) -> tuple[Cloud, Tensor]:
    """A `subset` that takes no row twice. Its rows keep their relative weights and their labels."""
    if cloud.points.shape[1] <= size:
        return cloud, row_numbers(cloud.points)
    present = Cloud(cloud.points)
    if cloud.weights is not None:
        present = present.reweighed((cloud.weights > 0).to(cloud.points.dtype))
    rows = subset(present, size)[1]
    part = picked(cloud, rows)
    return part if part.weights is None else part.reweighed(torch.ones_like(part.weights)), rows


def pool(first: Cloud, second: Cloud) -> Cloud:
    """Both samples as one, each with half the weight. Labels are dropped."""
    points = torch.cat([first.points, second.points], 1)
    groups = pooled_groups(first, second)
    if first.weights is second.weights is None and first.points.shape == second.points.shape:
        return Cloud(points, groups=groups)
    return Cloud(points, torch.cat([first.masses(), second.masses()], 1) / 2, groups=groups)


def pooled_groups(first: Cloud, second: Cloud) -> Tensor | None:
    """The ids of both samples' rows, (batch, n + m). Where one has none, its rows get new ones."""
    given = first.groups if second.groups is None else second.groups
    if given is None:
        return None
    unused = given.amin(1, keepdim=True) - 1
    ids = [
        unused - row_numbers(c.points) if c.groups is None else c.groups for c in (first, second)
    ]
    return torch.cat(ids, 1)
