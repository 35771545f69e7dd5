"""A map's steps among the features of a `feature_map`."""

import torch
from torch import Tensor, nn

from flowlayers._base.ranks import alone
from flowlayers._base.samples import Cloud, Samples
from flowlayers._features.ratio_map import as_used, is_unfitted
from flowlayers._features.space import Pullback, features_of
from flowlayers._map.columns import Bounds, Columns
from flowlayers._map.steps import Space


def feature_space(
    feature_map: nn.Module, columns: Columns, bounds: Bounds, source: Cloud, target: Cloud
) -> tuple[Space, Tensor]:
    """For a coarsely mapped `source`; and the features' centre and unit, (2, k).

    A ratio map that has no fit gets one. Only the directions that it has found count.
    """
    rows = [columns.unstandardise(side.points[-1]) for side in (source, target)]
    if is_unfitted(feature_map):
        weights = [side.masses()[-1] for side in (source, target)]
        with alone():
            feature_map.fit(*map(Samples, rows, weights))  # type: ignore[operator]
    seen = Cloud(features_of(feature_map, "target", rows[1]).points[None], target.masses()[-1:])
    used, found = as_used(feature_map, True)
    count = seen.points.shape[-1] if found is None else max(found, 1)
    frame = torch.cat([seen.mean()[0], seen.units()[0]])
    frame[1, count:] = torch.inf

    def pull_back(standard: Tensor, change: Tensor) -> Tensor:
        given = columns.unstandardise(standard.flatten(0, -2))
        step = (change.flatten(0, -2) * frame[1])[:, :count]
        moved = given + Pullback(used, "source", given).pull_step(step)
        return (
            columns.standardise(moved, columns.target_centre).view_as(standard).float() - standard
        )

    return Space(bounds, lambda z: features_at(feature_map, columns, frame, z), pull_back), frame


def features_at(
    feature_map: nn.Module, columns: Columns, frame: Tensor, standard: Tensor
) -> Tensor:
    """The standardised features of standardised rows, (..., d) to (..., k)."""
    rows = columns.unstandardise(standard.flatten(0, -2))
    features = features_of(feature_map, "rows", rows).points
    return ((features - frame[0]) / frame[1]).to(standard.dtype).unflatten(0, standard.shape[:-1])
