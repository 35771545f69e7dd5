"""The default flow to a sample.

A check takes the affine map between the two samples, and asks whether they can still be told
apart. If so, the flow anneals: it takes local steps with balanced weights, and holds the moments,
until the bandwidth is at its end or the particles begin to copy target rows. It then judges the
result and rests. A flow that is stepped further checks again now and then.

All of it happens in units of the target's deviations, for each class on its own.
"""

from typing import Any

import torch
from torch import Tensor

from flowlayers._base.affine import affine_map
from flowlayers._base.copies import repeats
from flowlayers._base.devices import on_host
from flowlayers._base.groups import Group, typical
from flowlayers._base.samples import Cloud, Problem, Samples, check_cloud
from flowlayers._base.subsets import pool
from flowlayers._base.wild import mention_wild
from flowlayers._estimators.fitting import thinned
from flowlayers._estimators.survey import survey
from flowlayers._estimators.two_sample import discrepancy, size_of
from flowlayers._flows.jitter import jitter
from flowlayers._flows.method import Method, View
from flowlayers._flows.sample.atoms import onto_atoms, rounded, share_of_flags
from flowlayers._flows.sample.balance import balanced
from flowlayers._flows.sample.bandwidths import narrowest_of, radius_of
from flowlayers._flows.sample.classes import Classes, classes_of
from flowlayers._flows.sample.constants import SampleConstants
from flowlayers._flows.sample.copying import short_of_copies
from flowlayers._flows.sample.shares import share_weights
from flowlayers._flows.sample.state import COLUMNS, ClassState, Matching, known_of, written
from flowlayers._flows.sample.step import step_to_sample
from flowlayers._flows.sample.verdict import described, measured, worst
from flowlayers._flows.schedules import Schedule, first_progress
from flowlayers._flows.state import Info, State
from flowlayers._ops.lattice import on_lattice


