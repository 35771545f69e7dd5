"""What a `FlowMap` does before its flow: it weighs the rows, and fits curves and an affine map."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud
from flowlayers._flows.affine import Affine, affine_map
from flowlayers._flows.clusters import clusters_of, paired
from flowlayers._flows.comparison import discrepancy, size_of, survey
from flowlayers._flows.curves import Curves, fitted_curves

_FEW = 8  # clusters. Among more, the two samples' counts often differ by chance.
_CLEAR = 2.0  # standard errors by which weights must bring the samples closer


class Coarse(NamedTuple):
    """A map, and the source after it."""

    curves: Curves
    affine: Affine
    source: Cloud
    gap: Tensor  # that is left to the target


def coarse_map(source: Cloud, target: Cloud) -> Coarse:
    """The source is reweighed if its clusters' shares are not the target's.

    No smooth distortion changes the share of a cluster, and a map that did would tear it apart.
    """
    plain = _curved_or_straight(source, target)
    if plain.gap < _CLEAR or (source.labels is not None and target.labels is not None):
        return plain
    ours, theirs = clusters_of(source), clusters_of(target)
    counts = ours.shape[-1], theirs.shape[-1]
    if min(counts) > 1 and (partners := paired(source, ours, target, theirs)) is not None:
        factors = (ours * target.average(partners) / source.average(ours)).sum(-1)
        trial = _curved_or_straight(source.reweighed(factors), target)
        return trial if trial.gap < plain.gap - _CLEAR else plain
    if counts[0] != counts[1] and max(counts) <= _FEW and plain.gap > 3 * _CLEAR:
        warn(
            "clusters",
            f"The source falls into {counts[0]} separate cluster(s) and the target into "
            f"{counts[1]}, so the map may split or merge some. Leave out the rows that have no "
            "counterpart, or give both sides labels.",
        )
    return plain


def with_equal_classes(source: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
    """Both sides, with the target's share for each class that both have, and none for the rest."""
    if source.labels is None or target.labels is None:
        return source, target
    ours, theirs = source.labels, target.labels
    if ours.is_floating_point() != theirs.is_floating_point():
        count = (ours if ours.is_floating_point() else theirs).shape[-1]
        classes = torch.arange(count, device=ours.device)
    else:
        classes = ours if ours.is_floating_point() else torch.cat([ours, theirs], 1).unique()
    ours, theirs = (
        labels if labels.is_floating_point() else (labels[..., None] == classes).to(source.points)
        for labels in (ours, theirs)
    )
    have, want = source.average(ours), target.average(theirs)
    if not (have * want).any():
        raise ValueError("source and target have no label in common. Leave the labels out.")
    factors = (ours * torch.where(have > 0, want / have, 0)).sum(-1)
    return source.reweighed(factors), target.reweighed((theirs * (have > 0)).sum(-1))


def gap_between(source: Cloud, target: Cloud) -> Tensor:
    """How far apart the samples are, in standard errors, whatever the columns' units."""
    unit, centre = target.units(), target.mean()
    ours, theirs = (Cloud((side.points - centre) / unit, side.weights) for side in (source, target))
    return discrepancy(ours, survey(theirs, ours))


def _curved_or_straight(source: Cloud, target: Cloud) -> Coarse:
    """Mixing columns changes their shapes too, and curves would then mislead the affine map.

    So they stay only if they bring the whole samples closer.
    """

    def after(curves: Curves) -> Coarse:
        curved = source._replace(points=curves(source.points[0])[None])
        affine = affine_map(curved, target)
        mapped = source._replace(points=affine(curved.points))
        return Coarse(curves, affine, mapped, gap_between(mapped, target))

    straight = after(Curves(source.points[0, :0], source.points[0, :0]))
    curves = fitted_curves(source, straight.source, target, float(size_of(source, target)))
    return straight if curves is None else min(straight, after(curves), key=lambda c: float(c.gap))
