"""The paper's method: steps along the estimator's field, in the data's units, with no guards."""

from typing import Any, NamedTuple

from torch import Tensor

from flowlayers._base.classes import ClassBatch, geometric_mean, split_classes
from flowlayers._base.devices import readable
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem
from flowlayers._base.subsets import pool
from flowlayers._base.syncs import read_scalars
from flowlayers._estimators.bandwidth import classes_of
from flowlayers._estimators.fitting import bandwidth_of, field_flags, warn_of_field
from flowlayers._estimators.two_sample import size_of
from flowlayers._flows.coordinates import Coordinates
from flowlayers._flows.density.step import annealed_bandwidth, step_to_density
from flowlayers._flows.method import Method, jitter
from flowlayers._flows.options import is_auto
from flowlayers._flows.sample.bandwidths import narrowest_of, radius_of
from flowlayers._flows.sample.state import SampleConstants
from flowlayers._flows.sample.step import step_to_sample
from flowlayers._flows.sample.verdict import verdict_on
from flowlayers._flows.state import Info, Schedule, State
from flowlayers._stats.outliers import without_outliers

_FEW_ROWS = 64  # What moves fits on fewer rows is noise, and to wait for that copies rows.


class Annealing(NamedTuple):
    """Towards a sample, the bandwidth "auto" falls geometrically between these, both (batch,)."""

    start: Tensor
    end: Tensor


class Plain(Method):
    """With the estimator's own bandwidth; or under "auto", with one that falls."""

    @property
    def schedule(self) -> Schedule:
        return Schedule()

    def field_step(
        self, state: State, coordinates: Coordinates, ranks: Ranks, *, damped: bool
    ) -> tuple[State, Info]:
        problem = coordinates.problem
        estimator = self.estimator
        if not is_auto(estimator):
            batches = classes_of(estimator, problem, state.steps)
            bandwidth = bandwidth_of(estimator, problem, batches, state.progress)
            info = self._step(problem, batches, bandwidth, ranks, damped=damped)
            scale = bandwidth[:, None, None]
        elif estimator.takes_scores:
            batches = classes_of(estimator, problem, state.steps)
            bandwidth = annealed_bandwidth(estimator, problem, batches, state.progress)
            info = self._step(problem, batches, bandwidth, ranks, damped=damped)
            scale = problem.particles.units()
        else:
            if problem.target.labels is None:  # One class's rows may be outliers to another's.
                problem = problem._replace(target=without_outliers(problem.target))
            state, info = self._annealed_step(state, problem, ranks, damped=damped)
            scale = problem.target.variance().sqrt()
        if state.steps == 0 and (is_auto(estimator) or _is_collapsed(problem.particles)):
            noise = jitter(problem.particles, scale, info.displacement.shape[1])
            info = info._replace(displacement=info.displacement + noise)
        return state, info

    def replanned(self, state: State, afresh: bool) -> State:
        return state._replace(method_state=None)

    def verdict(self, state: State, target: Any, way_out: str) -> dict[str, str]:
        """A flow of a given length, or with a given bandwidth, is the user's own to judge."""
        if state.left is not None or self.estimator.takes_scores or not is_auto(self.estimator):
            return {}
        problem = self.coordinates(state, target, self.options.ranks).problem
        return verdict_on(problem, "Try the default flow, which has guards that this one lacks.")

    def _annealed_step(
        self, state: State, problem: Problem, ranks: Ranks, *, damped: bool
    ) -> tuple[State, Info]:
        """A step towards a sample under the bandwidth "auto"."""
        centre = problem.target.mean().detach()
        problem = Problem(*(side._replace(points=side.points - centre) for side in problem))
        if not isinstance(state.method_state, Annealing):
            state = state._replace(method_state=_annealing(problem))
        start, end = (length.to(centre) for length in state.method_state)
        bandwidth = start * (end / start) ** state.progress

        batches = classes_of(self.estimator, problem, state.steps)
        info = self._step(problem, batches, bandwidth, ranks, damped=damped)

        classes = max(sum(batch.classes for batch in batches), 1)
        few = (size_of(problem.particles, problem.target) / classes / 4).clamp_max(_FEW_ROWS)
        noise = few / info.effective_size.clamp_min(1)
        return state, info._replace(movement=info.movement / (1 + noise**6))

    def _step(
        self,
        problem: Problem,
        batches: list[ClassBatch],
        bandwidth: Tensor,
        ranks: Ranks,
        damped: bool,
    ) -> Info:
        estimator = self.estimator
        step = step_to_density if estimator.takes_scores else step_to_sample
        field = step(estimator, problem, batches, bandwidth, self.options.step_size, damped, ranks)
        warn_of_field(estimator, read_scalars(**field_flags(estimator, field)))
        return Info.of(field.velocity, field.effective_size, bandwidth, problem.particles)


def _annealing(problem: Problem) -> Annealing:
    start = radius_of(pool(problem.particles, problem.target))
    batches = split_classes(problem)
    size = SampleConstants().final_size
    ends = [narrowest_of(batch.problem.target, batch.spread(start), size) for batch in batches]
    return Annealing(start, geometric_mean(batches, ends, start).minimum(start))


def _is_collapsed(particles: Cloud) -> bool:
    """Whether some problem's particles all coincide, so that they would get one velocity."""
    several = (particles.masses() > 0).sum(-1) > 1
    collapsed = several & (particles.variance() == 0).all(-1)[:, 0]
    return readable(collapsed) and bool(collapsed.any())
