"""Splitting a labelled problem into one unlabelled problem for each class."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Pair


class Group(NamedTuple):
    """One class of a problem, with each side's weights normalised within the class."""

    particles: Cloud
    target: Cloud
    queries: Tensor  # (batch, k, d)
    mass: Tensor  # (batch,) the class's part of the particles; the groups' masses sum to 1
    rows: Tensor | None = None  # (k,) where the queries stand among all queries; None for all
    share: Tensor | None = None  # (batch, k) how much of each query belongs here; None for all
    # Where a lattice stands in for the rows:
    read: Callable[[Tensor], Tensor] | None = None  # results at the rows, from those at `queries`
    multiplicity: float = 1.0  # how many rows a node stands for


def split(pair: Pair) -> list[Group]:
    """The classes that both sides have. Warns once if some particles have no target."""
    particles, target, queries = pair
    present = None if queries.weights is None else (queries.weights > 0).to(queries.points.dtype)
    if particles.labels is None or not readable(particles.points):
        whole = particles.points.new_ones(len(particles.points))
        return [Group(particles, target, queries.points, whole, share=present)]

    groups, lonely = [], []
    for label in sorted({*_classes(particles), *_classes(queries)}):
        share = _membership(queries, label)
        share = share if present is None else share * present
        ours, mass = _restrict(particles, label)
        theirs, target_mass = _restrict(target, label)
        met = (mass > 0) & (target_mass > 0)
        if bool((~met & ((mass > 0) | (share > 0).any(-1))).any()):
            lonely.append(label)
        if bool(met.any()):
            rows = (share > 0).any(0).nonzero()[:, 0]
            share = share[:, rows] * met[:, None]
            groups.append(Group(ours, theirs, queries.points[:, rows], mass * met, rows, share))
    if lonely:
        warn(
            "labels",
            f"Only one side has the label(s) {lonely}, so their rows are ignored and stay put.",
        )
    total = sum((group.mass for group in groups), particles.points.new_zeros(1))
    return [group._replace(mass=group.mass / total.clamp_min(1e-30)) for group in groups]


def merge(groups: list[Group], parts: list[Tensor], blank: Tensor) -> Tensor:
    """Put the groups' results, each (batch, k, c), in their rows of the zeros `blank`."""
    for group, part in zip(groups, parts, strict=True):
        part = part if group.read is None else group.read(part)
        part = part if group.share is None else part * group.share[..., None]
        blank = part if group.rows is None else blank.index_add(1, group.rows, part)
    return blank


def typical(groups: list[Group], lengths: list[Tensor], batch: Tensor) -> Tensor:
    """The geometric mean over classes of one length each, (batch,); 1 with no class at all."""
    logs = (group.mass * length.log() for group, length in zip(groups, lengths, strict=True))
    return sum(logs, batch.new_zeros(len(batch))).exp()


def _classes(cloud: Cloud) -> list[int]:
    assert cloud.labels is not None
    if cloud.labels.is_floating_point():
        return list(range(cloud.labels.shape[-1]))
    return cloud.labels.unique().tolist()


def _membership(cloud: Cloud, label: int) -> Tensor:
    assert cloud.labels is not None
    if not cloud.labels.is_floating_point():
        return (cloud.labels == label).to(cloud.points.dtype)
    if 0 <= label < cloud.labels.shape[-1]:
        return cloud.labels[..., label]
    return torch.zeros_like(cloud.labels[..., 0])


def _restrict(cloud: Cloud, label: int) -> tuple[Cloud, Tensor]:
    """The rows of one class, and its mass. A batch entry without the class gets a stand-in."""
    weights = cloud.masses() * _membership(cloud, label)
    rows = (weights > 0).any(0)
    mass = weights.sum(-1)
    weights = torch.where(mass[:, None] > 0, weights[:, rows], 1)
    return Cloud(cloud.points[:, rows], weights / weights.sum(-1, keepdim=True)), mass
