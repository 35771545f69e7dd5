"""Which stages of a map run, and how far: those that help held-out rows."""

from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Cloud
from flowlayers._map.carried import Carried, Units
from flowlayers._map.coarse import AFFINE, PLANS, SHIFT, Fitter, Plan
from flowlayers._map.judge import PARTS, Fold, Judge, Score, kept, mixing, neighbours
from flowlayers._map.steps import Space, Step, Walk, helpful_steps

# Batches that a shift mixes this well must keep so many of each row's neighbours, unless the map
# leaves no more than this share of what the shift leaves: then it has undone a true distortion.
_MIXED, _KEPT = 0.6, 0.74
_EXPLAINED = 0.25, 0.1  # for a map of single columns, and for one that mixes them
_FEW_COLUMNS = 4  # In so few, a smooth map may stretch a neighbourhood but cannot stir it.
_SHARES = (1.0, 0.5, 0.25, 0.12)  # of a step


class Choice:
    """The trials of one fit, in turn: `units`, `plan` and `steps`."""

    def __init__(self, folds: list[Fold], units: Units, keep_shares: bool) -> None:
        self._folds, self._fitters = folds, [Fitter(*fold.known) for fold in folds]
        self._targets = [units.of(fold.held[1]) for fold in folds]
        self.units = self._pinned_or_not(units)
        self._before = neighbours(units.of(folds[0].known[0]).points)
        self._careful = keep_shares and len(units.unit) > _FEW_COLUMNS
        self._careful = self._careful and self._mixing(self.units, SHIFT) > _MIXED

        judge = Judge(self._targets)
        scores = {p: judge(s.moved() for s in self._carried(p, held=True)) for p in PLANS}
        self.plan = _best(scores)

        def explains(plan: Plan) -> bool:
            most = _EXPLAINED[plan.mixing > 0] * scores[SHIFT].value
            return scores[plan].is_below(most) or not (plan.mixing or scores[plan].is_clear())

        if not explains(self.plan) and not self._allows(self._known(self.plan)):
            allowed = [
                p for p in PLANS if p == SHIFT or explains(p) or self._allows(self._known(p))
            ]
            self.plan = _best({plan: scores[plan] for plan in allowed})
        self._careful &= self._allows(self._known(self.plan)) or not explains(self.plan)

    def steps(self, space: Space, progress: bool) -> list[Step]:
        """Those that help. The last is cut short if it would cost too many neighbours."""
        known = zip(self._carried(self.plan, held=False), self._folds[:PARTS], strict=False)
        walks = [Walk(source, self.units.of(fold.known[1]), space) for source, fold in known]
        held = list(zip(self._carried(self.plan, held=True), self._targets[:PARTS], strict=False))
        steps, walk, before = [], walks[0], walks[0].heights
        for step in steps_of(helpful_steps(walks, held, space), "fit", progress):
            allowed = (s for s in _SHARES if self._allows(walk.moved(before.lerp(walk.heights, s))))
            if share := next(allowed, 0):
                steps.append(step._replace(gain=share * step.gain))
            if share < 1:
                break
            before = walk.heights
        return steps

    def _allows(self, known: Cloud) -> bool:
        return not self._careful or kept(self._before, known) >= _KEPT

    def _known(self, plan: Plan) -> Cloud:
        return self.units.carried(self._fitters[0](plan), self._folds[0].known[0]).moved()

    def _carried(self, plan: Plan, held: bool) -> list[Carried]:
        pairs = zip(self._fitters, self._folds, strict=True)
        return [self.units.carried(fit(plan), fold[held][0]) for fit, fold in pairs]

    def _mixing(self, units: Units, plan: Plan) -> float:
        source = units.carried(self._fitters[0](plan), self._folds[0].held[0])
        return mixing(source.moved(), self._targets[0])

    def _pinned_or_not(self, units: Units) -> Units:
        """Zeros stay zeros unless that halves the mixing, as for the pixels of smaller digits."""
        if not units.bounds.ramp.any():
            return units
        free = units._replace(bounds=units.bounds._replace(ramp=0 * units.bounds.ramp))
        return free if self._mixing(free, AFFINE) > 2 * self._mixing(units, AFFINE) else units


def _best(scores: dict[Plan, Score]) -> Plan:
    best = SHIFT
    for plan, score in scores.items():
        best = plan if score.beats(scores[best]) else best
    return best
