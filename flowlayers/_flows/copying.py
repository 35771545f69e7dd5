"""Stopping particles before they become copies of the target's rows.

Lengths here are in spacings: the median distance from a target row to the nearest other.
"""

import torch
from torch import Tensor

from flowlayers._base.copies import merged
from flowlayers._base.devices import on_host
from flowlayers._base.groups import Group
from flowlayers._base.subsets import take
from flowlayers._flows.comparison import distance_to
from flowlayers._flows.fitter import Fitter
from flowlayers._ops.neighbours import nearest

COPYING = 1.1  # Narrower bandwidths draw particles onto single rows. Dense targets never need one.
_NEAREST = 0.75  # A class stops when its median particle comes this near to a row.
_BRAKE = 0.6  # A particle stops when one row is this much nearer to it than the next.


def short_of_copies(
    fitter: Fitter, group: Group, change: Tensor, bandwidth: Tensor, spacing: Tensor
) -> tuple[Tensor, Tensor]:
    """`change` with each particle braked, and the part of it, (entries,), that a class may take."""
    copying = bandwidth < COPYING * spacing
    if on_host(copying) and not copying.any():
        return change, torch.ones_like(bandwidth)
    if not getattr(fitter.estimator, "subset", None):  # A subset is there to avoid all pairs.
        change = change * _brake(group, change).where(copying[:, None], 1)[..., None]
    moved = group.particles._replace(points=group.queries + change)
    before, after = (distance_to(group.target, cloud) for cloud in (group.particles, moved))
    share = _part(before, after, _NEAREST * spacing).clamp_max(0.999)
    return change, share.where(copying & (after < _NEAREST * spacing), 1)


@torch.no_grad()
def _brake(group: Group, change: Tensor) -> Tensor:
    """The part of its step that each query may take. Rows in the tails would be copied first."""
    target = group.target
    if target.points.shape[1] == 1:
        return torch.ones_like(change[..., 0])
    absent = merged(target).masses() == 0
    distances, rows = nearest(group.queries + change, target.points, 2, None, absent)
    before = (group.queries - take(target.points, rows[..., 0])).norm(dim=-1)
    after, second = distances.unbind(-1)
    return _part(before, after, _BRAKE * second).where(after < before, 1)


def _part(before: Tensor, after: Tensor, least: Tensor) -> Tensor:
    """How much of a fall from `before` to `after` stays above `least`."""
    return ((before - least) / (before - after).clamp_min(1e-30)).clamp(0, 1)
