"""Whether two samples can be told apart, and whether one is made of copies of the other's rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.copies import first_copies, merged
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import pool, subset
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.neighbours import nearest, neighbour_distance, weighted_median
from flowlayers._ops.pairs import Queries, rows_of

_PROBES = 512  # rows of each side at which the samples are compared
_MOST_ROWS = 8192  # of each side that a probe is compared with
_BANDWIDTHS = 5
_NARROWEST = 0.35  # in spacings: a kernel that sees little but the nearest row
_ATOM_ROWS, _ATOM_SHARE = 10, 0.02  # An atom has so many times the fewest copies, and this share.
_DISCRETE = 0.7  # In spacings. Rows that repeat, with no more room than this between, are a grid.


class Survey(NamedTuple):
    """A target's rows, as evidence of its distribution."""

    rows: Cloud  # Repeats count once, as they come from epochs or resampling; except at atoms.
    spacing: Tensor  # (batch,), the median distance from a distinct row to the nearest other
    discrete: Tensor  # (batch,), whether new rows would repeat these, so that copies are right


def atoms_of(target: Cloud) -> tuple[Cloud, Tensor]:
    """The distinct rows, and which of them repeat far more than the others do, such as zeros."""
    first = first_copies(target)
    counts = torch.zeros_like(target.masses()).scatter_add(
        1, first, (target.masses() > 0).to(target.points.dtype)
    )
    least = counts.masked_fill(counts == 0, torch.inf).amin(1, keepdim=True)
    return merged(target, first), counts >= (_ATOM_ROWS * least).maximum(
        _ATOM_SHARE * counts.sum(1, keepdim=True)
    )


@torch.no_grad()
def survey(target: Cloud, particles: Cloud) -> Survey:
    """Look at `target`, beside particles that have its mean and covariance."""
    distinct, atoms = atoms_of(target)
    at_atoms = atoms.gather(1, first_copies(target))
    spacing = neighbour_distance(distinct.reweighed(1 - (1 - 1e-6) * atoms), 1)
    spacing = spacing.where((distinct.masses() > 0).sum(-1) > 1, 0)
    counts = [((cloud.masses() > 0) & ~at_atoms).sum(-1) for cloud in (distinct, target)]
    crowded = nearest_to(distinct, particles) < _DISCRETE * spacing
    discrete = (2 * counts[0] < counts[1]) & crowded
    weights = torch.where(discrete[:, None] | at_atoms, target.masses(), distinct.masses())
    return Survey(Cloud(target.points.detach(), weights), spacing, discrete)


@torch.no_grad()
def nearest_to(target: Cloud, particles: Cloud, atoms: Tensor | None = None) -> Tensor:
    """The median distance from a particle to the nearest target row, (batch,).

    Particles whose nearest row is one of the `atoms` do not count. If all are, it is infinite.
    """
    probes = subset(particles, _PROBES)[0]
    absent = None if target.weights is None else target.weights == 0
    distances, rows = (t[..., 0] for t in nearest(probes.points, target.points, 1, None, absent))
    masses = probes.masses() if atoms is None else probes.masses() * ~atoms.gather(1, rows)
    return weighted_median(distances, masses)[0][:, 0].nan_to_num(torch.inf)


def size_of(particles: Cloud, target: Cloud) -> Tensor:
    """The harmonic mean of the two samples' effective numbers of rows, (batch,)."""
    ours, theirs = (cloud.masses().detach().square().sum(-1) for cloud in (particles, target))
    return 2 / (ours + theirs)


@torch.no_grad()
def discrepancy(particles: Cloud, target: Survey) -> Tensor:
    """How far apart the samples are, in standard errors, at the bandwidth that shows most.

    The statistic is the mean agreement of a row's side with the sides of the rows around it, itself
    left out. It is near 0 for two samples of one distribution. Each row's kernel is normalised, so
    a rare mode counts by its share, and not by the square of it as in a kernel discrepancy.
    """
    sides = [subset(cloud, _MOST_ROWS)[0] for cloud in (particles, target.rows)]
    both, n = pool(*sides), sides[0].points.shape[1]
    signs = torch.ones_like(both.points[..., :1])
    signs[:, n:] = -1
    (ours, first), (theirs, second) = (subset(cloud, _PROBES) for cloud in sides)
    probes, skip = pool(ours, theirs), torch.cat([first, second + n], 1)
    weights = probes.masses() * signs[..., 0].gather(1, skip)
    # A heavy row may be drawn as several probes, whose errors are then one error.
    counts = torch.zeros_like(signs[..., 0]).scatter_add(1, skip, weights).gather(1, skip)

    centre, widest = both.mean(), (both.variance().sum((1, 2)) / 2).sqrt().clamp_min(1e-12)
    narrowest = (_NARROWEST * target.spacing / (1 + 3 * target.discrete)).clamp(
        1e-4 * widest, widest
    )
    scores = []
    for index in range(_BANDWIDTHS):
        unit = (widest * (narrowest / widest) ** (index / (_BANDWIDTHS - 1)))[:, None, None]
        rows = rows_of(Cloud((both.points - centre) / unit, both.weights))
        around = LocalMoments(Queries((probes.points - centre) / unit, skip), rows, signs)
        error = (2 * (weights * counts / around.effective_size).sum(-1)).sqrt()
        scores.append((weights * around.mean[..., 0]).sum(-1) / error)
    return torch.stack(scores).amax(0)
