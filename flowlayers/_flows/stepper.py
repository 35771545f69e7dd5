"""One step of a flow. `flow`, the layer, the loss and the callback all take theirs here."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.checks import one_of
from flowlayers._base.densities import is_density
from flowlayers._base.devices import exact, readable
from flowlayers._base.groups import Group, typical
from flowlayers._base.notices import once, warn
from flowlayers._base.ranks import (
    broadcast,
    even_shares,
    gather_rows,
    mean_over_ranks,
    own,
    together,
    world_size,
)
from flowlayers._base.samples import Cloud, Problem, Samples, as_samples
from flowlayers._estimators.bandwidth import check_length, per_batch
from flowlayers._estimators.base import Estimator, Field, Request, require_finite_result
from flowlayers._estimators.fitting import bandwidth_of, field_of, groups_of, problem_of, unit_gain
from flowlayers._estimators.from_density import SVGD, NadarayaWatson, ScoreEstimator
from flowlayers._estimators.from_samples import SampleEstimator, harmonic_mean
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.space import FeatureSpace, Pullback
from flowlayers._flows.plan import Plan, jitter, measure, rescaled
from flowlayers._flows.stragglers import rescued, warn_if_unsettled
from flowlayers._flows.whitening import Frame, damped, spread_of, whitening
from flowlayers._ops.lattice import is_large, on_lattice
from flowlayers._ops.neighbours import neighbour_distance

_PROXIMAL_STEP = 3.0  # in squared bandwidths
_EULER_STEP = 0.1  # in local variances
_FEW_ROWS = 64
_CHEAP_LATTICE = 16  # rows for each node
_WHOLE_RUN = 50  # Nobody expects fewer steps than this to arrive.


class Move(NamedTuple):
    """A step and its diagnostics."""

    displacement: Tensor  # in the particles' shape, at least float32
    bandwidth: Tensor  # (batch,), in the coordinates that the step was taken in
    effective_size: Tensor  # (batch,), the particles' mean
    unrest: Tensor  # (batch,), the step's root mean square length in bandwidths
    coarse: bool = False  # whether the kernel covers much of a sample that suits a lattice

    def greatest_unrest(self) -> float:
        """Read on the host, for `settled_pace`."""
        return float(self.unrest.max()) if readable(self.unrest) else 0.0


class Stepper:
    """Takes steps with one estimator, and remembers what an annealed flow measured.

    Args:
        shared: split the queries among the ranks, which must all hold the same samples.
    """

    def __init__(
        self,
        estimator: nn.Module | None,
        step_size: float | Tensor | None,
        scheme: str = "proximal",
        *,
        shared: bool = False,
    ) -> None:
        self.space, self.estimator = unwrap(estimator)
        self.step_size = step_size
        self.proximal = one_of("scheme", scheme, ("proximal", "euler")) == "proximal"
        self.shared = shared
        self.plan: Plan | None = None
        self.warned: set[str] = set()

    @property
    def anneals(self) -> bool:
        """Whether the flow chooses its own coordinates and bandwidths."""
        return self.estimator is None or is_auto(self.estimator)

    def refit(self, particles: Tensor | Samples, target: Any, index: int) -> None:
        """Fit the feature map again, if one is due before step `index`."""
        if (
            self.space is not None
            and self.space.refit_every
            and index % self.space.refit_every == 0
        ):
            with torch.inference_mode(False), torch.enable_grad():
                self.space.feature_map.fit(particles, target)  # type: ignore[operator]
            self.synchronise()
            self.plan = None

    @torch.no_grad()
    def synchronise(self) -> None:
        """Give every rank the feature map of rank 0."""
        if self.space is not None and world_size(self.shared) > 1:
            for tensor in (*self.space.parameters(), *self.space.buffers()):
                tensor.copy_(broadcast(tensor))

    def move(self, particles: Tensor | Samples, target: Any, progress: float, index: int) -> Move:
        """Step number `index`, at `progress` (0 to 1) through the annealing."""
        points = as_samples("particles", particles).points
        with exact(points.device), once(self.warned):
            if self.space is None:
                move = self._move(particles, target, progress, index)
                step = move.displacement.reshape(points.shape)
            else:
                goal = self.space._target_features(target, points)
                view = Pullback(self.space.feature_map, "particles", particles)
                move = self._move(view.features, goal, progress, index)
                step = move.displacement.reshape(view.features.points.shape)
                step = view.pull_step(step) if self.proximal else view.pull(step)
        return move._replace(displacement=require_finite_result(step))

    def _move(self, particles: Any, target: Any, progress: float, index: int) -> Move:
        estimator = self.estimator
        if estimator is None:
            estimator = NadarayaWatson() if is_density(target) else LocalLinear()
        if isinstance(estimator, ScoreEstimator) and world_size(self.shared) > 1:
            # Each rank's log-density may rest on its own mini-batch.
            (problem, log_p), _ = together(
                lambda: problem_of(estimator, particles, target), lambda _: None
            )
            scores = mean_over_ranks(problem.target.points)
            problem = problem._replace(target=problem.target._replace(points=scores))
            log_p = None if log_p is None else mean_over_ranks(log_p)
        else:
            problem, log_p = problem_of(estimator, particles, target)
        if index == 0 and not self.anneals:
            _warn_if_collapsed(problem.particles)
        if not isinstance(estimator, SampleEstimator):
            move, spread = self._towards_density(estimator, problem, log_p, progress, index), None
        else:
            move, spread = (
                self._towards_samples(estimator, problem, progress, index),
                problem.target,
            )
        if index > 0 or not self.anneals:
            return move
        scale = (
            spread_of(problem.particles.variance()) if spread is None else spread.variance().sqrt()
        )
        return move._replace(displacement=move.displacement + jitter(problem.particles, scale))

    def _towards_samples(
        self, estimator: SampleEstimator, problem: Problem, progress: float, index: int
    ) -> Move:
        scale: Tensor | float = 1.0
        large = False
        if self.anneals:
            if self.plan is None:
                self.plan = measure(problem, standardise=self.proximal)
            plan = Plan(*(part.to(problem.particles.points) for part in self.plan))
            problem, scale = (
                rescaled(problem, problem.target.mean().detach(), plan.scale),
                plan.scale,
            )
            bandwidth = plan.bandwidth(progress)
            groups = groups_of(estimator, self._own_share(problem), index)
            large = any(map(is_large, groups))
            groups = [on_lattice(group, group.spread(bandwidth)) for group in groups]
        else:
            groups = groups_of(estimator, self._own_share(problem), index)
            bandwidth = bandwidth_of(estimator, problem, groups, progress)

        if self.proximal and self.step_size is None:
            step, request = default_step(estimator, bandwidth)
        else:
            step = self._step(problem.particles, bandwidth)
            request = Request(step if self.proximal else None)
        field = self._field(estimator, problem, groups, bandwidth, request)
        move = _described(step * field.velocity, field, bandwidth, problem.particles)
        move = _paced(move, problem, groups, large)
        return move._replace(displacement=move.displacement * scale)

    def _towards_density(
        self,
        estimator: Estimator,
        problem: Problem,
        log_p: Tensor | None,
        progress: float,
        index: int,
    ) -> Move:
        cloud = particles = problem.particles
        if self.anneals and self.proximal:
            if progress == 1 and index >= _WHOLE_RUN:
                warn_if_unsettled(cloud, problem.target.points)
            frame = whitening(cloud)
            cloud = cloud._replace(points=frame.whiten(cloud.points - cloud.mean()))
            problem = Problem(
                cloud, cloud._replace(points=frame.whiten_scores(problem.target.points)), cloud
            )
        else:
            frame = Frame(cloud.points.new_ones(1))
        groups = groups_of(estimator, self._own_share(problem))
        bandwidth = bandwidth_of(estimator, problem, groups, progress)
        if self.anneals and not isinstance(estimator, SVGD):
            gaps = [neighbour_distance(g.particles, 5).clamp_min(1e-30) for g in groups]
            fall = typical(groups, gaps, bandwidth) / bandwidth.detach()
            bandwidth = bandwidth * fall.clamp(1e-3, 1) ** progress

        untuned = self.proximal and self.step_size is None
        # Dividing SVGD's field by each particle's kernel mass gives Nadaraya-Watson's. That keeps
        # its resting points, and lets stragglers catch up.
        fitter = NadarayaWatson(backend=estimator.backend) if untuned else estimator
        field = self._field(fitter, problem, groups, bandwidth, Request())
        step = self._step(cloud, bandwidth)
        if self.proximal:
            unit = spread_of(cloud.variance().mean(-1, keepdim=True))
            change = damped(
                field.velocity, problem.target._replace(points=problem.target.points / unit), step
            )
        else:
            change = step * field.velocity
        move = _described(change, field, bandwidth, cloud)
        change = frame.restore(change)
        if untuned and self.anneals:  # Shorter steps at the end average out a mini-batch's noise.
            change = change * min(max((1 - progress) / 0.3, 0.1), 1) ** 2
            if log_p is not None and index > 0:
                change = rescued(particles, log_p, change, index)
        return move._replace(displacement=change)

    def _step(self, particles: Cloud, bandwidth: Tensor) -> Tensor:
        """The step size, (batch, 1, 1), where `default_step` does not set it."""
        if self.step_size is not None:
            return per_batch("step_size", self.step_size, particles.points)[:, None, None]
        square = bandwidth[:, None, None].square()
        if self.proximal:
            return square
        variance = spread_of(particles.variance().mean(-1, keepdim=True)).square()
        return _EULER_STEP * square.minimum(variance)

    def _own_share(self, problem: Problem) -> Problem:
        return problem._replace(queries=problem.queries.rows(own(self._shares(problem))))

    def _shares(self, problem: Problem) -> list[slice]:
        return even_shares(problem.particles.points.shape[1], self.shared)

    def _field(
        self,
        estimator: Estimator,
        problem: Problem,
        groups: list[Group],
        bandwidth: Tensor,
        request: Request,
    ) -> Field:
        """The field at all particles, of which this rank fits its own share."""
        field = field_of(estimator, self._own_share(problem), groups, bandwidth, request)
        if world_size(self.shared) == 1:
            return field
        parts = [field.velocity, torch.stack([field.log_ratio, field.effective_size], -1)]
        whole = gather_rows(torch.cat(parts, -1), self._shares(problem))
        return Field(whole[..., :-2], whole[..., -2], whole[..., -1])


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


def default_step(estimator: SampleEstimator, bandwidth: Tensor) -> tuple[Tensor, Request]:
    """The default proximal step size and its fit, damped so that one Newton step is enough."""
    step = _PROXIMAL_STEP * bandwidth[:, None, None].square() / unit_gain(estimator)
    return step, Request(step, linearised=True)


def _described(change: Tensor, field: Field, bandwidth: Tensor, particles: Cloud) -> Move:
    square = change.detach().square().sum(-1)
    parts = torch.stack([field.effective_size.detach(), square], -1)
    size, square = particles.average(parts).detach()[:, 0].unbind(-1)
    return Move(change, bandwidth.detach(), size, square.sqrt() / bandwidth.detach())


def _paced(move: Move, problem: Problem, groups: list[Group], large: bool) -> Move:
    """`move` with only the unrest that is worth waiting for."""
    rows = [1 / cloud.masses().detach().square().sum(-1) for cloud in problem[:2]]
    size = harmonic_mean(*rows) / max(sum(group.classes for group in groups), 1)
    coarse = large and bool(move.effective_size > size / 20)
    if large and not coarse and min(group.multiplicity for group in groups) < _CHEAP_LATTICE:
        return move._replace(unrest=0 * move.unrest)  # Steps are dear now, and errors only local.
    # Where fits rest on few rows, what moves the particles is noise, and waiting copies rows.
    few = (size / 4).clamp_max(_FEW_ROWS)
    trust = 1 / (1 + (few / move.effective_size.clamp_min(1)) ** 6)
    return move._replace(unrest=move.unrest * trust, coarse=coarse)


def _warn_if_collapsed(particles: Cloud) -> None:
    several = (particles.masses() > 0).sum(-1) > 1
    if readable(several) and bool((several & (particles.variance() == 0).all(-1)[:, 0]).any()):
        warn(
            "collapsed",
            "All particles coincide, so they get one velocity and cannot spread. Add a little "
            "noise to them, or leave the bandwidth at 'auto', which does.",
        )
