"""The last move, onto rows and cells that the target repeats. No kernel can resolve those."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from flowlayers._base.devices import on_host, running_shares
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import take
from flowlayers._estimators.survey import atoms_of
from flowlayers._ops.neighbours import nearest
from flowlayers._stats.equal_rows import repeats

_COMMON = 3  # different rows that share a value, which continuous data never do
_HEAVY = 0.1  # of a column


def onto_point_masses(problem: Problem, change: Tensor, ends: Tensor) -> Tensor:
    """In the classes whose flow `ends`, each atom takes its share from the nearest particles."""
    if on_host(ends) and not ends.any():
        return change
    target, atoms = atoms_of(problem.target)
    if on_host(atoms) and not atoms.any():
        return change
    with torch.no_grad():
        distances, rows = (
            t[..., 0]
            for t in nearest(problem.queries.points + change, target.points, 1, None, ~atoms)
        )
        order = distances.argsort(dim=1)
        order = order.gather(1, rows.gather(1, order).argsort(dim=1, stable=True))
        atom, masses = rows.gather(1, order), problem.particles.masses().gather(1, order)
        before = masses.cumsum(1) - masses
        before = before - (before * (atom != atom.roll(1, 1))).cummax(1).values
        taken = before + masses / 2 < (target.masses() * atoms).gather(1, atom)
        taken = taken.scatter(1, order, taken) & ends[:, None]
    return change.where(~taken[..., None], take(target.points, rows) - problem.queries.points)


def onto_common_values(
    problem: Problem, change: Tensor, ends: Tensor, start: Tensor | float = 0
) -> Tensor:
    """`change`, so that the classes which `end` take common values exactly. Its gradient stays."""
    if on_host(ends) and not ends.any():
        return change
    particles = problem.particles._replace(points=start + change)
    values = _common_values(particles, problem.target)
    exact = (values - start).detach() + (change - change.detach())
    return change.where(values.isnan() | ~ends[:, None, None], exact)


@torch.no_grad()
def _common_values(particles: Cloud, target: Cloud) -> Tensor:
    """For each cell, the nearest value in the target's column if that is a common one; else NaN.

    A heavy value, such as a flag, and one at the column's end, such as a zero, take the cells of
    their own ranks and no others, so that they get their share. Such a cell moves by at most a
    deviation, or its row would end up between two modes.
    """
    present = target.masses() > 0
    theirs, order = target.points.where(present[..., None], torch.inf).mT.contiguous().sort()
    distinct, cells = present & ~repeats(target), particles.points.mT.contiguous()
    below, above = _totals(distinct, theirs, order, theirs)
    common = ((above - below) * distinct.sum(-1)[:, None, None]).round() >= _COMMON
    if on_host(common) and not common.any():
        return torch.full_like(particles.points, torch.nan)
    below, above = _totals(target.masses(), theirs, order, theirs)
    levels = torch.lerp(*_totals(particles.masses(), *cells.sort(), cells), 0.5).clamp_min(1e-6)
    ranked = torch.searchsorted(above, levels).clamp_max(theirs.shape[-1] - 1)
    near = (theirs.gather(2, ranked) - cells).square() <= target.variance().mT
    closest = torch.searchsorted(theirs[..., :-1] / 2 + theirs[..., 1:] / 2, cells)
    shared = (above - below >= _HEAVY) | (below == 0) | (above == above[..., -1:])
    shared &= common
    by_rank = near & (shared.gather(2, ranked) | shared.gather(2, closest))
    places = ranked.where(by_rank, closest)
    return theirs.gather(2, places).where(by_rank | common.gather(2, places), torch.nan).mT


def proportion_of_flags(target: Cloud) -> Tensor:
    """Of the columns that vary, those with two values, (batch,). Rounding them can copy a row."""
    cells, absent = target.points.detach(), target.masses()[..., None] == 0
    low = cells.masked_fill(absent, torch.inf).amin(1, keepdim=True)
    high = cells.masked_fill(absent, -torch.inf).amax(1, keepdim=True)
    flags, varies = ((cells == low) | (cells == high) | absent).all(1), (low < high)[:, 0]
    return (flags & varies).sum(-1) / varies.sum(-1).clamp_min(1)


def _totals(
    masses: Tensor, ordered: Tensor, order: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """The shares of the rows below each of `values`, and up to it. The last three are by column."""
    shares = pad(
        running_shares(masses.to(ordered)[:, None].expand_as(order).gather(2, order)), (1, 0)
    )
    low, high = (torch.searchsorted(ordered, values, right=side) for side in (False, True))
    return shares.gather(2, low), shares.gather(2, high)
