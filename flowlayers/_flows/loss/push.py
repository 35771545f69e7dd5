"""From two checked samples to the loss's field and value, by whichever route they need."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.deferred import unless
from flowlayers._base.groups import merge, split
from flowlayers._base.notices import warn
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem
from flowlayers._estimators.base import Estimator
from flowlayers._flows.loss.estimated import towards_sample
from flowlayers._flows.loss.field import Push, default_push
from flowlayers._flows.loss.views import by_width, places_of, units_of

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

    def push(self, generated: Cloud, target: Cloud, normalize: bool) -> tuple[Tensor, Tensor]:
        """The field, (batch, n, d), and the value, both for the mean over the batch."""
        field, value = self._in_units(generated, target, [] if normalize else None)
        return field / len(field), value.mean()

    def push_views(
        self, generated: Cloud, target: Cloud, shapes: list[tuple[int, int]]
    ) -> tuple[Tensor, Tensor]:
        """The same for the mean over the views, in each of which the places count equally."""
        fields, values = {}, []
        for chosen in by_width(shapes):
            places = [shapes[i][0] for i in chosen]
            ours, theirs = (places_of(cloud, shapes, chosen) for cloud in (generated, target))
            field, value = self._in_units(ours, theirs, places)
            values += [part.mean() for part in value.split(places)]
            for i, part in zip(chosen, field.split(places), strict=True):
                fields[i] = part.transpose(0, 1).flatten(1) / (len(part) * len(shapes))
        field = torch.cat([fields[i] for i in range(len(shapes))], 1)
        return field[None], torch.stack(values).mean()

    def _in_units(
        self, generated: Cloud, target: Cloud, places: list[int] | None
    ) -> tuple[Tensor, Tensor]:
        """In the data's units if `places` is None, and otherwise in those of `units_of`."""
        field, value = self._by_classes(generated, target)
        if self.estimator is not None:
            field = towards_sample(self.estimator, generated, target, self.call, self.ranks)
        if places is None:
            return field, value
        units = units_of(generated, target, field.shape[-1], places)
        return field / units[:, None, None].square(), value / units

    def _by_classes(self, generated: Cloud, target: Cloud) -> tuple[Tensor, Tensor]:
        """Integer labels are a mask. Probabilities make a batch, with an entry for each class."""
        options = self.conditions, self.estimator is None, self.backend, self.ranks
        labels = [cloud.labels for cloud in (generated, target) if cloud.labels is not None]
        if not any(part.is_floating_point() for part in labels):
            push = default_push(generated, target, *options)
            _warn_if_idle(push, generated, target)
            if self.conditions:
                unless(push.unmatched < 0.5, lambda: warn("unmatched", _UNMATCHED))
            if self.conditions > _FEW_CONDITIONS:
                unless(push.repeats, lambda: warn("one draw", _ONE_DRAW))
            return push.field, push.value
        groups = split(Problem(generated, target, generated))
        pushes = [default_push(group.particles, group.target, *options) for group in groups]
        width = generated.points.shape[-1] - self.conditions
        blank = torch.zeros_like(generated.points[..., :width])
        values = (g.collect(g.mass * push.value) for g, push in zip(groups, pushes, strict=True))
        return merge(groups, [push.field for push in pushes], blank), sum(values, blank[:, 0, 0])


def _warn_if_idle(push: Push, generated: Cloud, target: Cloud) -> None:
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
        if (push.idle & present & ~lonely).sum() > present.sum() / 2:
            warn(
                "alone",
                "Most generated rows are alone in their class, or in their problem of a batch "
                "(batch, n, d). One row shows nothing of a spread, so they stay put. Draw at least "
                "two for each.",
            )

    if generated.labels is not None or generated.weights is not None or push.idle.shape[1] == 1:
        unless(~push.idle | (generated.masses() == 0), explain)
