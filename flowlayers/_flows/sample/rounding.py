"""The last move, onto the values that a target repeats. No kernel can resolve those."""

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, readable, running_shares
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import row_numbers, take
from flowlayers._estimators.survey import distinct_rows
from flowlayers._flows.sample.classes import at_queries, moved_to
from flowlayers._flows.sample.relations import with_relations
from flowlayers._ops.neighbours import nearest
from flowlayers._stats.point_masses import column_point_masses, cumulative_proportions
from flowlayers._stats.scales import Scales

_COMMON = 3  # different rows that share a value, which continuous data never do


def round_off(
    problem: Problem, points: Tensor, scales: Scales, ending: Tensor, discrete: Tensor
) -> Tensor:
    """The queries' new `points`, exactly on repeated values in the classes that are `ending`.

    It works in the problem's own units, where those values are exact. The gradient passes as if
    there were no rounding. `ending` and `discrete`, as `Survey` has it, are (entries,).
    """
    if on_host(ending) and not ending.any():
        return points
    with torch.no_grad():
        distinct, is_mass = distinct_rows(problem.target)
        moved = moved_to(problem, points.detach())
        rounded, is_discrete = _round_columns(moved, distinct, is_mass | discrete[:, None])
        if readable(points):
            rounded = with_relations(moved.queries.points, rounded, distinct, is_discrete)
        rounded = _land_on_point_masses(moved, rounded, distinct, is_mass, scales)
    return points.where(~ending[:, None, None], rounded + (points - points.detach()))


def proportion_of_flags(target: Cloud) -> Tensor:
    """Of the columns that vary, those with two values, (batch,). Rounding them can copy a row."""
    values = target.points.detach()
    absent = target.masses()[..., None] == 0
    low = values.masked_fill(absent, torch.inf).amin(1, keepdim=True)
    high = values.masked_fill(absent, -torch.inf).amax(1, keepdim=True)
    varies = (low < high)[:, 0]
    flags = ((values == low) | (values == high) | absent).all(1) & varies
    return flags.sum(-1) / varies.sum(-1).clamp_min(1)


def _round_columns(problem: Problem, distinct: Cloud, repeated: Tensor) -> tuple[Tensor, Tensor]:
    """The queries with each entry on a common value of its column, if it is due one.

    An entry takes the nearest value of the target's column if that is common. A point mass, and a
    common value at the column's end such as a zero, take the entries of their own ranks instead,
    so that they get their proportion. Such an entry moves by at most a standard deviation, or its
    row would end up between two modes. A column of whole numbers stays one.

    Also returns which columns are discrete, (batch, d). All values of `repeated` rows are common.
    """
    target = problem.target
    present = target.masses()[..., None] > 0
    ordered, order = target.points.where(present, torch.inf).mT.contiguous().sort()  # (batch, d, m)
    first = torch.searchsorted(ordered, ordered)
    last = torch.searchsorted(ordered, ordered, right=True) - 1

    def by_value(values: Tensor) -> Tensor:
        return values[:, None].expand_as(order).gather(2, order)

    counts = by_value((distinct.masses() > 0) * torch.where(repeated, _COMMON, 1))
    counts = torch.zeros_like(counts).scatter_add(2, first, counts).gather(2, first)
    common = (counts >= _COMMON) & ordered.isfinite()
    whole = _holds_whole_numbers(target)
    if on_host(common) and not (common.any() or whole.any()):
        return problem.queries.points, whole

    masses = by_value(target.masses())
    up_to = running_shares(masses).gather(2, last)
    at_end = (first == 0) | (up_to == up_to[..., -1:])
    by_rank = common & (at_end | column_point_masses(target, ordered.mT).mT)

    entries = problem.queries.points.mT.contiguous()
    levels = torch.lerp(*cumulative_proportions(problem.particles, entries.mT), 0.5).mT
    ranked = torch.searchsorted(up_to, levels.clamp_min(1e-6).contiguous())
    ranked = ranked.clamp_max(ordered.shape[-1] - 1)
    closest = torch.searchsorted(ordered[..., :-1] / 2 + ordered[..., 1:] / 2, entries)
    near = (ordered.gather(2, ranked) - entries).square() <= target.variance().mT
    takes_rank = near & (by_rank.gather(2, ranked) | by_rank.gather(2, closest))
    places = ranked.where(takes_rank, closest)
    entries = entries.round().where(whole[..., None], entries)
    entries = ordered.gather(2, places).where(takes_rank | common.gather(2, places), entries)

    # In a discrete column, most of the different values are common.
    is_new = (first == row_numbers(first[:, 0])[:, None]) & ordered.isfinite()
    mostly_common = 2 * (common & is_new).sum(-1) >= is_new.sum(-1)
    return entries.mT, whole | mostly_common


def _holds_whole_numbers(target: Cloud) -> Tensor:
    """Which columns do, (batch, d). A large float is whole only for lack of digits."""
    values = target.points.where(target.masses()[..., None] > 0, 0)
    has_digits = values.abs() < torch.finfo(values.dtype).eps ** -0.75
    return ((values == values.round()) & has_digits).all(1)


def _land_on_point_masses(
    problem: Problem, rounded: Tensor, distinct: Cloud, is_mass: Tensor, scales: Scales
) -> Tensor:
    """Each point mass takes its proportion of the particles, from the nearest outwards."""
    is_mass = is_mass & (distinct.masses() > 0)
    if on_host(is_mass) and not is_mass.any():
        return rounded
    queries, rows = (scales.standardise(c.points) for c in (problem.queries, distinct))
    distances, owners = (t[..., 0] for t in nearest(queries, rows, 1, None, ~is_mass))

    # Sort by point mass and then by distance, and add up the weight that is ahead of each query.
    order = distances.argsort(dim=1)
    order = order.gather(1, owners.gather(1, order).argsort(dim=1, stable=True))
    owner = owners.gather(1, order)
    masses = at_queries(problem, problem.particles.masses()).gather(1, order)
    ahead = running_shares(masses) - masses
    ahead = ahead - (ahead * (owner != owner.roll(1, 1))).cummax(1).values
    taken = ahead + masses / 2 < (distinct.masses() * is_mass).gather(1, owner)
    taken = taken.scatter(1, order, taken) & is_mass.any(1, keepdim=True)
    return rounded.where(~taken[..., None], take(distinct.points, owners))
