"""From two samples to the loss's value and gradient, by whichever route they need."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import class_sums, merge_classes, split_classes
from flowlayers._base.devices import on_host, traced
from flowlayers._base.notices import warn
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem, Samples, as_pair, as_samples, require_valid
from flowlayers._base.syncs import checksum, read_scalars, tainted
from flowlayers._estimators.base import Estimator, require_finite_result
from flowlayers._loss.columns import balanced, has_uneven_columns
from flowlayers._loss.duplicates import distinct, may_repeat
from flowlayers._loss.estimated import estimated_field
from flowlayers._loss.field import Result, default_field
from flowlayers._loss.pairing import has_uneven_contexts, with_even_contexts
from flowlayers._loss.soft import soft_field
from flowlayers._loss.views import by_width, places_of, units_of
from flowlayers._stats.duplicates import find_groups
from flowlayers._stats.equal_rows import merged

_FEW_MEMBERSHIPS = 4  # Up to here, a problem for each class costs no more than columns do.


class Route(NamedTuple):
    """The options that say how a call's field is found."""

    estimator: Estimator | None
    shapes: list[tuple[int, int]]  # (places, features) of each view; empty without views
    normalize: bool
    backend: str
    ranks: Ranks  # They all hold the same rows, and share the work.
    call: int
    conditions: int = 0  # The context is so many last columns of both sides.
    uneven_contexts: bool = False  # whether the sides may differ in their contexts' weights
    dense_labels: bool = False  # whether a row has a part in many classes


def towards_sample(ours: Samples, theirs: Samples, route: Route) -> tuple[Tensor, Tensor]:
    """The value, a scalar, and its gradient, (batch, n, d).

    The default field syncs the host once, before the work on all pairs: that read checks the rows,
    and says which of the costly remedies they need. A traced call applies them all.
    """
    if route.estimator is not None:
        as_samples("generated", ours)  # refuses a context, which a flow's step cannot honour
    generated, target = as_pair(ours, theirs)
    conditions = 0 if ours.context is None else ours.context.shape[-1]
    flags = _label_flags(generated, target)
    if not traced():
        flags["duplicates"] = may_repeat(generated, target).any()
        flags["columns"] = has_uneven_columns(target, conditions).any()
        if conditions:
            flags["contexts"] = has_uneven_contexts(generated, target, conditions)
    seen = read_scalars(total=checksum(*generated, *target), **flags)
    if not math.isfinite(seen["total"]):
        require_valid(generated=ours, target=theirs)
    _warn_of_idle_rows(generated, target, seen)
    route = route._replace(
        conditions=conditions,
        uneven_contexts=bool(seen.get("contexts", conditions)),
        dense_labels=_has_dense_labels(generated, target, seen),
    )

    if seen.get("columns", True) and not route.shapes:  # A view's channels keep their geometry.
        points, divisors = balanced(target, conditions)
        scaled = generated._replace(points=generated.points / divisors)
        field, value = _by_groups(scaled, target._replace(points=points / divisors), route, True)
        field = field / divisors[..., : field.shape[-1]]
    else:
        field, value = _by_groups(generated, target, route, bool(seen.get("duplicates", True)))

    gradient = field * (generated.masses() / -len(field))[..., None]
    if route.estimator is not None or on_host(gradient):
        require_finite_result(gradient)
    return tainted(value, *generated, *target).mean(), tainted(gradient, *generated, *target)


def _by_groups(generated: Cloud, target: Cloud, route: Route, search: bool) -> Result:
    """No row may meet another of its group. Without groups, `search` for duplicates."""
    if generated.groups is None and search:
        rows = distinct(generated, target, route.conditions)
        field, value = _by_views(rows.cloud, target, route)
        return Result(rows.restored(field), value)
    if generated.groups is None or not (route.estimator or route.dense_labels):
        return _by_views(generated, target, route)
    # These routes cut the rows into fixed halves, so one row speaks for each group.
    leaders = merged(generated, find_groups(generated))
    field, value = _by_views(leaders._replace(groups=None), target._replace(groups=None), route)
    return Result(_with_weights_of(leaders, generated, field), value)


def _with_weights_of(reweighed: Cloud, given: Cloud, field: Tensor) -> Tensor:
    """A field for the `given` weights that has the effect of `field` under the others."""
    return field * (reweighed.masses() / given.masses().clamp_min(1e-30))[..., None]


