"""Rows that equal one another, found with fixed shapes and no read of the device."""

import math

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, widened
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take

# A value in this many rows, with this share of the weight, is an atom: a collapse, or a zero.
_ATOM_ROWS, _ATOM_SHARE = 10, 0.05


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
    direction = torch.arange(1, points.shape[-1] + 1, device=points.device).to(points.dtype).sin()
    order = (points * direction).sum(-1).argsort(dim=-1, stable=True)
    ordered = take(points, order)
    repeated = (ordered == ordered.roll(1, 1)).all(-1)
    places = torch.arange(points.shape[1], device=points.device)
    starts = torch.where(repeated, 0, places).cummax(-1).values
    return order.scatter(1, order, order.gather(1, starts))


def repeats(cloud: Cloud) -> Tensor:
    """Which rows, (batch, n), equal an earlier row. Padding neither repeats nor is repeated."""
    first = first_copies(Cloud(cloud.points, cloud.weights))
    return first != torch.arange(first.shape[1], device=first.device)


def merged(cloud: Cloud, first: Tensor | None = None) -> Cloud:
    """The same distribution with no row twice: a later copy gives its weight to the first."""
    first = first_copies(cloud) if first is None else first
    masses = cloud.masses()
    return cloud._replace(weights=torch.zeros_like(masses).scatter_add(1, first, masses))


def counted_once(first: Cloud, second: Cloud) -> tuple[Cloud, Cloud]:
    """Two samples in which leaving a row out leaves out its copies, since those are merged.

    A value that both samples have, or an atom, would turn up again in a fresh sample. Its copies
    are evidence, as in discrete data, and stay rows of their own.
    """
    sizes = [first.points.shape[1], second.points.shape[1]]
    masses = torch.cat([first.masses(), second.masses()], 1)
    labels = None
    if first.labels is not None and second.labels is not None:
        labels = torch.cat([first.labels, second.labels], 1)
    weighted = first.weights is not None or second.weights is not None
    points = torch.cat([first.points, second.points], 1)
    origins = first_copies(Cloud(points, masses if weighted else None, labels))
    rows = torch.arange(sum(sizes), device=origins.device)
    if on_host(points) and (origins == rows).all():
        return first, second
    parts = torch.stack(
        [torch.ones_like(masses), masses.detach(), (rows < sizes[0]).expand_as(masses)], -1
    )
    index = origins[..., None].expand_as(parts)
    count, share, in_first = (
        torch.zeros_like(parts).scatter_add(1, index, parts).gather(1, index).unbind(-1)
    )
    real = ((in_first > 0) & (in_first < count)) | ((count >= _ATOM_ROWS) & (share > _ATOM_SHARE))
    masses = torch.zeros_like(masses).scatter_add(1, torch.where(real, rows, origins), masses)
    ours, theirs = masses.split(sizes, 1)
    return first._replace(weights=ours), second._replace(weights=theirs)
