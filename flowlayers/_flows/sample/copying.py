"""Stopping particles before they become copies of the target's rows.

Lengths here are in spacings: the median distance from a target row to the nearest other.
"""

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.survey import atoms_of, nearest_to
from flowlayers._flows.sample.constants import SampleConstants
from flowlayers._ops.neighbours import nearest


def short_of_copies(
    estimator: Estimator,
    group: Group,
    change: Tensor,
    bandwidth: Tensor,
    spacing: Tensor,
    constants: SampleConstants,
) -> tuple[Tensor, Tensor]:
    """`change` with each particle braked, and the part of it, (entries,), that a class may take."""
    copying = bandwidth < constants.copying * spacing
    if on_host(copying) and not copying.any():
        return change, torch.ones_like(bandwidth)
    target, atoms = atoms_of(group.target)
    if not estimator.subset:  # A subset is there to avoid all pairs.
        change = (
            change
            * _brake(group.queries, change, target, atoms, constants.brake).where(
                copying[:, None], 1
            )[..., None]
        )
    moved = group.particles._replace(points=group.queries + change)
    before, after = (nearest_to(target, cloud, atoms) for cloud in (group.particles, moved))
    share = _part(before, after, constants.nearest * spacing).clamp_max(0.999)
    return change, share.where(copying & (after < constants.nearest * spacing), 1)


@torch.no_grad()
def _brake(queries: Tensor, change: Tensor, target: Cloud, atoms: Tensor, least: float) -> Tensor:
    """The part of its step that each query may take. Rows in the tails would be copied first."""
    if target.points.shape[1] == 1:
        return torch.ones_like(change[..., 0])
    distances, rows = nearest(queries + change, target.points, 2, None, target.masses() == 0)
    before = (queries - take(target.points, rows[..., 0])).norm(dim=-1)
    after, second = distances.unbind(-1)
    return _part(before, after, least * second).where(
        (after < before) & ~atoms.gather(1, rows[..., 0]), 1
    )


def _part(before: Tensor, after: Tensor, least: Tensor) -> Tensor:
    """How much of a fall from `before` to `after` stays above `least`."""
    return ((before - least) / (before - after).clamp_min(1e-30)).clamp(0, 1)
