"""Rows that equal one another, found with fixed shapes and no read of the device."""

import math

import torch
from torch import Tensor

from flowlayers._base.devices import noise_like, widened
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take


def first_copies(cloud: Cloud) -> Tensor:
    """For each row, the first row that equals it, (batch, n). Padding equals only itself.

    Rows with different integer labels differ.
    """
    points, labels = widened(cloud.points.detach()), cloud.labels
    if labels is not None and not labels.is_floating_point():
        points = torch.cat([points, labels[..., None].to(points.dtype)], -1)
    if cloud.weights is not None:
        points = torch.where(cloud.weights[..., None] > 0, points, math.nan)
    # Equal rows have equal projections, so a sort brings them together.
    order = (points * noise_like(points[0, 0], 0)).sum(-1).argsort(dim=-1, stable=True)
    ordered = take(points, order)
    repeated = (ordered == ordered.roll(1, 1)).all(-1)
    places = torch.arange(points.shape[1], device=points.device)
    starts = torch.where(repeated, 0, places).cummax(-1).values
    return order.scatter(1, order, order.gather(1, starts))


def merged(cloud: Cloud, first: Tensor | None = None) -> Cloud:
    """The same distribution with no row twice: a later copy gives its weight to the first."""
    first = first_copies(cloud) if first is None else first
    masses = cloud.masses()
    return cloud._replace(weights=torch.zeros_like(masses).scatter_add(1, first, masses))
