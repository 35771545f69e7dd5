"""One step of a flow. `flow`, the layer, the loss and the callback all take theirs here."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.deferred import checking, settle, when_read
from flowlayers._base.densities import is_density
from flowlayers._base.devices import exact
from flowlayers._base.ranks import Ranks, broadcast, world_size
from flowlayers._base.samples import Problem, Samples
from flowlayers._estimators.bandwidth import check_length
from flowlayers._estimators.base import Estimator, require_finite_result
from flowlayers._estimators.from_density import NadarayaWatson, ScoreEstimator
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.space import FeatureSpace, Pullback
from flowlayers._flows import to_density, to_sample
from flowlayers._flows.fitter import Fitter
from flowlayers._flows.schedules import Paced, Schedule
from flowlayers._flows.schemes import Proximal, Scheme, as_scheme
from flowlayers._flows.state import Info, State

Rule = Callable[[Fitter, Problem, Any, State], tuple[State, Info]]
"""From a checked problem, and log p if it is known, to the change of the problem's queries."""


class Stepper:
    """A flow's arguments, resolved once. It keeps no state: that is passed to `step`.

    Args:
        estimator, step_size, scheme: as for `fl.flow`.
        schedule: by default, the annealing is spread over the state's steps.
        shared: the ranks that split the queries among them. They must all hold the same samples.
    """

    def __init__(
        self,
        estimator: nn.Module | None,
        step_size: float | Tensor | None = None,
        scheme: str | Scheme = "proximal",
        *,
        schedule: Schedule | None = None,
        shared: Ranks = False,
    ) -> None:
        self.space, self.estimator = unwrap(estimator)
        self.step_size, self.scheme, self.shared = step_size, as_scheme(scheme), shared
        self.schedule = schedule or Paced()
        self.anneals = self.estimator is None or is_auto(self.estimator)
        self.is_default = self.anneals and isinstance(self.scheme, Proximal)
        self.rules: tuple[Rule, Rule]  # towards a sample, and towards a density
        if self.is_default:
            self.rules = to_sample.standardised, to_density.whitened
        elif self.anneals:
            self.rules = to_sample.annealed, to_density.annealed
        else:
            self.rules = to_sample.at_own_bandwidth, to_density.at_own_bandwidth

    def step(self, state: State, target: Any) -> tuple[State, Info]:
        """One step towards a sample or a density. It changes nothing in place."""
        state = state._replace(progress=self.schedule.progress(state))
        points, infos, movement = state.particles.points, [], [0.0]

        def push(points: Tensor, *, damped: bool = False) -> Tensor:
            nonlocal state
            state, info = self._push(state, replace(state.particles, points=points), target, damped)
            infos.append(info)
            return info.displacement

        with checking(), exact(points.device):
            change, memory = self.scheme.move(points, push, state.memory or {})
            _check_move(self.scheme, change, points, len(infos))
            info = infos[0]._replace(displacement=require_finite_result(change))
            if state.left is None and isinstance(self.schedule, Paced):
                when_read(info.movement.max(), movement.append)
                settle()
        return state._replace(
            particles=replace(state.particles, points=points + change.to(points.dtype)),
            steps=state.steps + 1,
            left=None if state.left is None else max(state.left - 1, 0),
            movement=movement[-1],
            memory=memory,
        ), info

    def refitted(self, state: State, target: Any) -> State:
        """Fit the feature map again, if that is due before the next step."""
        every = None if self.space is None else self.space.refit_every
        if self.space is None or not every or state.steps % every:
            return state
        with torch.inference_mode(False), torch.enable_grad():
            self.space.feature_map.fit(state.particles, target)  # type: ignore[operator]
        self.synchronise()
        return state._replace(plan=None)

    @torch.no_grad()
    def synchronise(self) -> None:
        """Give every rank the feature map of rank 0."""
        if self.space is not None and world_size(self.shared) > 1:
            for tensor in (*self.space.parameters(), *self.space.buffers()):
                tensor.copy_(broadcast(tensor, self.shared))

    def __getstate__(self) -> dict[str, Any]:
        """The arguments, so that a pickle names none of the rules."""
        arguments = ("space", "estimator", "step_size", "scheme", "shared")
        return {name: getattr(self, name) for name in arguments}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        scheme = stored.get("scheme") or ("proximal" if stored["proximal"] else "euler")
        estimator = stored["estimator"] if stored["space"] is None else stored["space"]
        Stepper.__init__(self, estimator, stored["step_size"], scheme, shared=stored["shared"])

    def _push(
        self, state: State, particles: Samples, target: Any, damped: bool
    ) -> tuple[State, Info]:
        """The rule's step, taken among the features if there are any."""
        estimator = self.estimator
        if estimator is None:
            estimator = NadarayaWatson() if is_density(target) else LocalLinear()
        view = None
        if self.space is not None:
            target = self.space._target_features(target, particles.points)
            view = Pullback(self.space.feature_map, "particles", particles)
            particles = view.features

        fitter = Fitter(estimator, self.step_size, damped, self.shared)
        rule = self.rules[isinstance(estimator, ScoreEstimator)]
        state, info = rule(fitter, *fitter.problem(particles, target, None), state)
        change = info.displacement.reshape(particles.points.shape)
        if view is not None:
            change = view.pull_step(change) if damped else view.pull(change)
        return state, info._replace(displacement=change)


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


def _check_move(scheme: Scheme, change: Any, points: Tensor, pushes: int) -> None:
    if not isinstance(change, Tensor) or change.shape != points.shape or not pushes:
        got = f"shape {tuple(change.shape)}" if isinstance(change, Tensor) else type(change)
        raise TypeError(
            f"{type(scheme).__name__}.move must call push, and return a change of shape "
            f"{tuple(points.shape)} with its memory; got {got} after {pushes} call(s) of push."
        )
