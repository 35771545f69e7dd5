"""Maps between two standardised batches under one set of weights, with their held-out scores."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._map.alignment import Balance
from flowlayers._map.coarse import Fitter, Plan
from flowlayers._map.columns import Bounds
from flowlayers._map.judge import Judge, Score, Split

_BOLDER = 1.0  # standard errors by which a bolder plan must beat a milder one
_PLAIN = 2.5  # standard errors beyond the largest that so many columns show by chance


class Trials:
    """Each map is fitted without one fold after another, and then to all rows.

    Attributes:
        source, target: the batches with the `balance`'s weights, once for each of those fits.
        fit: gives a plan's coarse maps.
        judge: gives the score of the mapped `source.points`.
    """

    def __init__(
        self,
        batches: list[Cloud],
        view: Tensor,
        bounds: Bounds,
        splits: list[Split],
        balance: Balance,
    ) -> None:
        self.batches = batches
        self.view = view
        self.bounds = bounds
        self.balance = balance
        self._splits = splits
        self._weighted = balance.of(*batches)
        self.source = splits[0].known_rows(self._weighted[0])
        self.target = splits[1].known_rows(self._weighted[1])
        self.fit = Fitter(self.source, self.target)
        self.judge = self.judge_among(view.mul)
        self._scores: dict[Plan, Score] = {}

    def under(self, balance: Balance) -> "Trials":
        """The same with other weights."""
        return Trials(self.batches, self.view, self.bounds, self._splits, balance)

    def judge_among(self, features: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Score]:
        """A `judge` that compares these features of the rows."""
        source, target = self._weighted
        ours, theirs = self._splits
        groups = None
        if source.groups is not None and target.groups is not None:
            groups = torch.cat([source.groups[0, ours.held], target.groups[0, theirs.held]], 1)
        held = Cloud(features(theirs.held_rows(self.target.points)), theirs.held_weights(target))
        judge = Judge(held, ours.held_weights(source), groups)
        return lambda rows: judge(features(ours.held_rows(self.bounds(rows))))

    def mapped(self, plan: Plan) -> Cloud:
        """The `source` after the plan's coarse maps."""
        return self.source._replace(points=self.fit(plan)(self.source.points))

    def score(self, plan: Plan) -> Score:
        """Of the plan's coarse maps."""
        if plan not in self._scores:
            self._scores[plan] = self.judge(self.mapped(plan).points)
        return self._scores[plan]

    def left_by(self, plans: tuple[Plan, ...]) -> float:
        """The difference that the `best` of the plans leaves."""
        return self.score(self.best(plans)).value

    def best(self, plans: tuple[Plan, ...]) -> Plan:
        """Among `plans` that are listed from mild to bold. It stops at one that leaves nothing."""
        best = plans[0]
        for plan in plans[1:]:
            if self.score(best).value <= 0:
                break
            if self.score(plan).beats(self.score(best), _BOLDER):
                best = plan
        return best


def scales_differ(source: Cloud, target: Cloud) -> bool:
    """Whether a mean absolute deviation plainly does, which a few held-out rows may miss."""
    return _differs(source, target, lambda batch: (batch.points - batch.mean()).abs(), _PLAIN)


def skews_differ(source: Cloud, target: Cloud) -> bool:
    """Likewise, whether a column's skew probably does."""

    def skews(batch: Cloud) -> Tensor:
        z = ((batch.points - batch.mean()) / batch.variance().sqrt()).nan_to_num(0)
        # The second part allows for the mean's own error.
        return z * z.abs() - z * batch.average(z.square() * z.abs())

    return _differs(source, target, skews, _PLAIN / 2)


def _differs(source: Cloud, target: Cloud, terms: Callable[[Cloud], Tensor], margin: float) -> bool:
    """Whether the mean of the `terms` does in some column. Rows in groups give no such evidence."""
    if source.groups is not None or target.groups is not None:
        return False
    ours, theirs = (batch._replace(points=terms(batch)) for batch in (source, target))
    noise = sum(batch.masses().square().sum() for batch in (source, target))
    errors = ((ours.variance() + theirs.variance()) / 2 * noise).sqrt()
    scores = ((ours.mean() - theirs.mean()).abs() / errors).nan_to_num(0, 0)
    return bool(scores.max() > margin + math.sqrt(2 * math.log(scores.numel())))
