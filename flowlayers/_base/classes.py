"""Turning a labelled problem into a batch of unlabelled ones, with an entry for each class."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Problem, repeat_entries
from flowlayers._base.subsets import picked, take

_SMALL = 32  # Classes of up to this many rows are padded to one size.
_LARGE = 4096  # A class with more rows fills a device alone, and may take the short cuts.
_NO_CLASS = torch.iinfo(torch.long).max  # stands for the label of an item of weight 0


class ClassBatch(NamedTuple):
    """Some classes of a labelled problem as an unlabelled one, and where its rows came from.

    The batch of `problem` has `classes` entries for each of the original's. Each side's weights are
    normalised within a class, and padding has weight 0. A traced call cannot read integer labels,
    so there one `ClassBatch` holds all rows, and its clouds keep their labels as a mask.
    """

    problem: Problem
    mass: Tensor  # (entries,) the class's proportion of the particles; all batches' sum to 1
    rows: Tensor | None = None  # (entries, k) the queries' rows in the original; None for all
    membership: Tensor | None = None  # (entries, k) how much of each query is here; None for all
    classes: int = 1

    def spread(self, values: Tensor) -> Tensor:
        """From one value for each problem, (batch, ...), to one for each entry."""
        if self.classes == 1:
            return values
        return repeat_entries(values, self.classes)

    def collect(self, values: Tensor) -> Tensor:
        """The sum over each problem's classes: (entries, ...) to (batch, ...)."""
        return values if self.classes == 1 else values.unflatten(0, (-1, self.classes)).sum(1)

    def take(self, values: Tensor) -> Tensor:
        """From values at the original's queries, (batch, n, c), to those here, (entries, k, c)."""
        if self.rows is None:
            return self.spread(values)
        return take(values, self.rows.reshape(len(values), -1)).reshape(*self.rows.shape, -1)


class _Runs(NamedTuple):
    """One cloud's items sorted by class, on the CPU."""

    order: Tensor  # (batch, items)
    starts: Tensor  # (batch, classes): where each class begins in `order`
    sizes: Tensor  # (batch, classes)


def split_classes(problem: Problem) -> list[ClassBatch]:
    """The classes that both sides have, in batches of like size. Labels cost one host sync."""
    particles, _, queries = problem
    whole = particles.points.new_ones(len(particles.points))
    if particles.labels is None:
        present = None
        if queries.weights is not None:
            present = (queries.weights > 0).to(queries.points.dtype)
        return [ClassBatch(problem, whole, membership=present)]

    soft = [cloud.labels.shape[-1] for cloud in problem if _is_soft(cloud.labels)]  # type: ignore[union-attr]
    if readable(particles.points):
        batches = _packed(problem)
    elif soft:
        batches = [_all_rows_in_every_class(problem, max(soft))]
    else:
        return [_masked(problem, whole)]
    total = sum((batch.collect(batch.mass) for batch in batches), 0 * whole).clamp_min(1e-30)
    return [batch._replace(mass=batch.mass / batch.spread(total)) for batch in batches]


def merge_classes(batches: list[ClassBatch], parts: list[Tensor], blank: Tensor) -> Tensor:
    """Put the batches' results, each (entries, k, c), in their rows of the zeros `blank`."""
    for batch, part in zip(batches, parts, strict=True):
        if batch.membership is not None:
            part = part * batch.membership[..., None]
        if batch.rows is None:
            blank = batch.collect(part)
        else:
            rows = batch.rows.reshape(len(blank), -1, 1).expand(-1, -1, part.shape[-1])
            blank = blank.scatter_add(1, rows, part.reshape(rows.shape))
    return blank


def geometric_mean(batches: list[ClassBatch], lengths: list[Tensor], like: Tensor) -> Tensor:
    """Over the classes, of each batch's `lengths`, (entries,): (len(like),). 1 with no class."""
    if len(batches) == 1 and batches[0].rows is None and batches[0].classes == 1:
        return lengths[0]
    total = like.new_zeros(len(like))
    for batch, length in zip(batches, lengths, strict=True):
        total = total + batch.collect(batch.mass * length.log())
    return total.exp()


