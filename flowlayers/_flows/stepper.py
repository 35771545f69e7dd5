"""One step of a flow. `flow`, the layer, the loss and the callback all take theirs here."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.deferred import checking, settle, when_read
from flowlayers._base.densities import is_density
from flowlayers._base.devices import exact
from flowlayers._base.ranks import Ranks, broadcast, together, world_size
from flowlayers._base.samples import Problem, Samples, check_problem
from flowlayers._estimators.bandwidth import check_length
from flowlayers._estimators.base import Estimator, require_finite_result
from flowlayers._estimators.from_density import NadarayaWatson
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.space import FeatureSpace, Pullback, target_features
from flowlayers._flows import to_density, to_sample
from flowlayers._flows.ending import judged, warn_of_ending
from flowlayers._flows.fitter import Fitter
from flowlayers._flows.matching import Matching
from flowlayers._flows.meeting import as_one, meet
from flowlayers._flows.schedules import BALANCED, Paced, Schedule
from flowlayers._flows.schemes import Proximal, Scheme, as_scheme
from flowlayers._flows.state import Info, State
from flowlayers._flows.support import support_of

Rule = Callable[[Fitter, Problem, Any, State], tuple[State, Info]]
"""From a checked problem, and log p if it is known, to the change of the problem's queries."""


