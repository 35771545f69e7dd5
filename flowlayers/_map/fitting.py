"""The fit of a map: match the clusters, and keep each stage that helps held-out rows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import at_most, picked, row_numbers
from flowlayers._map.alignment import Balance, balance_by_clusters, balance_by_labels, view_of
from flowlayers._map.coarse import CURVED, MILD, PLANS, SHIFT, SMOOTH, Coarse, Fitter, Plan
from flowlayers._map.columns import Columns, columns_of
from flowlayers._map.features import feature_space
from flowlayers._map.judge import FOLDS, Split
from flowlayers._map.matching import marks_of
from flowlayers._map.steps import Space, helpful_steps
from flowlayers._map.trials import Trials, scales_differ, skews_differ
from flowlayers._stats.duplicates import find_groups

_MOST_ROWS = 8192  # of each batch
_FEWEST_ROWS = 4 * FOLDS  # A smaller batch is only shifted: no fold of it could judge more.
_FARTHEST = 1e3  # standard deviations. A source that lies further off is no different.

# Proportions of the difference that a shift leaves:
_EXPLAINED = 0.1  # A map that leaves less has undone a true distortion.
_UNEXPLAINED = 0.33  # Clusters' weights that leave more are not what the batches differ in.
_WORTH_BENDING = 0.25  # Under those weights, a bolder plan must leave less, since it stirs rows.
_WORTH_SCALING = 0.67  # and new scales less than this, since they can mimic proportions

_ALMOST_EVEN = 0.95  # the `Balance.overlap` of weights that hardly matter
_APART = 0.1  # and of batches with next to nothing in common

# Standard errors that a step must gain:
_DOUBTFUL = 0.5  # after a map that may have undone everything
_EXPECTED = -1.0  # between corresponding clusters, each of which has a shift of its own


class _Choice(NamedTuple):
    trials: Trials
    plan: Plan
    evidence: float  # standard errors that a step must gain
    matched: Tensor | None = None  # of the source's rows, if the mapped ones would mislead


def fitted_parts(
    source: Cloud, target: Cloud, keep_shares: bool, feature_map: nn.Module | None, progress: bool
) -> dict[str, Any]:
    """What `transport` needs, for two checked batches in their own units."""
    columns, batches, view = _taken_in(source, target)
    balance = Balance.even(*batches) if source.labels is None else balance_by_labels(*batches)
    weighted = balance.of(*batches)
    if min(batch.points.shape[1] for batch in batches) < _FEWEST_ROWS:
        coarse = Fitter(*weighted)(SHIFT)
        return _parts(columns, view, batches[0], balance.matched, coarse)

    bounds = columns.bounds(batches[0].points[0])
    trials = Trials(batches, view, bounds, [Split.of(batch) for batch in batches], balance)
    offset = (columns.source_centre - columns.target_centre) / columns.unit
    offset = offset.clamp(-_FARTHEST, _FARTHEST).float()
    rescales = scales_differ(*weighted)
    if not (rescales or trials.judge(trials.source.points + offset).is_clear()):
        return _parts(columns, view, batches[0], balance.matched, None)

    # Both batches are centred on all their rows. A fold's own shift would leave its error.
    if keep_shares and source.labels is None and trials.judge(trials.source.points).is_clear():
        choice = _with_clusters(trials, offset)
    else:
        plans = CURVED if skews_differ(*weighted) else PLANS[rescales:]
        choice = _Choice(trials, trials.best(plans), _DOUBTFUL, balance.matched)
    trials, plan, evidence, matched = choice
    mapped = trials.mapped(plan)
    space, frame, judge = Space(bounds, view.mul, None), None, trials.judge
    if feature_map is not None:
        space, frame = feature_space(feature_map, columns, bounds, mapped, trials.target)
        judge = trials.judge_among(space.features)
    steps, rows = helpful_steps(mapped, trials.target, space, judge, evidence, progress)

    if matched is None:
        matched = _clusters(trials, rows).matched
    parts = _parts(columns, view, batches[0], matched, trials.fit(plan))
    return parts | {"steps": [step._asdict() for step in steps], "frame": frame}


def identity_parts(batch: Cloud) -> dict[str, Any]:
    """Those of a map that leaves a batch as it is."""
    columns, batches, view = _taken_in(batch, batch)
    return _parts(columns, view, batches[0], Balance.even(*batches).matched, None)


def present_rows(batch: Cloud) -> Cloud:
    """As many rows as a fit uses, with no padding."""
    batch = at_most(batch, _MOST_ROWS)[0]
    if batch.weights is None:
        return batch
    return picked(batch, (batch.weights[0] > 0).nonzero().mT)


def _with_clusters(even: Trials, offset: Tensor) -> _Choice:
    """Do the batches differ in their clusters' proportions, or is one a distortion of the other?

    A bold map can force any distribution onto any other, and so turn rows into another cluster. The
    proportions get the benefit of the doubt, and free curves, which can mimic them, get no say.
    """
    weighted = even.under(_clusters(even, even.source.points, offset))
    whole = even.score(SHIFT).value
    by_weights = weighted.left_by(MILD)
    plans = PLANS if weighted.balance.overlap() > _ALMOST_EVEN else SMOOTH
    by_map = even.left_by(plans)
    if even.left_by(MILD) < _EXPLAINED * whole or by_map < min(_EXPLAINED * whole, by_weights / 2):
        # Find the clusters among the mapped rows, since their proportions differ by chance.
        again = even.under(_clusters(even, even.bounds(even.mapped(even.best(PLANS)).points)))
        return _Choice(again, again.best(PLANS), _DOUBTFUL)
    # The more rows the weights set aside, the more of the difference they must explain.
    if weighted.balance.overlap() < min(max(by_weights / whole, _APART), _UNEXPLAINED):
        forced = by_map > 2 * _EXPLAINED * whole
        return _Choice(
            even, even.best(PLANS), _DOUBTFUL, weighted.balance.matched if forced else None
        )
    if by_weights > max(_UNEXPLAINED * whole, by_map) and 2 * by_map < 3 * weighted.left_by(SMOOTH):
        return _Choice(even, even.best(PLANS), _DOUBTFUL)
    plan = SHIFT
    if by_weights < _WORTH_SCALING * weighted.score(SHIFT).value:
        # Other scales have blurred the clusters, so find them again.
        weighted = even.under(_clusters(even, even.bounds(weighted.mapped(MILD[1]).points)))
        by_weights = weighted.left_by(MILD)
        plan = weighted.best(MILD)
    if weighted.left_by(SMOOTH) < _WORTH_BENDING * by_weights:
        plan = weighted.best(SMOOTH)
    return _Choice(weighted, plan, _EXPECTED)


def _clusters(trials: Trials, rows: Tensor, offset: Tensor | None = None) -> Balance:
    """With the source at the last entry of `rows`."""
    source, target = trials.batches
    source = source._replace(points=rows[-1:] * trials.view)
    target = target._replace(points=target.points * trials.view)
    return balance_by_clusters(source, target, None if offset is None else offset * trials.view)


def _taken_in(source: Cloud, target: Cloud) -> tuple[Columns, list[Cloud], Tensor]:
    """The columns; both batches in standard units and float32, without duplicates; their view."""
    columns, *given = columns_of(present_rows(source), present_rows(target))
    batches = []
    for batch, centre in zip(given, (columns.source_centre, columns.target_centre), strict=True):
        batch = batch._replace(
            points=columns.standardise(batch.points, centre) * columns.measured,
            weights=batch.masses(),
        )
        batches.append(batch.map(lambda part: part.float() if part.is_floating_point() else part))
    view = view_of(*batches) * columns.measured
    return columns, [_without_duplicates(batch, view) for batch in batches], view


def _without_duplicates(batch: Cloud, view: Tensor) -> Cloud:
    """One row for each set of duplicates. Given groups stay whole, for the folds to respect."""
    if batch.groups is not None:
        return batch
    first = find_groups(batch._replace(points=batch.points * view))
    batch = picked(batch, (first == row_numbers(first))[0].nonzero().mT)
    return batch.reweighed(torch.ones_like(batch.masses()))


def _parts(
    columns: Columns, view: Tensor, source: Cloud, matched: Tensor, coarse: Coarse | None
) -> dict[str, Any]:
    """With no steps. With no coarse map either, they are the identity's."""
    return {
        "columns": columns._asdict(),
        "view": view,
        "marks": marks_of(source, matched, view),
        "coarse": coarse and [part[-1] for part in (*coarse.curves, *coarse.affine)],
        "steps": [],
        "frame": None,
    }
