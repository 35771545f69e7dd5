"""A problem as batches of unlabelled ones, with each class in its own target's deviations."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.groups import Group, merge, split
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import take


class Classes(NamedTuple):
    """Each group's particles are all of its queries. Riders are among them, with weight 0."""

    groups: list[Group]
    centres: list[Tensor]  # of each group, (entries, 1, d), in the problem's units
    scales: list[Tensor]
    given: list[Group]  # the groups in the problem's units
    queries: Tensor  # (batch, k, d), of the whole problem

    def parts(self, values: Tensor) -> list[Tensor]:
        """From values at the problem's queries, (batch, k, c), to those at each group's."""
        return [_part(group, values) for group in self.groups]

    def restored(self, index: int, points: Tensor) -> Tensor:
        """A group's standardised `points` in the problem's units."""
        return self.centres[index] + points * self.scales[index]

    def whole(self, parts: list[Tensor], width: int) -> Tensor:
        """The reverse. It is zero at padding, and in classes that only one side has."""
        if len(parts) == 1 and self.groups[0].share is None:
            return parts[0]
        return merge(self.groups, parts, self.queries.new_zeros(*self.queries.shape[:2], width))


def classes_of(problem: Problem) -> Classes:
    """Split and standardise a problem whose queries are its particles, followed by any riders."""
    groups, queries = split(problem), problem.queries.points
    if any(group.query_labels is not None for group in groups) and not queries.is_meta:
        raise RuntimeError(
            "The bandwidth 'auto' must read integer labels, which a transform such as torch.vmap "
            "hides. Give the estimator a number as its bandwidth."
        )
    riders = queries.shape[1] - problem.particles.points.shape[1]
    masses = nn.functional.pad(problem.particles.masses(), (0, riders)) if riders else None
    classes = Classes([], [], [], groups, queries)
    for group in groups:
        ours, theirs = Cloud(group.queries, _weights(group, masses)), Cloud(*group.target[:2])
        centre, scale = theirs.mean().detach(), _scale(ours, theirs)
        ours, theirs = (
            side._replace(points=(side.points - centre) / scale) for side in (ours, theirs)
        )
        classes.groups.append(group._replace(particles=ours, target=theirs, queries=ours.points))
        classes.centres.append(centre)
        classes.scales.append(scale)
    return classes


@torch.no_grad()
def _scale(particles: Cloud, target: Cloud) -> Tensor:
    """The target's deviations. A constant column takes the others', or the particles' reach."""
    variance = target.variance()
    reach = particles.average((particles.points - target.points[:, :1]).square()) / 100
    for otherwise in (variance.mean(-1, keepdim=True), reach, 1):
        variance = variance.where(variance > 0, otherwise)
    return variance.sqrt()


def _part(group: Group, values: Tensor) -> Tensor:
    if group.rows is None:
        return group.spread(values)
    return take(values, group.rows.reshape(len(values), -1)).reshape(*group.rows.shape, -1)


def _weights(group: Group, masses: Tensor | None) -> Tensor | None:
    if masses is None:
        return group.particles.weights
    weights = _part(group, masses[..., None])[..., 0]
    weights = weights if group.share is None else weights * group.share
    weights = torch.where(weights.sum(-1, keepdim=True) > 0, weights, 1)
    return weights / weights.sum(-1, keepdim=True)
