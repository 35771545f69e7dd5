"""How a target's rows are spaced, and how near particles have come to them."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset
from flowlayers._ops.neighbours import nearest, neighbour_distance, weighted_median
from flowlayers._stats.equal_rows import first_copies, merged

_PROBES = 512  # particles at which that is measured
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