class MatchSample(Method):
    """With `onto_rows` it never stops early, and anneals until it lands on the target's rows."""

    constants = SampleConstants()

    @property
    def schedule(self) -> Schedule:
        return self.constants.schedule._replace(deadline_until=float(self.options.deadline))

    def init(self, particles: Samples, target: Any, steps: int | None) -> tuple[State, Any]:
        state, target = super().init(particles, target, steps)
        if isinstance(target, Cloud):
            outcome = "They set the column's unit, so the flow cannot match its other cells."
            mention_wild("particles", check_cloud("particles", particles), outcome, target)
            mention_wild("target", target, outcome)
        return state, target

    def jump(self, state: State, view: View, points: Tensor) -> tuple[State, Tensor]:
        """A check, a judgement, or keeping up with a target that drifts while the flow rests."""
        own = state.own
        if not isinstance(own, Matching):  # One that another method has begun goes on from there.
            own = Matching(None, "check" if state.steps and state.progress < 1 else "rest")
        if own.phase == "anneal" and (state.movement > 0 or self.options.onto_rows):
            return state, points
        if own.phase in ("anneal", "judge"):
            return state._replace(own=self._judged(own, view), progress=1.0), points
        if own.phase == "rest" and own.wait:
            state = state._replace(own=own._replace(wait=own.wait - 1), progress=1.0)
            if not state.drifting:
                return state, points
            classes = classes_of(view.problem)
            moved = [classes.restored(i, _following(g)) for i, g in enumerate(classes.groups)]
            return state, _landed(view, classes, moved, points)
        state, classes, moved = self._checked(state, own, view)
        return state, _landed(view, classes, moved, points)

    def moves(self, state: State) -> bool:
        return state.own.phase == "anneal"

    def push(self, state: State, view: View, damped: bool) -> tuple[State, Info]:
        """One local step for the classes that are active."""
        classes, own, c = classes_of(view.problem), state.own, self.constants
        parts, widths, d = [], [], classes.queries.shape[-1]
        for i, (group, known) in enumerate(
            zip(classes.groups, known_of(classes, own), strict=True)
        ):
            group = group._replace(particles=group.particles.reweighed(known.factors))
            width = (known.start * (known.end / known.start) ** state.progress).where(
                known.start > 0, 1
            )

            ours, theirs, potentials = *group[:2], known.potentials
            if state.progress < c.balanced_until:
                ours, theirs, potentials = balanced(
                    self.estimator, ours, theirs, potentials, width, self.ranks
                )
            step_size = self.options.step_size
            if isinstance(step_size, Tensor) and step_size.numel() > 1:
                step_size = group.spread(step_size)
            fitted = on_lattice(
                thinned(self.estimator, Group(ours, theirs, group.queries, width), state.steps),
                width,
            )
            problem = Problem(ours, theirs, Cloud(group.queries))
            change, size = step_to_sample(
                self.estimator, problem, [fitted], width, step_size, damped, self.ranks
            )

            change = self._held(group, change, width, known.spacing, state.drifting)
            share = active = known.active
            if own.sparse and not self.options.onto_rows:
                change, share = short_of_copies(
                    self.estimator, group, change, width, known.spacing, c
                )
                share, active = share * active, (share == 1) & active
            change = change * share[:, None, None]
            ends = known.active & (~active | (state.progress == 1))
            if may_end := own.sparse or state.progress == 1:
                change = onto_atoms(group, change, ends)
            if state.drifting:  # A class that is done must not be left behind.
                change = change.where(
                    known.active[:, None, None], _following(group) - group.queries
                )
            squares = change.detach().square().sum(-1) / width[:, None].square()
            columns = known._replace(potentials=potentials, active=active).columns()
            change = change * classes.scales[i]
            if may_end:
                change = rounded(classes, i, classes.given[i].queries, change, ends)
            parts.append(torch.cat([change, torch.stack([size, squares], -1), columns], -1))
            widths.append(width)
        change, measures, columns = classes.whole(parts, d + 2 + COLUMNS).split([d, 2, COLUMNS], -1)
        particles = view.problem.particles
        size, square = (
            particles.average(measures[:, : particles.points.shape[1]]).detach()[:, 0].unbind(-1)
        )
        own = own._replace(columns=columns, phase="judge" if state.progress == 1 else "anneal")
        return state._replace(own=own), Info(
            change, typical(classes.groups, widths, change), size, square.sqrt()
        )

    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        own = state.own
        if not isinstance(own, Matching):
            return {}
        if own.phase in ("anneal", "judge"):
            with self.options.ranks.guarded(state.particles.points.device) as self.ranks:
                own = self._judged(own, self.view([state.particles], target))
        return described(own.gap, own.nearness, way_out, self.constants)

    def finished(self, state: State) -> bool:
        return state.own.phase == "rest" and state.own.wait > 0

    def is_paced(self, state: State) -> bool:
        """A step that moves nothing also ends the annealing."""
        return True

    def replanned(self, state: State, afresh: bool) -> State:
        phase = state.own.phase if isinstance(state.own, Matching) else "rest"
        if afresh and phase != "anneal":
            return state._replace(own=None)
        return state if phase == "rest" else state._replace(own=state.own._replace(phase="check"))

    def _checked(
        self, state: State, own: Matching, view: View
    ) -> tuple[State, Classes, list[Tensor]]:
        """Take the affine map, and start to anneal the classes that it does not match."""
        classes, c = classes_of(view.problem), self.constants
        moved, parts, known = [], [], known_of(classes, own)
        ours, queries = view.problem.particles, classes.queries
        noises = classes.parts(
            jitter(ours, torch.ones_like(queries[:, :1]), queries.shape[1], True)
        )
        for i, group in enumerate(classes.groups):
            points, known[i] = self._mapped(group, noises[i], known[i])
            rows, active = classes.restored(i, points), known[i].active
            moved.append(rounded(classes, i, 0, rows, ~active))
            squares = ((moved[i] - classes.given[i].queries) / classes.scales[i]).square().mean(-1)
            parts.append(torch.stack([squares, active[:, None].expand_as(squares)], -1))
        squares, active = classes.whole(parts, 2).unbind(-1)
        anneals, length = self.read(active.any(), squares.mean().sqrt())
        if not anneals:
            wait = 0 if length > c.still and state.steps < c.retries else c.rest
            known = [k._replace(end=k.start) for k in known]
            own = own._replace(columns=written(classes, known), phase="rest", wait=wait)
            return state._replace(own=own, progress=1.0), classes, moved

        for i, group in enumerate(classes.groups):
            points = (moved[i] - classes.centres[i]) / classes.scales[i]
            radius = radius_of(pool(group.particles._replace(points=points), group.target))
            end = narrowest_of(group.target, radius, c.final_size)
            known[i] = known[i]._replace(start=radius, end=end.minimum(known[i].end))
        (sparse,) = self.read(torch.cat([c.copying * k.spacing > k.end for k in known]).any())
        progress = first_progress(state) if own.phase == "rest" else state.progress
        own = own._replace(columns=written(classes, known), phase="anneal", sparse=bool(sparse))
        return state._replace(own=own, progress=progress), classes, moved

    def _mapped(self, group: Group, noise: Tensor, known: ClassState) -> tuple[Tensor, ClassState]:
        """The group's particles after the affine map, and whether they have to anneal."""
        before, c, onto_rows = group.particles, self.constants, self.options.onto_rows
        spread = before.variance().detach().sqrt()
        stuck = repeats(before)[..., None] | (spread == 0)
        noise = noise * stuck * spread.where(spread > 0, group.target.variance().detach().sqrt())
        parted = before._replace(points=before.points + noise)
        moved = before._replace(points=affine_map(parted, group.target)(parted.points))
        target = survey(group.target, moved)
        room = 1 + c.flags * share_of_flags(group.target)
        known = known._replace(
            potentials=torch.zeros_like(known.potentials),
            factors=torch.ones_like(known.factors),
            spacing=torch.where(target.discrete & (not onto_rows), 0, target.spacing * room),
            end=(c.landed * target.spacing).where(
                (target.discrete | onto_rows) & (target.spacing > 0), torch.inf
            ),
        )
        if onto_rows:
            return moved.points, known._replace(active=torch.ones_like(known.active))

        factors = share_weights(moved, target.rows).where(~known.active[:, None], 1)
        points = affine_map(parted.reweighed(factors), group.target)(parted.points)
        limit = (size_of(before, target.rows) / 20).log().clamp(0, c.apart)
        limit = torch.where(known.gap > 0, limit.maximum(known.gap + 2), limit)
        gap = discrepancy(moved._replace(points=points).reweighed(factors), target)
        # Modes that hold slightly different shares of two samples are displaced by the map.
        square = before.average((points - before.points).square()).mean((1, 2))
        doubtful = (square < c.slight**2) & (gap > 0) & ~known.active
        if not on_host(doubtful) or doubtful.any():
            earlier = discrepancy(before, target)
            stays = doubtful & (earlier < limit) & (gap > earlier + 1)
            points, gap = (
                before.points.where(stays[:, None, None], points),
                earlier.where(stays, gap),
            )
        return points, known._replace(factors=factors, active=known.active | (gap > limit))

    def _held(
        self, group: Group, change: Tensor, bandwidth: Tensor, spacing: Tensor, drifting: bool
    ) -> Tensor:
        """`change`, followed by a return to the target's mean and covariance.

        In many dimensions a fit sees mostly the particle itself, and so pulls it inwards.
        """
        least = self.constants.held_above * group.target.variance().mean((1, 2)).sqrt()
        if self.options.onto_rows:
            least = least.maximum(self.constants.copying * spacing / 3)
        holds = bandwidth > (0 if drifting else least)
        if on_host(holds) and not holds.any():
            return change
        moved = group.particles._replace(points=group.queries + change)
        held = affine_map(moved, group.target, nearby=True)(moved.points) - group.queries
        return held.where(holds[:, None, None], change)

    def _judged(self, own: Matching, view: View) -> Matching:
        """Measure where the annealing has ended."""
        classes, measures = classes_of(view.problem), []
        known = known_of(classes, own)
        for i, (group, k) in enumerate(zip(classes.groups, known, strict=True)):
            spacing = k.spacing * (not self.options.onto_rows)
            measures.append(measured(group, spacing, k.end, self.constants))
            known[i] = k._replace(active=torch.zeros_like(k.active), gap=measures[-1][0])
        gap, nearness = self.read(*worst(measures, classes.queries))
        return Matching(written(classes, known), "rest", self.constants.rest, False, gap, nearness)


def _landed(view: View, classes: Classes, moved: list[Tensor], points: Tensor) -> Tensor:
    """The user's rows, once each group's queries are at `moved`, in the problem's units.

    They are put there and not shifted, since the target may be far smaller than they are.
    """
    parts = [torch.nn.functional.pad(rows, (0, 1), value=1) for rows in moved]
    ends, share = classes.whole(parts, classes.queries.shape[-1] + 1).tensor_split([-1], -1)
    if view.ways_back:
        return points + view.outside(ends - share * classes.queries, True).to(points.dtype)
    ends = view.outside(ends + (1 - share) * classes.queries, True).to(points.dtype)
    return ends.where(share.view(*ends.shape[:-1], 1) > 0, points)


def _following(group: Group) -> Tensor:
    """Where the queries keep up with a drifting target between checks."""
    return affine_map(group.particles, group.target, nearby=True)(group.queries)