def is_masked(batches: list[ClassBatch]) -> bool:
    """Whether labels stand as a mask, because a traced call could not read them."""
    return any(batch.problem.queries.labels is not None for batch in batches)


def class_sums(values: Tensor, labels: Tensor, wanted: Tensor) -> Tensor:
    """For each label in `wanted`, (batch, k), the sum of `values`, (batch, n, c), that bear it.

    No shape depends on the number of classes, so there is no host sync.
    """
    ordered, width = labels.sort(-1).values.contiguous(), values.shape[-1]
    slots = torch.searchsorted(ordered, labels.contiguous())
    sums = torch.zeros_like(values).scatter_add(1, slots[..., None].expand(-1, -1, width), values)
    slots = torch.searchsorted(ordered, wanted.contiguous()).clamp_max(labels.shape[1] - 1)
    found = ordered.gather(1, slots) == wanted
    return sums.gather(1, slots[..., None].expand(-1, -1, width)) * found[..., None]


def class_means(values: Tensor, masses: Tensor, labels: Tensor, wanted: Tensor) -> Tensor:
    """Likewise, their mean under `masses`, (batch, n). It is 0 for a label that no row bears."""
    weights = masses[..., None]
    sums = class_sums(torch.cat([values * weights, weights], -1), labels, wanted)
    return sums[..., :-1] / sums[..., -1:].clamp_min(torch.finfo(sums.dtype).tiny)


def hard_labels(cloud: Cloud) -> Tensor | None:
    """Each row's likeliest class, (batch, n), or None without labels."""
    if cloud.labels is not None and cloud.labels.is_floating_point():
        return cloud.labels.argmax(-1)
    return cloud.labels


def _is_soft(labels: Tensor | None) -> bool:
    return labels is not None and labels.is_floating_point()


def _items(problem: Problem) -> list[tuple[Tensor, Tensor]]:
    """For each cloud, the classes of each row and its weight in them: (batch, n, classes a row).

    A query has the weight 1, unless it is padding.
    """
    row_weights = [
        problem.particles.masses(),
        problem.target.masses(),
        problem.queries.masses() > 0,
    ]
    items = []
    for cloud, weights in zip(problem, row_weights, strict=True):
        assert cloud.labels is not None
        weights = weights[..., None].to(cloud.points.dtype)
        if cloud.labels.is_floating_point():
            classes = torch.arange(cloud.labels.shape[-1], device=cloud.labels.device)
            items.append((classes.expand(cloud.labels.shape), cloud.labels * weights))
        else:
            items.append((cloud.labels[..., None], weights))
    return items


def _packed(problem: Problem) -> list[ClassBatch]:
    """The CPU sorts the labels, and the classes of about one size become one padded batch.

    An item is a row's membership of one class, so with soft labels a row has several.
    """
    keys = []
    amounts = []
    for labels, amount in _items(problem):
        amounts.append(amount.flatten(1))
        keys.append(torch.where(amount != 0, labels, _NO_CLASS).flatten(1))
    on_cpu = torch.cat(keys, 1).cpu()
    classes = on_cpu.unique()
    classes = classes[classes != _NO_CLASS]
    runs = [_runs(part, classes) for part in on_cpu.split([key.shape[1] for key in keys], 1)]

    ours, theirs, queries = (side.sizes for side in runs)  # each (batch, classes)
    shared = (ours > 0) & (theirs > 0)
    if lonely := classes[(~shared & (ours + queries > 0)).any(0)].tolist():
        warn(
            "labels",
            f"Only one side has the label(s) {lonely}, so their rows are ignored and stay put.",
        )

    batches = []
    for members in _by_size(torch.stack([ours, theirs, queries]).amax((0, 1)) * shared.any(0)):
        sides = zip(problem, amounts, runs, strict=True)
        (particles, _), (target, _), (at, rows) = (
            _gathered(cloud, amount, side, members, shared) for cloud, amount, side in sides
        )
        part = Problem(_normalised(particles), _normalised(target), Cloud(at.points))
        mass = particles.masses().sum(-1)
        batches.append(ClassBatch(part, mass, rows, at.weights, len(members)))
    return batches


