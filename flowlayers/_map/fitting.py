"""The fit of a map: even out the kinds, and keep each stage that helps held-out rows."""

import torch
from torch import Tensor, nn

from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, Samples
from flowlayers._base.whitening import WIDEST_COVARIANCE
from flowlayers._estimators.survey import survey
from flowlayers._estimators.two_sample import discrepancy
from flowlayers._features.ratio_map import DensityRatioPreservingMap, as_used, is_unfitted
from flowlayers._features.space import Pullback, features_of
from flowlayers._map.carried import Units
from flowlayers._map.choice import Choice
from flowlayers._map.coarse import SHIFT, Coarse, Fitter
from flowlayers._map.columns import bounds_of, mention_clamped, some, tidied, units_of
from flowlayers._map.curves import straight
from flowlayers._map.judge import chosen_rows, folds_of
from flowlayers._map.kinds import Shares, even_shares, shares_by_kinds, shares_by_labels
from flowlayers._map.parts import Parts, padded
from flowlayers._map.steps import CENTRES, Space, Walk
from flowlayers._ops.neighbours import nearest

_FEW_ROWS = 12  # A batch with fewer is only shifted: no fold of it could judge anything more.
_STEP_ROWS = 4000  # of each batch
_UNMATCHED = 0.15  # of a batch
_SHORT = 6.0  # standard errors between the samples that are worth a warning


def fitted_parts(
    source: Cloud, target: Cloud, keep_shares: bool, feature_map: nn.Module | None, progress: bool
) -> Parts:
    """For checked batches, in their own units."""
    source, target = tidied(source, target)
    units = Units(target.mean()[0, 0], units_of(target), bounds_of(source, target))
    enough = min(side.points.shape[1] for side in (source, target)) >= _FEW_ROWS
    if source.labels is not None:
        shares = shares_by_labels(source, target)
    elif keep_shares and enough:
        shares = shares_by_kinds(source, target, units)
    else:
        shares = even_shares(source, target)
    _mention_unmatched(shares, source, target, keep_shares)
    source, target = shares.of(source, target)

    choice = Choice(folds_of(source, target), units, keep_shares) if enough else None
    if choice is None:
        warn(
            "few rows",
            f"A batch has fewer than {_FEW_ROWS} rows, which show little more than its mean, so "
            "the map is only a shift. Fit it on more rows.",
        )
    units, plan = (units, SHIFT) if choice is None else (choice.units, choice.plan)
    coarse = Fitter(source, target)(plan)

    rows = [chosen_rows(side, _STEP_ROWS) for side in (source, target)]
    source, target = some(source, rows[0]), some(target, rows[1])
    carried, theirs = units.carried(coarse, source), units.of(target)
    space, frame = _space(carried.moved(), theirs, feature_map, units)
    walk = Walk(carried, theirs, space)
    walk.take([] if choice is None else choice.steps(space, progress))

    mapped = walk.moved()
    mention_clamped(mapped.points[0] <= carried.bounds.low, target, units.bounds)
    if not keep_shares and enough:
        _mention_shortfall(mapped, theirs)
    features = [space.features(side).points[0] for side in (mapped, theirs)]
    parts = (
        *_written_out(coarse),
        units.unit[None],
        padded(walk.centres, CENTRES),
        padded(walk.heights, CENTRES, repeating=False),
        frame,
        torch.stack(list(units.bounds)),
        *_landmarks(features, shares.matched[0][0, rows[0]].float()),
    )
    # An average of buffers would turn an infinite bound into NaN.
    most = torch.finfo(units.centre.dtype).max / 4
    return Parts(*(part.to(units.centre).clamp(-most, most) for part in parts))


def _written_out(coarse: Coarse) -> tuple[Tensor, ...]:
    """In shapes that do not depend on the plan."""
    start, matrix, end = (part[0] for part in coarse.affine)
    if len(matrix) == 1 and matrix.shape[1] <= WIDEST_COVARIANCE:
        matrix = torch.diag(matrix[0])
    return *(coarse.curves if len(coarse.curves.knots) else straight(end)), start, matrix, end


def _space(
    source: Cloud, target: Cloud, feature_map: nn.Module | None, units: Units
) -> tuple[Space, Tensor]:
    """For batches in common units; and `Parts.frame`."""
    centre, unit, _ = units
    if feature_map is None:
        radius = float(target.variance().sum().sqrt().clamp_min(1e-6))
        space = Space(lambda c: c._replace(points=c.points / radius), lambda _, step: radius * step)
        return space, torch.stack([centre, radius * unit])

    def rows(cloud: Cloud) -> Tensor:
        return centre + unit * cloud.points[0]

    if isinstance(feature_map, DensityRatioPreservingMap) and is_unfitted(feature_map):
        feature_map.fit(
            *(Samples(rows(side), weights=side.masses()[0]) for side in (source, target))
        )
    seen = Cloud(features_of(feature_map, "target", rows(target)).points[None], target.weights)
    used, found = as_used(feature_map, True)
    k = seen.points.shape[-1] if found is None else max(found, 1)
    middle, scale = seen.mean()[0, 0], seen.units()[0, 0] * k**0.5
    scale[k:] = torch.inf

    def features(cloud: Cloud) -> Cloud:
        points = features_of(feature_map, "rows", rows(cloud)).points
        return cloud._replace(points=((points - middle) / scale).float()[None])

    def pulled(cloud: Cloud, step: Tensor) -> Tensor:
        return (Pullback(used, "source", rows(cloud)).pull_step((step[0] * scale)[:, :k]) / unit)[
            None
        ]

    return Space(features, pulled), torch.stack([middle, scale])


def _landmarks(features: list[Tensor], matched: Tensor) -> tuple[Tensor, Tensor]:
    """`Parts.landmarks` and `Parts.marks`, from the features of both batches."""
    points, marks = [], []
    for side, values in zip(features, (matched, torch.ones_like(features[1][:, 0])), strict=True):
        rows = chosen_rows(Cloud(side[None]), CENTRES)
        spacing = nearest(side[None, rows], side[None, rows], min(5, len(rows))).distances[0, :, -1]
        spacing = spacing.maximum(spacing.median()).clamp_min(1e-3)
        points.append(padded(side[rows], CENTRES))
        marks.append(padded(torch.stack([values[rows], spacing], 1), CENTRES))
    return torch.cat(points), torch.cat(marks).mT


def _mention_unmatched(shares: Shares, source: Cloud, target: Cloud, keep_shares: bool) -> None:
    ours, theirs = (
        abs(1 - float((side.masses() * matched).sum()))
        for side, matched in zip((source, target), shares.matched, strict=True)
    )
    if keep_shares and max(ours, theirs) > _UNMATCHED:
        way_out = "If the whole distributions should agree, pass keep_shares=False"
        if source.labels is not None:
            way_out = (
                "Only one batch has their labels. Check that both spell them alike, with integers "
                f"counting soft labels' columns from 0. {way_out}, and no labels"
            )
        warn(
            "unmatched",
            f"{ours:.0%} of the source and {theirs:.0%} of the target have no counterpart in the "
            f"other batch, so those rows stay apart; FlowMap.matched tells which. {way_out}.",
        )


def _mention_shortfall(mapped: Cloud, target: Cloud) -> None:
    ours, theirs = (Cloud(side.points, side.weights) for side in (mapped, target))
    if (gap := float(discrepancy(ours, survey(theirs, ours)))) > _SHORT:
        warn(
            "short map",
            f"The mapped source can still be told from the target, by {gap:.0f} standard errors: "
            "they differ in more than a smooth map can undo. Use fewer columns, or fl.flow.",
        )
