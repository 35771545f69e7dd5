"""Making the two sides look alike: equal classes, and a partner that each target row leaves out.

A generated row sees the other generated rows of its class. A target row sees all but its partner,
so that it sees as many. With equal contexts the partner is a row drawn for the same context. With
groups, each row leaves out its partner's whole group.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from flowlayers._base.classes import class_sums
from flowlayers._base.devices import running_shares, traced, widened
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers, scrambled, take
from flowlayers._stats.duplicates import find_groups
from flowlayers._stats.equal_rows import first_copies, first_with_id

# A row's partner is the one that faces this point of its mass, in thousandths. It is the golden
# section, since equal masses would tie at any simple fraction.
_FACING = 382
VALUE_ROWS = 1024  # The value needs the target's own pairs, so it takes about this many rows.


class Pairing(NamedTuple):
    """All are (batch, m + n), for the target's rows and then the generated ones, unless stated."""

    masses: Tensor  # each side sums to 1, and a class has the same mass on both; else 0
    value_masses: Tensor  # the same, among the rows that the value uses
    partners: Tensor  # the generated row that each row leaves out: for one of those, itself
    followers: Tensor  # (batch, n) the next generated row of the class; at its end, the row itself
    target_share: Tensor  # (batch, n) or (batch, 1): the target's part of the class's rows
    valued: Tensor | slice  # the target rows that the value uses
    halves: Tensor | None = None  # (2, ·): rows with odd partners, and even; if equally many
    groups: Tensor | None = None  # (batch, n) the first row of each generated row's group

    def left_out(self) -> Tensor:
        """The first row of each partner's group."""
        return self.partners if self.groups is None else self.groups.gather(1, self.partners)

    def left_out_sums(self, values: Tensor) -> Tensor:
        """At each generated row, the sum of `values`, (batch, m + n, c), that leave it out."""
        index = self.left_out()[..., None].expand_as(values)
        sums = torch.zeros_like(values[:, -self.followers.shape[1] :]).scatter_add_(
            1, index, values
        )
        return sums if self.groups is None else take(sums, self.groups)

    def pairs(self) -> tuple[Tensor, Tensor]:
        """For each row an independent generated row, after its partner; and the weight of each."""
        others = self.followers.gather(1, self.partners)
        apart = others != self.partners
        if self.groups is not None:
            is_target = row_numbers(others) < others.shape[1] - self.groups.shape[1]
            apart &= is_target | (self.groups.gather(1, others) != self.left_out())
        return others, self.masses * apart


def pairing_of(generated: Cloud, target: Cloud, conditions: int) -> Pairing:
    """For integer labels or none. The last `conditions` columns are the context."""
    (batch, n, _), m = generated.points.shape, target.points.shape[1]
    if conditions or any(part is not None for part in (*generated[1:], *target[1:3])):
        return _general(generated, target, conditions)
    like = generated.points
    # A GPU's may come from a CUDA graph's memory pool, so only a CPU keeps them.
    build = _kept_plain if like.is_cpu and not traced() else _plain
    return build(batch, n, m, like.device, like.dtype)