class Stepper:
    """A flow's arguments, resolved once. It keeps no state: that is passed to `step`.

    Args:
        estimator, step_size, scheme, onto_rows: as for `fl.flow`.
        schedule: by default, the annealing is spread over the steps that are left.
        hurries: the default flow takes the steps that are left only as a deadline.
        shared: the ranks that split the queries among them. They must all hold the same samples.
    """

    def __init__(
        self,
        estimator: nn.Module | None,
        step_size: float | Tensor | None = None,
        scheme: str | Scheme = "proximal",
        *,
        onto_rows: bool = False,
        schedule: Schedule | None = None,
        hurries: bool = False,
        shared: Ranks = False,
    ) -> None:
        self.space, self.estimator = unwrap(estimator)
        self.step_size, self.scheme, self.shared = step_size, as_scheme(scheme), shared
        self.onto_rows, self.hurries = onto_rows, hurries
        self.anneals = self.estimator is None or is_auto(self.estimator)
        self.is_default = self.anneals and isinstance(self.scheme, Proximal)
        if onto_rows and not self.is_default:
            raise ValueError(
                "onto_rows belongs to the default flow, with the bandwidth 'auto' and the scheme "
                "'proximal'. Any other lands on the target's rows if its bandwidth is narrow."
            )
        # Towards a sample, and towards a density:
        self.rules: tuple[Rule, Rule] = to_sample.at_own_bandwidth, to_density.at_own_bandwidth
        self.schedules = schedule or Paced(), schedule or Paced()
        if self.is_default:
            self.rules = Matching(onto_rows), to_density.whitened
            # Towards a density, the last steps are too short to follow one that changes.
            hurry = (1.0, 1 - to_density.COOLING) if hurries else (0.0, 0.0)
            self.schedules = (
                schedule or replace(BALANCED, hurry=hurry[0]),
                schedule or Paced(hurry=hurry[1]),
            )
        elif self.anneals:
            self.rules = to_sample.annealed, to_density.annealed

    def step(self, state: State, target: Any) -> tuple[State, Info]:
        """One step towards a sample or a density. It changes nothing in place.

        It reads the device once, at its end, unless it has classes to sort or a check to make.
        """
        return as_one(lambda: self._step(state, target), self.shared)

    def _step(self, state: State, target: Any) -> tuple[State, Info]:
        state = state._replace(progress=self.schedules[int(is_density(target))].progress(state))
        samples = [state.particles] if state.riders is None else [state.particles, state.riders]
        dim = int(self.space is None and state.particles.points.ndim == 3)
        sizes = [sample.points.shape[dim] for sample in samples[:-1]]
        points = torch.cat([s.points for s in samples], dim) if sizes else state.particles.points
        states, infos, movement = [state], [], [math.inf]

        def at(rows: Tensor) -> list[Samples]:
            parts = rows.tensor_split(sizes, dim) if sizes else [rows]
            return [sample.with_points(part) for sample, part in zip(samples, parts, strict=True)]

        def push(points: Tensor, *, damped: bool = False) -> Tensor:
            after, info = self._push(states[-1], at(points), target, damped)
            states.append(after)
            infos.append(info)
            return info.displacement

        with checking(), exact(points.device):
            returned = self.scheme.move(points, push, state.memory or {})
            change, memory = _checked_move(self.scheme, returned, points, len(infos))
            if self.space is None and (support := support_of(target)) is not None:
                change = support.kept(points, change, expected=self.is_default)
            info = infos[0]._replace(displacement=require_finite_result(change))
            paced = self.anneals and (state.left is None or self.hurries)
            if paced or states[-1].match is not None:
                largest = info.movement.amax()
                if world_size(self.shared) > 1:  # The ranks must keep one pace.
                    meet(self.shared)
                    largest = broadcast(largest, self.shared)
                when_read(largest, movement.append)
                settle()
        moved = at(points + change.to(points.dtype))
        return states[-1]._replace(
            particles=moved[0],
            riders=None if state.riders is None else moved[1],
            steps=state.steps + 1,
            left=None if state.left is None else max(state.left - 1, 0),
            movement=movement[-1],
            memory=memory,
        ), info

    def fixed(self, particles: Samples, target: Any) -> Any:
        """A target that will not change, in a form that no step checks again."""
        if self.space is not None or is_density(target) or self.takes_scores:
            return target
        return check_problem(particles, target).target

    @property
    def takes_scores(self) -> bool:
        """Whether the estimator is one for densities."""
        return self.estimator is not None and self.estimator.takes_scores

    def refitted(self, state: State, target: Any) -> State:
        """Fit the feature map again, if that is due before the next step."""
        every = None if self.space is None else self.space.refit_every
        if self.space is None or not every or state.steps % every:
            return state
        with torch.inference_mode(False), torch.enable_grad():
            fit: Any = self.space.feature_map.fit
            together(lambda: fit(state.particles, target), ranks=self.shared)
        self.synchronise()
        resting = state.match is not None and state.match.phase != "anneal"
        return state._replace(plan=None, match=None if resting else state.match)

    def warn_of_ending(self, state: State, target: Any, way_out: str) -> None:
        """Say if the default flow to a sample ends badly here. `way_out` tells how to go on."""
        match = state.match
        if match is not None and match.phase != "rest" and state.plan is not None:
            match = self.step(state._replace(match=match._replace(phase="judge")), target)[0].match
        if match is not None:
            warn_of_ending(match, way_out)

    def warn_of_other_ending(self, particles: Samples, target: Any) -> None:
        """The same, where the bandwidth is "auto" but another scheme has taken the steps."""
        if self.anneals and not (self.is_default or self.takes_scores or is_density(target)):
            judge = Stepper(self.estimator if self.space is None else self.space)
            judge.rules = judged, judged
            match = judge.step(State(particles), target)[0].match
            assert match is not None
            warn_of_ending(match, "Try the default scheme, which has guards that others lack.")

    @torch.no_grad()
    def synchronise(self) -> None:
        """Give every rank the feature map of the first."""
        if self.space is not None and world_size(self.shared) > 1:
            for tensor in (*self.space.parameters(), *self.space.buffers()):
                tensor.copy_(broadcast(tensor, self.shared))

    def __getstate__(self) -> dict[str, Any]:
        """The arguments of a callback's stepper, so that its pickle names none of the rules."""
        arguments = ("space", "estimator", "step_size", "scheme", "onto_rows", "hurries", "shared")
        return {name: getattr(self, name) for name in arguments}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        Stepper.__init__(
            self,
            stored["estimator"] if stored["space"] is None else stored["space"],
            stored["step_size"],
            stored.get("scheme") or ("proximal" if stored["proximal"] else "euler"),
            onto_rows=stored.get("onto_rows", False),
            hurries=stored.get("hurries", False),
            shared=stored["shared"],
        )

    def _push(
        self, state: State, samples: list[Samples], target: Any, damped: bool
    ) -> tuple[State, Info]:
        """The step of the particles and any riders, taken among the features if there are any."""
        if self.space is None:
            return self._supported(state, samples, target, damped)
        target = target_features(self.space.feature_map, target, samples[0].points)
        names = zip(("particles", "at"), samples, strict=False)
        views = [Pullback(self.space.feature_map, name, sample) for name, sample in names]
        features = [view.features for view in views]
        state, info = self._supported(state, features, target, damped)
        parts = info.displacement.split([sample.points.shape[-2] for sample in features], -2)
        pulled = [
            view.pull_step(part) if damped else view.pull(part)
            for view, part in zip(views, parts, strict=True)
        ]
        return state, info._replace(displacement=torch.cat(pulled))

    def _supported(
        self, state: State, samples: list[Samples], target: Any, damped: bool
    ) -> tuple[State, Info]:
        """The default flow to a bounded Distribution steps in coordinates that have no bounds."""
        support = support_of(target) if self.is_default else None
        if support is None:
            return self._ruled(state, samples, target, damped)
        free = [sample.with_points(support.free(sample)) for sample in samples]
        state, info = self._ruled(state, free, support.log_density, damped)
        start, points = (torch.cat([s.points for s in side], -2) for side in (free, samples))
        change = support.transform(start + info.displacement) - points
        present = torch.cat([support.present(sample) for sample in samples], -2)
        return state, info._replace(displacement=change.where(present, 0))

    def _ruled(
        self, state: State, samples: list[Samples], target: Any, damped: bool
    ) -> tuple[State, Info]:
        estimator = self.estimator
        if estimator is None:
            estimator = _default_estimator(is_density(target))
        fitter = Fitter(estimator, self.step_size, damped, self.shared)
        rule = self.rules[int(estimator.takes_scores)]
        state, info = rule(fitter, *fitter.problem(samples, target), state)
        batched = samples[0].points.ndim == 3
        return state, info if batched else info._replace(displacement=info.displacement[0])


