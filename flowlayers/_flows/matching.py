"""The default flow to a sample.

A check takes the affine map between the two samples, and asks whether they can still be told
apart. If so, the flow anneals: it takes local steps with balanced weights, and holds the moments,
until the bandwidth is at its end or the particles begin to copy target rows. It then judges the
result and rests. A flow that is stepped further checks again now and then.

All of it happens in units of the target's deviations, for each class on its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.groups import Group
from flowlayers._base.samples import Cloud, Problem
from flowlayers._flows.affine import affine_map, nearby_affine_map
from flowlayers._flows.balance import balanced
from flowlayers._flows.classes import Classes, classes_of
from flowlayers._flows.comparison import discrepancy, size_of, survey
from flowlayers._flows.copying import COPYING, short_of_copies
from flowlayers._flows.ending import measured
from flowlayers._flows.fitter import Fitter, described
from flowlayers._flows.notes import WIDTH, Notes
from flowlayers._flows.plan import Plan, bandwidths, column_scale, noise_for, rescaled
from flowlayers._flows.schedules import first_progress
from flowlayers._flows.shares import share_weights
from flowlayers._flows.state import Info, Match, State
from flowlayers._flows.to_sample import local_field
from flowlayers._ops.lattice import on_lattice

_APART = 3.0  # Standard errors that tell samples apart. Small samples, which show less, need fewer.
_SLIGHT = 0.3  # in deviations: an affine map that sampling alone could explain
_STILL = 0.01  # in deviations: an affine map that need not be repeated at once
_RETRIES = 16  # A hook or a feature map may undo part of a check. It is repeated this often.
_REST = 10  # steps between checks
_WIDEST = 0.5  # in radii. Wider kernels see only the moments, which already match.
_BALANCED_UNTIL = 0.85  # of the annealing. A particle that set out later would stop between modes.
_HELD_ABOVE = 0.3  # in deviations. Narrower steps do not shrink, and holding would displace modes.
_LANDED = 0.12  # in the rows' spacing: the last bandwidth of a flow that is to land on them


@dataclass(frozen=True)
class Matching:
    """The rule. With `onto_rows` it never stops early, and anneals until it lands on the rows."""

    onto_rows: bool = False

    def __call__(
        self, fitter: Fitter, problem: Problem, log_p: None, state: State
    ) -> tuple[State, Info]:
        match, points = state.match, problem.queries.points
        resting = match is not None and match.phase == "rest"
        due = match is None or (match.wait == 0 if resting else state.plan is None)
        if match is not None and resting and not due:
            state = state._replace(match=match._replace(wait=match.wait - 1), progress=1.0)
            if not state.drifting:
                return state, Info.unfitted(torch.zeros_like(points))

        if due or state.plan is None:
            scale = column_scale(problem)
        else:
            state = state._replace(plan=Plan(*(part.to(points) for part in state.plan)))
            scale = state.plan.scale  # type: ignore[union-attr]
        problem = rescaled(problem, problem.target.mean().detach(), scale)
        if due:
            state, info = self._check(fitter, problem, state, scale)
        elif resting:
            classes = classes_of(problem)
            info = Info.unfitted(
                classes.whole([*map(_following, classes.groups)], points.shape[-1])
            )
        elif match is not None and self._has_annealed(state, match):
            state, info = self._judge(fitter, classes_of(problem), state, match)
        else:
            state, info = self._anneal(fitter, problem, classes_of(problem), state)
        return state, info._replace(displacement=info.displacement * scale)

    def _has_annealed(self, state: State, match: Match) -> bool:
        return match.phase == "judge" or (state.movement == 0 and not self.onto_rows)

    def _check(
        self, fitter: Fitter, problem: Problem, state: State, scale: Tensor
    ) -> tuple[State, Info]:
        """Take the affine map, and start to anneal the classes that it does not match."""
        classes, old = classes_of(problem), state.match
        points, d = classes.queries, classes.queries.shape[-1]
        blank = points.new_zeros(*points.shape[:2], WIDTH)
        stored = blank if old is None else old.notes.to(points)
        noises, groups, parts = classes.parts(noise_for(problem)), [], []
        for group, noise, columns in zip(
            classes.groups, noises, classes.parts(stored), strict=True
        ):
            moved, notes = self._checked(group, noise, Notes.read(group, columns))
            groups.append(group._replace(particles=moved, queries=moved.points))
            parts.append(torch.cat([moved.points - group.queries, notes.columns()], -1))
        change, columns = classes.whole(parts, d + WIDTH).split([d, WIDTH], -1)
        match = (
            Match(columns.detach(), "rest") if old is None else old._replace(notes=columns.detach())
        )

        active, length = fitter.read(
            [Notes.any_active(columns), change.square().mean().sqrt()], 1.0
        )
        if not active:
            wait = 0 if length > _STILL and state.steps < _RETRIES else _REST
            match = match._replace(phase="rest", wait=wait)
            return state._replace(match=match, plan=None, progress=1.0), Info.unfitted(change)

        n = problem.particles.points.shape[1]
        particles = problem.particles._replace(points=(points + change)[:, :n])
        start, end = bandwidths(problem._replace(particles=particles), groups)
        plan = Plan(scale, (_WIDEST * start).maximum(end), end)
        (sparse,) = fitter.read([(COPYING * Notes.spacings(columns) > end[:, None]).any()], 1.0)
        state = state._replace(
            plan=plan,
            match=match._replace(phase="anneal", sparse=bool(sparse)),
            progress=state.progress if old and old.phase != "rest" else first_progress(state),
        )
        state, info = self._anneal(fitter, problem, classes._replace(groups=groups), state)
        return state, info._replace(displacement=change + info.displacement)

    def _checked(self, group: Group, noise: Tensor, notes: Notes) -> tuple[Cloud, Notes]:
        """The group's particles after the affine map, and their new notes."""
        before = group.particles
        parted = before._replace(points=before.points + noise)
        moved = before._replace(points=affine_map(parted, group.target)(parted.points))
        target = survey(group.target, moved)
        notes = notes._replace(
            potentials=torch.zeros_like(notes.potentials),
            factors=torch.ones_like(notes.factors),
            spacing=torch.where(target.discrete & (not self.onto_rows), 0, target.spacing),
        )
        if self.onto_rows:
            return moved, notes._replace(active=torch.ones_like(notes.active))

        factors = share_weights(moved, target.rows)
        notes = notes._replace(factors=factors.where(~notes.active[:, None], 1))
        moved = moved._replace(points=affine_map(notes.weigh(parted), group.target)(parted.points))

        limit = (size_of(before, target.rows) / 20).log().clamp(0, _APART)
        limit = torch.where(notes.gap > 0, limit.maximum(notes.gap + 2), limit)
        gap = discrepancy(notes.weigh(moved), target)
        # Modes that hold slightly different shares of two samples are displaced by the map.
        square = before.average((moved.points - before.points).square()).mean((1, 2))
        doubtful = (square < _SLIGHT**2) & (gap > 0) & ~notes.active
        if not on_host(doubtful) or doubtful.any():
            earlier = discrepancy(before, target)
            stays = doubtful & (earlier < limit) & (gap > earlier + 1)
            moved = moved._replace(points=before.points.where(stays[:, None, None], moved.points))
            gap = earlier.where(stays, gap)
        return moved, notes._replace(active=notes.active | (gap > limit))

    def _anneal(
        self, fitter: Fitter, problem: Problem, classes: Classes, state: State
    ) -> tuple[State, Info]:
        """One local step for the classes that are active."""
        plan, match, d = state.plan, state.match, classes.queries.shape[-1]
        assert plan is not None and match is not None
        bandwidth, parts = plan.bandwidth(state.progress), []
        stored = classes.parts(match.notes.to(bandwidth))
        for group, columns in zip(classes.groups, stored, strict=True):
            notes, width = Notes.read(group, columns), group.spread(bandwidth)
            group = group._replace(particles=notes.weigh(group.particles))
            if self.onto_rows:
                fall = (_LANDED * notes.spacing / group.spread(plan.end)).clamp_max(1)
                width = width * torch.where(fall > 0, fall, 1) ** state.progress
            change, size, potentials = _local_step(fitter, group, width, notes.potentials, state)
            change = self._held(group, change, width, notes.spacing, state.drifting)
            share, active = notes.active, notes.active
            if match.sparse and not self.onto_rows:
                change, share = short_of_copies(fitter, group, change, width, notes.spacing)
                share, active = share * active, (share == 1) & active
            change = change * share[:, None, None]
            if state.drifting:  # A class that is done must not be left behind.
                change = change.where(notes.active[:, None, None], _following(group))
            notes = notes._replace(potentials=potentials, active=active)
            parts.append(torch.cat([change, size, notes.columns()], -1))
        change, size, columns = classes.whole(parts, d + 1 + WIDTH).split([d, 1, WIDTH], -1)
        match = match._replace(notes=columns, phase="judge" if state.progress == 1 else "anneal")
        info = described(change, size[..., 0], bandwidth, problem.particles)
        return state._replace(match=match), info

    def _held(
        self, group: Group, change: Tensor, bandwidth: Tensor, spacing: Tensor, drifting: bool
    ) -> Tensor:
        """`change`, followed by a return to the target's mean and covariance.

        In many dimensions a fit sees mostly the particle itself, and so pulls it inwards.
        """
        least = _HELD_ABOVE * group.target.variance().mean((1, 2)).sqrt()
        if self.onto_rows:
            least = least.maximum(COPYING * spacing / 3)
        holds = bandwidth > (0 if drifting else least)
        if on_host(holds) and not holds.any():
            return change
        moved = group.particles._replace(points=group.queries + change)
        held = nearby_affine_map(moved, group.target)(moved.points) - group.queries
        return held.where(holds[:, None, None], change)

    def _judge(
        self, fitter: Fitter, classes: Classes, state: State, match: Match
    ) -> tuple[State, Info]:
        """Measure where the annealing has ended, and move nothing."""
        assert state.plan is not None
        stored = classes.parts(match.notes.to(classes.queries))
        notes = [Notes.read(*pair) for pair in zip(classes.groups, stored, strict=True)]
        spacings = [note.spacing * (not self.onto_rows) for note in notes]
        gaps, gap, nearness = measured(fitter, classes.groups, spacings, state.plan.end)
        parts = [
            note._replace(active=torch.zeros_like(note.active), gap=part).columns()
            for note, part in zip(notes, gaps, strict=True)
        ]
        match = Match(classes.whole(parts, WIDTH).detach(), "rest", _REST, False, gap, nearness)
        state = state._replace(match=match, plan=None, progress=1.0)
        return state, Info.unfitted(torch.zeros_like(classes.queries))


def _local_step(
    fitter: Fitter, group: Group, bandwidth: Tensor, potentials: Tensor, state: State
) -> tuple[Tensor, Tensor, Tensor]:
    """The change and the effective size at the group's queries, and the next potentials."""
    ours, theirs = group.particles, group.target
    if state.progress < _BALANCED_UNTIL:
        ours, theirs, potentials = balanced(fitter, ours, theirs, potentials, bandwidth)
    problem = Problem(ours, theirs, Cloud(group.queries))
    groups = [on_lattice(part, bandwidth) for part in fitter.groups(problem, state.steps)]
    if isinstance(fitter.step_size, Tensor) and fitter.step_size.numel() > 1:
        fitter = fitter._replace(step_size=group.spread(fitter.step_size))
    change, size = local_field(fitter, problem, groups, bandwidth)
    return change, size[..., None], potentials


def _following(group: Group) -> Tensor:
    """The change that keeps up with a drifting target between checks."""
    return nearby_affine_map(group.particles, group.target)(group.queries) - group.queries