def _plain(batch: int, n: int, m: int, device: torch.device, dtype: torch.dtype) -> Pairing:
    """Without weights, labels or contexts, it depends on the sizes alone."""
    ours, theirs = (torch.arange(size, device=device) for size in (n, m))
    own = torch.full((batch, n), (n > 1) / n, device=device, dtype=dtype)
    chosen, valued = _valued(n, m, own)
    valued = valued * ((n > 1) / valued.sum())
    partners = torch.cat([(1000 * theirs + _FACING) * n // (1000 * m), ours])
    halves = None
    if m % n == n % 2 == 0:
        halves = (1 - partners % 2).argsort(stable=True).view(2, -1)
    return Pairing(
        torch.cat([own.new_full((batch, m), (n > 1) / m), own], 1),
        torch.cat([valued.expand(batch, m), own], 1),
        partners.expand(batch, -1),
        (ours + 1).clamp_max(n - 1).expand(batch, n),
        own.new_full((batch, 1), m / (m + n)),
        chosen,
        halves,
    )


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _kept_plain(batch: int, n: int, m: int, device: torch.device, dtype: torch.dtype) -> Pairing:
    return _plain(batch, n, m, device, dtype)


def _valued(n: int, m: int, like: Tensor) -> tuple[Tensor | slice, Tensor]:
    """Some target rows, and 1 at those. Even steps would meet only one of two alternating modes."""
    if m <= (count := max(n, VALUE_ROWS)):
        return slice(0, m), like.new_ones(m)
    chosen = scrambled(torch.arange(m, device=like.device))[:count]
    return chosen, like.new_zeros(m).index_fill_(0, chosen, 1)


def in_order(cloud: Cloud, masses: Tensor, conditions: int = 0) -> Tensor:
    """The rows by class, and within it by context, with those of no mass last: (batch, n)."""
    last = torch.iinfo(torch.long).max
    classes = torch.zeros_like(masses).long() if cloud.labels is None else cloud.labels
    classes = classes.masked_fill(masses == 0, last)
    if not conditions:
        return classes.argsort(dim=1, stable=True)
    # Any direction serves on which unequal contexts seldom agree.
    direction = torch.arange(1, conditions + 1, device=masses.device).to(masses.dtype).cos()
    heights = widened(cloud.points[..., -conditions:] * direction).sum(-1)
    order = heights.argsort(dim=1, stable=True)
    return order.gather(1, classes.gather(1, order).argsort(dim=1, stable=True))


def has_uneven_contexts(generated: Cloud, target: Cloud, conditions: int) -> Tensor:
    """A quick look: whether the sides' mean contexts differ by more than rounding."""
    ours, theirs = (side.average(side.points[..., -conditions:]) for side in (generated, target))
    size = target.average(target.points[..., -conditions:].abs())
    return ((ours - theirs).abs() > 64 * torch.finfo(size.dtype).eps * size).any()


def with_even_contexts(generated: Cloud, target: Cloud, conditions: int) -> tuple[Cloud, Cloud]:
    """Both sides with one mass at each context that they share: the target's, if it has weights.

    Only then is a target row's partner a row that was drawn for its own context. If most contexts
    are drawn for twice and shared, the rows of the others sit out. If not, the draws for one
    context are a group, since no target row is as near to them as they are to each other.
    """
    m = target.points.shape[1]
    contexts = torch.cat([target.points, generated.points], 1)[..., -conditions:]
    present = torch.cat([target.masses(), generated.masses()], 1)
    first = first_copies(Cloud(contexts, present))
    is_drawn = row_numbers(present) >= m
    sides = torch.stack([present * ~is_drawn, present * is_drawn, present.sign() * is_drawn], -1)
    theirs, ours, draws = class_sums(sides, first, first).unbind(-1)
    shared = ours * theirs > 0
    paired = (present * is_drawn * shared * (draws > 1)).sum(1, keepdim=True) > 0.5
    if generated.groups is None:
        generated = generated._replace(groups=row_numbers(first).where(paired, first)[:, m:])
    kept = (shared | ~paired).to(present.dtype)
    ratios = (theirs / ours).where(shared, 1)
    if target.weights is None:
        return generated.reweighed(kept[:, m:]), target.reweighed((kept / ratios)[:, :m])
    return generated.reweighed((kept * ratios)[:, m:]), target.reweighed(kept[:, :m])


def facing(ours: Tensor, theirs: Tensor, place: float = _FACING / 1000) -> Tensor:
    """Lay both sides' masses along one line. For each of ours: their row at `place` within it."""
    ends, other = running_shares(widened(ours)), running_shares(widened(theirs))
    spots = ends - (1 - place) * widened(ours)
    return torch.searchsorted(other, spots, right=True).clamp_max(theirs.shape[1] - 1)


def class_totals(columns: list[Tensor], generated: Cloud, target: Cloud) -> tuple[Tensor, ...]:
    """For each of `columns`, (batch, m + n), its sum over each row's class."""
    values = torch.stack(columns, -1)
    if generated.labels is None or target.labels is None:
        return values.sum(1, keepdim=True).expand_as(values).unbind(-1)
    labels = torch.cat([target.labels, generated.labels], 1)
    return class_sums(values, labels, labels).unbind(-1)


def _general(generated: Cloud, target: Cloud, conditions: int) -> Pairing:
    n, m = generated.points.shape[1], target.points.shape[1]
    chosen, valued = _valued(n, m, target.points)
    a = pad(target.masses(), (0, n))
    b = pad(generated.masses(), (m, 0))
    v = a * pad(valued, (0, n))
    groups = None
    sources = b.sign()
    if generated.groups is not None:
        groups = find_groups(generated)
        sources = sources * pad(_leads_in_class(generated, groups), (m, 0))
    columns = [a, b, v, a.square(), b.square(), sources, v.sign()]
    of_a, of_b, of_v, squares_a, squares_b, drawn, valued_rows = (
        total.clamp_min(1e-18) for total in class_totals(columns, generated, target)
    )
    met = (drawn > 1) & (of_a > 1e-18)
    counted = met & (valued_rows > 1)
    counted = torch.where(counted.any(1, keepdim=True), counted, met)
    masses = torch.stack([(b + a * of_b / of_a) * met, (b + v * of_b / of_v) * counted])
    masses, value_masses = masses / masses[..., m:].sum(-1, keepdim=True).clamp_min(1e-30)
    size_a, size_b = of_a.square() / squares_a, of_b.square() / squares_b

    theirs, ours = masses[:, :m], masses[:, m:]
    their_order, order = in_order(target, theirs, conditions), in_order(generated, ours, conditions)
    found = order.gather(1, facing(theirs.gather(1, their_order), ours.gather(1, order)))
    itself = torch.arange(n, device=order.device).expand_as(order)
    followers = torch.empty_like(order).scatter_(1, order, order.roll(-1, 1))
    follows = (ours.gather(1, followers) > 0) & (followers != order[:, :1])
    if generated.labels is not None:
        follows &= generated.labels.gather(1, followers) == generated.labels
    partners = torch.empty_like(found).scatter_(1, their_order, found)
    if generated.groups is not None and target.groups is not None:  # One id is one source.
        ids, rows = generated.groups.contiguous().sort(1)
        places = torch.searchsorted(ids, target.groups.contiguous()).clamp_max(n - 1)
        partners = rows.gather(1, places).where(ids.gather(1, places) == target.groups, partners)
    return Pairing(
        masses,
        value_masses,
        torch.cat([partners, itself], 1),
        torch.where(follows, followers, itself),
        (size_a / (size_a + size_b))[:, m:],
        chosen,
        groups=groups,
    )


def _leads_in_class(cloud: Cloud, groups: Tensor) -> Tensor:
    """Whether each row is the first of its group within its class."""
    if cloud.labels is not None:
        groups = first_with_id(first_with_id(cloud.labels) * groups.shape[1] + groups)
    return groups == row_numbers(groups)
