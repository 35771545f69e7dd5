"""Typical lengths, which a few far rows do not change. None of them sorts or reads the device."""

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud

_CAP = 4.0  # times the mean: wide enough for modes far apart, and no outlier counts for more


def typical(lengths: Tensor, masses: Tensor) -> Tensor:
    """The weighted mean of `lengths`, (batch, k), with the largest capped: (batch, 1)."""
    masses = masses / masses.sum(-1, keepdim=True).clamp_min(1e-30)
    mean = (masses * lengths.sqrt()).sum(-1, keepdim=True).square()
    for _ in range(2):
        mean = (masses * lengths.minimum(_CAP * mean)).sum(-1, keepdim=True)
    return mean


def centre_of(cloud: Cloud) -> Tensor:
    """The mean, (batch, 1, d), in which rows beyond a few typical radii hardly count."""
    return torch.bmm(steady_masses(cloud)[:, None], cloud.points)


def steady_masses(cloud: Cloud) -> Tensor:
    """The weights for that, (batch, n)."""
    masses = cloud.masses()
    roots = torch.linalg.vector_norm(
        cloud.points - torch.bmm(masses[:, None], cloud.points), dim=-1
    ).sqrt_()
    cap = _CAP**0.5 * torch.linalg.vecdot(masses, roots)[:, None]
    masses = masses * (cap / roots).nan_to_num_(1).clamp_max_(1).pow_(8)
    return masses.div_(masses.sum(-1, keepdim=True))


def nearness(points: Tensor, masses: Tensor) -> Tensor:
    """The typical distance from 0 over each row's own, (batch, k, 1)."""
    radii = torch.linalg.vector_norm(points, dim=-1)
    return (typical(radii, masses) / radii.clamp_min(1e-30))[..., None]


def drawn_in(points: Tensor, near: Tensor, reach: float) -> Tensor:
    """The rows, given their `nearness`, with none further from 0 than `reach` typical distances."""
    return points * (reach * near).clamp_max_(1)


def radius_of(points: Tensor, masses: Tensor) -> Tensor:
    """The rows' typical distance from their centre, (batch, 1), for masses that sum to 1."""
    points = points - (masses[..., None] * points).sum(1, keepdim=True)
    for _ in range(3):  # Each round takes most of an outlier's effect off the centre.
        near = drawn_in(points, nearness(points, masses), _CAP)
        points = points - (masses[..., None] * near).sum(1, keepdim=True)
    return typical(torch.linalg.vector_norm(points, dim=-1), masses)
