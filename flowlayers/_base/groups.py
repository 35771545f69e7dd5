"""Turning a labelled problem into a batch of unlabelled ones, with an entry for each class."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Problem

_SMALL = 32  # Classes of up to this many rows are padded to one size.
_LARGE = 4096  # A class with more rows fills a device alone, and may take the short cuts.


class Group(NamedTuple):
    """Classes of about one size, as a batch with `classes` entries for each of the problem's.

    Each side's weights are normalised within a class, and padding has weight 0. Where labels
    cannot be read there is one group, whose clouds keep their integer labels as a mask.
    """

    particles: Cloud
    target: Cloud
    queries: Tensor  # (entries, k, d)
    mass: Tensor  # (entries,) the class's part of the particles; over all groups they sum to 1
    rows: Tensor | None = None  # (entries, k) where the queries stand among all; None for all
    share: Tensor | None = None  # (entries, k) how much of each query belongs here; None for all
    classes: int = 1
    query_labels: Tensor | None = None  # (entries, k), where labels are a mask
    # Where a lattice stands in for the rows:
    read: Callable[[Tensor], Tensor] | None = None  # results at the rows, from those at `queries`
    multiplicity: float = 1.0  # how many rows a node stands for

    def spread(self, values: Tensor) -> Tensor:
        """From one value for each problem, (batch, ...), to one for each entry."""
        if self.classes == 1:
            return values
        return values[:, None].expand(-1, self.classes, *values.shape[1:]).flatten(0, 1)

    def collect(self, values: Tensor) -> Tensor:
        """The sum over each problem's classes: (entries, ...) to (batch, ...)."""
        return values if self.classes == 1 else values.unflatten(0, (-1, self.classes)).sum(1)


def split(problem: Problem) -> list[Group]:
    """The classes that both sides have. Warns once if some particles have no target."""
    particles, target, queries = problem
    present = None if queries.weights is None else (queries.weights > 0).to(queries.points.dtype)
    whole = particles.points.new_ones(len(particles.points))
    if particles.labels is None:
        return [Group(particles, target, queries.points, whole, share=present)]
    if readable(particles.points):
        groups = _packed(problem)
    elif soft := [c.labels.shape[-1] for c in problem if _is_soft(c.labels)]:  # type: ignore[union-attr]
        groups = [_all_rows_in_every_class(problem, max(soft))]
    else:
        return [_masked(problem, whole)]
    total = sum((group.collect(group.mass) for group in groups), 0 * whole).clamp_min(1e-30)
    return [group._replace(mass=group.mass / group.spread(total)) for group in groups]


def merge(groups: list[Group], parts: list[Tensor], blank: Tensor) -> Tensor:
    """Put the groups' results, each (entries, k, c), in their rows of the zeros `blank`."""
    for group, part in zip(groups, parts, strict=True):
        part = part if group.read is None else group.read(part)
        part = part if group.share is None else part * group.share[..., None]
        if group.rows is None:
            blank = group.collect(part)
        else:
            rows = group.rows.reshape(len(blank), -1, 1).expand(-1, -1, part.shape[-1])
            blank = blank.scatter_add(1, rows, part.reshape(rows.shape))
    return blank


def typical(groups: list[Group], lengths: list[Tensor], batch: Tensor) -> Tensor:
    """The geometric mean over classes of each group's `lengths`, (entries,): (batch,).

    It is 1 with no class at all.
    """
    if len(groups) == 1 and groups[0].rows is None and groups[0].classes == 1:
        return lengths[0]
    logs = (g.collect(g.mass * length.log()) for g, length in zip(groups, lengths, strict=True))
    return sum(logs, batch.new_zeros(len(batch))).exp()


def in_bandwidths(group: Group, bandwidth: Tensor, *, scores: bool = False) -> Group:
    """Centre a group on its particles and divide by `bandwidth`, (entries,).

    With `scores`, the target holds gradients, which scale the other way.
    """
    ours, theirs, unit = group.particles, group.target, bandwidth[:, None, None]
    centre = _centre(ours)
    particles = (ours.points - centre) / unit
    queries = particles if group.queries is ours.points else (group.queries - centre) / unit
    target = theirs.points * unit if scores else (theirs.points - centre) / unit
    return group._replace(
        particles=ours._replace(points=particles),
        target=theirs._replace(points=target),
        queries=queries,
    )


def _centre(cloud: Cloud) -> Tensor:
    points = cloud.points.detach()
    if cloud.weights is None:
        return points.mean(1, keepdim=True)
    weights = cloud.weights.detach()[..., None]  # Under a mask they sum to 1 in each class.
    return (weights * points).sum(1, keepdim=True) / weights.sum(1, keepdim=True)


def class_sums(values: Tensor, labels: Tensor, wanted: Tensor) -> Tensor:
    """For each label in `wanted`, (batch, k), the sum of `values`, (batch, n, c), that bear it.

    No shape depends on the number of classes, so nothing is read from the device.
    """
    ordered, width = labels.sort(-1).values.contiguous(), values.shape[-1]
    slots = torch.searchsorted(ordered, labels.contiguous())
    sums = torch.zeros_like(values).scatter_add(1, slots[..., None].expand(-1, -1, width), values)
    slots = torch.searchsorted(ordered, wanted.contiguous()).clamp_max(labels.shape[1] - 1)
    found = ordered.gather(1, slots) == wanted
    return sums.gather(1, slots[..., None].expand(-1, -1, width)) * found[..., None]


def _is_soft(labels: Tensor | None) -> bool:
    return labels is not None and labels.is_floating_point()