def _runs(keys: Tensor, classes: Tensor) -> _Runs:
    ordered, order = keys.contiguous().sort(dim=1, stable=True)
    bounds = classes.expand(len(keys), -1).contiguous()
    starts = torch.searchsorted(ordered, bounds)
    return _Runs(order, starts, torch.searchsorted(ordered, bounds, right=True) - starts)


def _gathered(
    cloud: Cloud, amounts: Tensor, runs: _Runs, members: Tensor, shared: Tensor
) -> tuple[Cloud, Tensor]:
    """The classes `members` as a batch, weighted by `amounts`, and its rows' places in `cloud`.

    Padding repeats a row.
    """
    sizes = runs.sizes[:, members, None]
    places = torch.arange(int(sizes.max()), device="cpu")
    filled = (places < sizes) & shared[:, members, None]  # (batch, classes, k)
    places = (runs.starts[:, members, None] + places * filled).clamp_max(runs.order.shape[1] - 1)
    items = _sent(runs.order.gather(1, places.flatten(1)), amounts.device)
    rows = items // max(amounts.shape[1] // max(cloud.points.shape[1], 1), 1)
    weights = amounts.gather(1, items) * _sent(filled.flatten(1), amounts.device)

    def by_class(values: Tensor) -> Tensor:
        return values.unflatten(1, filled.shape[1:]).flatten(0, 1)

    chosen = picked(cloud._replace(weights=None, labels=None), rows)._replace(weights=weights)
    return chosen.map(by_class), by_class(rows)


def _sent(tensor: Tensor, device: torch.device) -> Tensor:
    """Only CUDA stages a copy from the CPU. MPS may read the tensor after it has been freed."""
    return tensor.to(device, non_blocking=device.type == "cuda")


def _by_size(sizes: Tensor) -> list[Tensor]:
    """The classes that have rows, in sets within which padding at most doubles the rows."""
    if not sizes.any():
        return []
    padded = sizes.clamp_min(_SMALL).double()
    level = (padded[sizes <= _LARGE].max() if sizes.min() <= _LARGE else 1) / padded
    alone = -1 - torch.arange(len(sizes), device="cpu")
    level = torch.where(sizes > _LARGE, alone, level.log2().long())
    return [((level == i) & (sizes > 0)).nonzero()[:, 0] for i in level[sizes > 0].unique()]


def _normalised(cloud: Cloud) -> Cloud:
    """With weights that sum to 1 in each entry. An entry without the class gets a stand-in."""
    weights = cloud.masses()
    weights = torch.where(weights.sum(-1, keepdim=True) > 0, weights, 1)
    return cloud._replace(weights=weights / weights.sum(-1, keepdim=True))


def _all_rows_in_every_class(problem: Problem, classes: int) -> ClassBatch:
    """For soft labels in a traced call: no shape depends on their values."""
    every = torch.arange(classes, device=problem.particles.points.device)[:, None, None]
    clouds = []
    for cloud, (labels, amounts) in zip(problem, _items(problem), strict=True):
        weights = ((labels[:, None] == every) * amounts[:, None]).sum(-1).flatten(0, 1)
        clouds.append(cloud._replace(labels=None).repeated(classes)._replace(weights=weights))
    particles, target, at = clouds
    mass = particles.masses().sum(-1)
    shared = (mass > 0) & (target.masses().sum(-1) > 0)
    part = Problem(_normalised(particles), _normalised(target), Cloud(at.points))
    return ClassBatch(part, mass * shared, None, at.masses() * shared[:, None], classes)


def _masked(problem: Problem, whole: Tensor) -> ClassBatch:
    """For integer labels in a traced call."""
    queries = problem.queries
    present = queries.masses() > 0
    sides = []
    for cloud in (problem.particles, problem.target):
        assert cloud.labels is not None and queries.labels is not None
        weights = cloud.masses()[..., None]
        mass = class_sums(weights, cloud.labels, cloud.labels)
        sides.append(cloud._replace(weights=(weights / mass.clamp_min(1e-30))[..., 0]))
        present = present & (class_sums(weights, cloud.labels, queries.labels)[..., 0] > 0)
    return ClassBatch(
        Problem(sides[0], sides[1], queries), whole, membership=present.to(whole.dtype)
    )
