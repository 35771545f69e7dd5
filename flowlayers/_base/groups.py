"""The earlier spelling of `classes`, until its callers have moved."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from flowlayers._base.classes import class_sums as class_sums
from flowlayers._base.classes import geometric_mean, merge_classes, split_classes
from flowlayers._base.samples import Cloud, Problem

typical = geometric_mean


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

    @property
    def problem(self) -> Problem:
        return Problem(self.particles, self.target, Cloud(self.queries, None, self.query_labels))

    @property
    def membership(self) -> Tensor | None:
        return self.share


def split(problem: Problem) -> list[Group]:
    return [
        Group(*p[:2], p.queries.points, mass, rows, share, classes, p.queries.labels)
        for p, mass, rows, share, classes in split_classes(problem)
    ]


def merge(groups: list[Group], parts: list[Tensor], blank: Tensor) -> Tensor:
    parts = [p if g.read is None else g.read(p) for g, p in zip(groups, parts, strict=True)]
    return merge_classes(groups, parts, blank)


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