def _memberships(cloud: Cloud) -> tuple[Tensor, Tensor]:
    """The classes that each row belongs to, and how much: both (batch, n, classes a row)."""
    assert cloud.labels is not None
    if not cloud.labels.is_floating_point():
        return cloud.labels[..., None], torch.ones_like(cloud.points[..., :1])
    classes = torch.arange(cloud.labels.shape[-1], device=cloud.labels.device)
    return classes.expand(cloud.labels.shape), cloud.labels


def _packed(problem: Problem) -> list[Group]:
    """One read brings the labels to the host, which sorts them and cuts them into groups."""
    nobody, device = torch.iinfo(torch.long).max, problem.particles.points.device
    keys, amounts = [], []
    for side, cloud in enumerate(problem):
        labels, amount = _memberships(cloud)
        weights = cloud.masses() if side < 2 else cloud.masses() > 0
        amounts.append((amount * weights[..., None]).flatten(1))
        keys.append(torch.where(amounts[-1] != 0, labels.flatten(1), nobody))
    on_host = torch.cat(keys, 1).cpu()
    classes = on_host.unique()
    classes = classes[classes != nobody]
    bounds = classes.expand(len(on_host), -1).contiguous()
    orders, starts, sizes = [], [], []
    for key in on_host.split([key.shape[1] for key in keys], 1):
        ordered, order = key.contiguous().sort(dim=1, stable=True)
        orders.append(order)
        starts.append(torch.searchsorted(ordered, bounds))
        sizes.append(torch.searchsorted(ordered, bounds, right=True) - starts[-1])
    met = (sizes[0] > 0) & (sizes[1] > 0)
    if lonely := classes[(~met & (sizes[0] + sizes[2] > 0)).any(0)].tolist():
        warn(
            "labels",
            f"Only one side has the label(s) {lonely}, so their rows are ignored and stay put.",
        )

    def take(side: int, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A side's points, amounts and rows in these classes. Padding repeats a row."""
        size, order, points = sizes[side][:, members, None], orders[side], problem[side].points
        places = torch.arange(int(size.max()), device="cpu")
        filled = (places < size) & met[:, members, None]
        places = (starts[side][:, members, None] + places * filled).clamp_max(order.shape[1] - 1)
        items = order.gather(1, places.flatten(1)).to(device, non_blocking=True)
        rows, shape = items // max(order.shape[1] // max(points.shape[1], 1), 1), filled.shape
        amount = amounts[side].gather(1, items).view(shape) * filled.to(device, non_blocking=True)
        points = points.gather(1, rows[..., None].expand(-1, -1, points.shape[-1]))
        points = points.view(*shape, points.shape[-1])
        return points.flatten(0, 1), amount.flatten(0, 1), rows.view(shape).flatten(0, 1)

    groups = []
    for members in _by_size(torch.stack(sizes).amax((0, 1)) * met.any(0)):
        (ours, mass), (theirs, _) = (_normalised(*take(side, members)[:2]) for side in (0, 1))
        queries, share, rows = take(2, members)
        groups.append(Group(ours, theirs, queries, mass, rows, share, len(members)))
    return groups


def _by_size(sizes: Tensor) -> list[Tensor]:
    """The classes that have rows, in sets within which padding at most doubles the rows."""
    if not sizes.any():
        return []
    padded = sizes.clamp_min(_SMALL).double()
    level = (padded[sizes <= _LARGE].max() if sizes.min() <= _LARGE else 1) / padded
    alone = -1 - torch.arange(len(sizes), device="cpu")
    level = torch.where(sizes > _LARGE, alone, level.log2().long())
    return [((level == i) & (sizes > 0)).nonzero()[:, 0] for i in level[sizes > 0].unique()]


def _normalised(points: Tensor, weights: Tensor) -> tuple[Cloud, Tensor]:
    """A class's rows and its mass. An entry without the class gets a stand-in."""
    mass = weights.sum(-1, keepdim=True)
    weights = torch.where(mass > 0, weights, 1)
    return Cloud(points, weights / weights.sum(-1, keepdim=True)), mass[:, 0]


def _all_rows_in_every_class(problem: Problem, classes: int) -> Group:
    every = torch.arange(classes, device=problem.particles.points.device)[:, None, None]
    points, amounts = [], []
    for side, cloud in enumerate(problem):
        labels, amount = _memberships(cloud)
        weights = cloud.masses() if side < 2 else cloud.masses() > 0
        amount = ((labels[:, None] == every) * amount[:, None]).sum(-1) * weights[:, None]
        amounts.append(amount.flatten(0, 1))
        points.append(cloud.points[:, None].expand(-1, classes, -1, -1).flatten(0, 1))
    (ours, mass), (theirs, target_mass) = (_normalised(points[i], amounts[i]) for i in (0, 1))
    met = (mass > 0) & (target_mass > 0)
    return Group(ours, theirs, points[2], mass * met, None, amounts[2] * met[:, None], classes)


def _masked(problem: Problem, whole: Tensor) -> Group:
    queries, sides = problem.queries, []
    share = queries.masses() > 0
    for cloud in problem[:2]:
        assert cloud.labels is not None and queries.labels is not None
        weights = cloud.masses()[..., None]
        mass = class_sums(weights, cloud.labels, cloud.labels)
        sides.append(cloud._replace(weights=(weights / mass.clamp_min(1e-30))[..., 0]))
        share = share & (class_sums(weights, cloud.labels, queries.labels)[..., 0] > 0)
    share = share.to(whole.dtype)
    return Group(sides[0], sides[1], queries.points, whole, None, share, 1, queries.labels)
