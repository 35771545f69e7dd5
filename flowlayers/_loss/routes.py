"""From two checked samples to the loss's field and value, by whichever route they need."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.deferred import unless
from flowlayers._base.devices import readable, traced
from flowlayers._base.groups import merge, split
from flowlayers._base.notices import warn
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem
from flowlayers._estimators.base import Estimator
from flowlayers._loss.estimated import towards_sample
from flowlayers._loss.field import Drift, default_drift
from flowlayers._loss.pairing import with_even_contexts
from flowlayers._loss.soft import soft_drift
from flowlayers._loss.twins import distinct, mention_shared_noise
from flowlayers._loss.views import by_width, places_of, units_of

_FEW_MEMBERSHIPS = 4  # Up to here, a problem for each class costs no more than columns do.
_FEW_CONDITIONS = 10  # One draw for each context has been seen to serve for this many.
_ONE_DRAW = (
    "There is one generated row for each context, and with so many conditions the others may be "
    "too far to show its spread. Draw two for each: pass context.repeat(2, 1) to the generator."
)
_UNMATCHED = (
    "The generated rows share their contexts with each other, but not with the target's rows, "
    "which makes the generator too wide. Draw equally many rows for each target row's own context, "
    "and use no queue."
)


class Route(NamedTuple):
    """How a call's field is found."""

    estimator: Estimator | None
    conditions: int  # The context is so many last columns of both sides.
    backend: str
    ranks: Ranks
    call: int
    has_twins: Callable[[Cloud], bool]

    def field(
        self, generated: Cloud, target: Cloud, shapes: list[tuple[int, int]], normalize: bool
    ) -> tuple[Tensor, Tensor]:
        """The field, (batch, n, d), and the value, both for the mean over the batch.

        With the `shapes` of views it is the mean over those, in which the places count equally.
        """
        if traced() or not self.has_twins(generated):  # Traced, the operation minds them itself.
            return self._by_views(generated, target, shapes, normalize)
        rows = distinct(generated, target)
        if self.ranks.size > 1:
            mention_shared_noise(rows)
        field, value = self._by_views(rows.cloud, target, shapes, normalize)
        return rows.restored(field), value

    def _by_views(
        self, generated: Cloud, target: Cloud, shapes: list[tuple[int, int]], normalize: bool
    ) -> tuple[Tensor, Tensor]:
        fields, values = {}, []
        for chosen in by_width(shapes) or [[]]:
            places = [shapes[i][0] for i in chosen]
            ours, theirs = (
                places_of(c, shapes, chosen) if shapes else c for c in (generated, target)
            )
            field, value = self._by_contexts(ours, theirs)
            if self.estimator is not None:
                field = towards_sample(self.estimator, ours, theirs, self.call, self.ranks)
            if shapes or normalize:
                units = units_of(ours, theirs, field.shape[-1], places)
                field, value = field / units[:, None, None].square(), value / units
            if not shapes:
                return (field, value[0]) if len(field) == 1 else (field / len(field), value.mean())
            values += [part.mean() for part in value.split(places)]
            for i, part in zip(chosen, field.split(places), strict=True):
                fields[i] = part.transpose(0, 1).flatten(1) / (len(part) * len(shapes))
        field = torch.cat([fields[i] for i in range(len(shapes))], 1)
        return field[None], torch.stack(values).mean()

    def _by_contexts(self, generated: Cloud, target: Cloud) -> tuple[Tensor, Tensor]:
        if not self.conditions or generated.weights is target.weights is None:
            return self._by_classes(generated, target)
        ours, theirs = with_even_contexts(generated, target, self.conditions)
        field, value = self._by_classes(ours, theirs)
        return field * (ours.masses() / generated.masses().clamp_min(1e-30))[..., None], value

    def _by_classes(self, generated: Cloud, target: Cloud) -> tuple[Tensor, Tensor]:
        """Integer labels are a mask. Probabilities make a problem for each class, or columns."""
        options = self.conditions, self.estimator is None, self.backend, self.ranks
        labels = [cloud.labels for cloud in (generated, target) if cloud.labels is not None]
        if not any(part.is_floating_point() for part in labels):
            drift = default_drift(generated, target, *options)
            _warn_if_idle(drift, generated, target)
            if self.conditions:
                unless(drift.unmatched < 0.5, lambda: warn("unmatched", _UNMATCHED))
            if self.conditions > _FEW_CONDITIONS:
                unless(drift.repeats, lambda: warn("one draw", _ONE_DRAW))
            return drift.field, drift.value
        if not self.conditions and _memberships(labels) > _FEW_MEMBERSHIPS:
            return soft_drift(generated, target, self.estimator is None)
        groups = split(Problem(generated, target, generated))
        drifts = [default_drift(group.particles, group.target, *options) for group in groups]
        width = generated.points.shape[-1] - self.conditions
        blank = torch.zeros_like(generated.points[..., :width])
        values = (g.collect(g.mass * drift.value) for g, drift in zip(groups, drifts, strict=True))
        return merge(groups, [drift.field for drift in drifts], blank), sum(values, blank[:, 0, 0])


def _memberships(labels: list[Tensor]) -> float:
    """In how many classes a row has a part, on the side with more. Unread, it may be all."""
    soft = [part for part in labels if part.is_floating_point()]
    most = max(part.shape[-1] for part in soft)
    if most <= _FEW_MEMBERSHIPS or not readable(soft[0]):
        return most
    return float(torch.stack([part.sign().sum(-1).mean() for part in soft]).max())


def _warn_if_idle(drift: Drift, generated: Cloud, target: Cloud) -> None:
    def explain() -> None:
        present = generated.masses() > 0
        lonely = torch.zeros_like(present)
        if generated.labels is not None and target.labels is not None:
            lonely = ~torch.isin(generated.labels, target.labels[target.masses() > 0])
            if labels := generated.labels[lonely & present].unique().tolist():
                warn(
                    "labels",
                    f"Only one side has the label(s) {labels}, so their rows are ignored and stay "
                    "put.",
                )
        if (drift.idle & present & ~lonely).sum() > present.sum() / 2:
            warn(
                "alone",
                "Most generated rows are alone in their class, or in their problem of a batch "
                "(batch, n, d). One row shows nothing of a spread, so they stay put. Draw at least "
                "two for each.",
            )

    if generated.labels is not None or generated.weights is not None or drift.idle.shape[1] == 1:
        unless(~drift.idle | (generated.masses() == 0), explain)