@cache
def _default_estimator(for_density: bool) -> Estimator:
    """Built on first use: arithmetic at import would start threads, which a fork cannot survive."""
    return NadarayaWatson() if for_density else LocalLinear()


def unwrap(estimator: nn.Module | None) -> tuple[FeatureSpace | None, Estimator | None]:
    """The feature space, if there is one, and the estimator that does the fitting."""
    if isinstance(estimator, FeatureSpace):
        return estimator, estimator.estimator
    if estimator is None or isinstance(estimator, Estimator):
        return None, estimator
    raise TypeError(
        "estimator must be None or an instance such as fl.LocalLinear(), fl.NadarayaWatson() or "
        f"fl.FeatureSpace(...); got {estimator!r}."
    )


def check_step_size(step_size: Any) -> float | Tensor | None:
    """None, a positive number, or a tensor of them."""
    return None if step_size is None else check_length("step_size", step_size)


def is_auto(estimator: Estimator) -> bool:
    """Whether the estimator leaves its bandwidth to whoever uses it."""
    return isinstance(estimator.bandwidth, str) and estimator.bandwidth == "auto"


def _checked_move(scheme: Scheme, returned: Any, points: Tensor, pushes: int) -> tuple[Tensor, Any]:
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise TypeError(
            f"{type(scheme).__name__}.move must return a pair, (change, memory); got "
            f"{type(returned).__name__}. If it remembers nothing, return change, memory as it came."
        )
    change = returned[0]
    if not isinstance(change, Tensor) or change.shape != points.shape or not pushes:
        got = f"shape {tuple(change.shape)}" if isinstance(change, Tensor) else type(change)
        raise TypeError(
            f"{type(scheme).__name__}.move must call push, and return a change of shape "
            f"{tuple(points.shape)} with its memory; got {got} after {pushes} call(s) of push."
        )
    return returned