def _by_views(generated: Cloud, target: Cloud, route: Route) -> Result:
    """The mean over the views, in each of which the places count equally."""
    if not route.shapes:
        return _in_units(generated, target, route, [])
    fields = {}
    values = []
    for chosen in by_width(route.shapes):
        places = [route.shapes[view][0] for view in chosen]
        ours = places_of(generated, route.shapes, chosen)
        theirs = places_of(target, route.shapes, chosen)
        field, value = _in_units(ours, theirs, route, places)
        values += [part.mean() for part in value.split(places)]
        for view, part in zip(chosen, field.split(places), strict=True):
            fields[view] = part.transpose(0, 1).flatten(1) / len(part)
    field = torch.cat([fields[view] for view in sorted(fields)], 1) / len(fields)
    return Result(field[None], torch.stack(values).mean(0, keepdim=True))


def _in_units(generated: Cloud, target: Cloud, route: Route, places: list[int]) -> Result:
    """With lengths in the target's radius, for views or on request."""
    field, value = _by_contexts(generated, target, route)
    if route.estimator is not None:
        field = estimated_field(route.estimator, generated, target, route.call, route.ranks)
    if not (places or route.normalize):
        return Result(field, value)
    units = units_of(generated, target, field.shape[-1], places)
    return Result(field / units[:, None, None].square(), value / units)


def _by_contexts(generated: Cloud, target: Cloud, route: Route) -> Result:
    if not route.uneven_contexts:
        return _by_classes(generated, target, route)
    ours, theirs = with_even_contexts(generated, target, route.conditions)
    field, value = _by_classes(ours, theirs, route)
    return Result(_with_weights_of(ours, generated, field), value)


def _by_classes(generated: Cloud, target: Cloud, route: Route) -> Result:
    """Integer labels are a mask. Probabilities make a problem for each class, or columns."""
    with_field = route.estimator is None
    options = route.conditions, with_field, route.backend, route.ranks
    if not _soft_labels(generated, target):
        return default_field(generated, target, *options)
    if route.dense_labels and not route.conditions:
        return soft_field(generated, target, with_field)
    batches = split_classes(Problem(generated, target, generated))
    width = generated.points.shape[-1] - route.conditions
    blank = torch.zeros_like(generated.points[..., :width])
    fields = []
    value = blank.new_zeros(len(blank))
    for batch in batches:
        result = default_field(batch.problem.particles, batch.problem.target, *options)
        fields.append(result.field)
        value = value + batch.collect(batch.mass * result.value)
    return Result(merge_classes(batches, fields, blank), value)


def _soft_labels(generated: Cloud, target: Cloud) -> list[Tensor]:
    labels = (generated.labels, target.labels)
    return [part for part in labels if part is not None and part.is_floating_point()]


def _has_dense_labels(generated: Cloud, target: Cloud, seen: dict[str, float]) -> bool:
    """A traced call cannot count a row's classes, and takes it to be in all."""
    if traced():
        return any(part.shape[-1] > _FEW_MEMBERSHIPS for part in _soft_labels(generated, target))
    return seen.get("memberships", 0) > _FEW_MEMBERSHIPS


def _label_flags(generated: Cloud, target: Cloud) -> dict[str, Tensor]:
    """Scalars for `read_scalars`: how many classes a row has, or whether rows have none to meet."""
    if generated.labels is None or target.labels is None or traced():
        return {}
    if soft := _soft_labels(generated, target):
        return {"memberships": torch.stack([part.sign().sum(-1).mean() for part in soft]).max()}
    ours = generated.masses().sign()
    theirs = target.masses().sign()
    sides = torch.cat([torch.stack([ours, 0 * ours], -1), torch.stack([0 * theirs, theirs], -1)], 1)
    labels = torch.cat([generated.labels, target.labels], 1)
    drawn, real = class_sums(sides, labels, generated.labels).unbind(-1)
    return {
        "one-sided": ((real == 0) * ours).any(),
        "alone": ((drawn == 1) * ours).sum() > ours.sum() / 2,
    }


def _warn_of_idle_rows(generated: Cloud, target: Cloud, seen: dict[str, float]) -> None:
    if generated.labels is None or target.labels is None:
        return
    if seen.get("one-sided"):
        ours = generated.labels[generated.masses() > 0]
        if labels := ours[~torch.isin(ours, target.labels[target.masses() > 0])].unique().tolist():
            warn(
                "labels",
                f"Only one side has the label(s) {labels}, so their rows are ignored and stay put.",
            )
    if seen.get("alone") and generated.points.shape[1] > 1:
        warn(
            "alone",
            "Most generated rows are alone in their class. One row shows nothing of a spread, so "
            "they stay put. Draw at least two for each class.",
        )
