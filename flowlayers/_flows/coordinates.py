"""The coordinates that wrap a method: features, and those in which a support has no edge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.densities import is_density
from flowlayers._base.samples import Samples
from flowlayers._features.space import FeatureSpace, Pullback, map_of, target_features
from flowlayers._flows.density.support import support_of

WayBack = Callable[[Tensor, bool], Tensor]
"""From a change in these coordinates, and whether it is damped, to one in those outside."""


class Entered(NamedTuple):
    """The particles, any riders, and the target, in other coordinates."""

    samples: list[Samples]
    target: Any
    ways_back: tuple[WayBack, ...] = ()  # the innermost first


def among_features(outside: Entered, space: FeatureSpace) -> Entered:
    """A damped step is to move the features by itself. Any other comes back as the paper's Jᵀw."""
    samples, target, ways_back = outside
    feature_map = map_of(space, is_density(target))
    target = target_features(feature_map, target, samples[0].points)
    names = zip(("particles", "at"), samples, strict=False)
    views = [Pullback(feature_map, name, sample) for name, sample in names]

    def back(change: Tensor, damped: bool) -> Tensor:
        parts = change.split([view.features.points.shape[-2] for view in views], -2)
        pairs = zip(views, parts, strict=True)
        return torch.cat(
            [view.pull_step(part) if damped else view.pull(part) for view, part in pairs]
        )

    return Entered([view.features for view in views], target, (back, *ways_back))


def unbounded(outside: Entered) -> Entered:
    """They are those outside, unless the target is a Distribution with a bounded support."""
    samples, target, ways_back = outside
    if (support := support_of(target)) is None:
        return outside
    free = [sample.with_points(support.free(sample)) for sample in samples]

    def back(change: Tensor, _: bool) -> Tensor:
        start, points = (torch.cat([s.points for s in side], -2) for side in (free, samples))
        present = torch.cat([support.present(sample) for sample in samples], -2)
        return (support.transform(start + change) - points).where(present, 0)

    return Entered(free, support.log_density, (back, *ways_back))
