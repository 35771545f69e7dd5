"""An estimator as a step uses it: with a step size, and with its work shared among ranks."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable
from flowlayers._base.groups import Group
from flowlayers._base.ranks import (
    Ranks,
    broadcast,
    even_shares,
    gather_rows,
    mean_over_ranks,
    own,
    world_size,
)
from flowlayers._base.samples import Cloud, Problem, Samples, check_cloud
from flowlayers._base.subsets import pool
from flowlayers._estimators.bandwidth import per_batch
from flowlayers._estimators.base import Estimator, Field, Request
from flowlayers._estimators.fitting import field_of, groups_of, problem_of
from flowlayers._flows.frame import spread_of
from flowlayers._flows.meeting import meet
from flowlayers._flows.state import Info

_EULER_STEP = 0.1  # in local variances


class Fitter(NamedTuple):
    """Fits fields whose queries are the particles, followed by any riders."""

    estimator: Estimator
    step_size: float | Tensor | None
    damped: bool  # whether the step is proximal
    shared: Ranks  # the ranks that split the queries; all must hold the same samples

    def untuned(self) -> bool:
        """Whether the step is the default one."""
        return self.damped and self.step_size is None

    def problem(self, samples: list[Samples], target: Any) -> tuple[Problem, Tensor | None]:
        """The checked problem for the particles and any riders, and log p if it is known."""
        if isinstance(target, Cloud):  # It has been checked against these particles.
            cloud = check_cloud("particles", samples[0], target.points.dtype)
            return Problem(cloud, target, cloud), None
        riders = samples[1] if len(samples) > 1 else None
        problem, log_p = problem_of(self.estimator, samples[0], target, riders)
        if riders is not None:
            problem = _with_particles_as_queries(problem)
        if not self.estimator.takes_scores or world_size(self.shared) == 1:
            return problem, log_p
        meet(self.shared)  # Each rank's log-density may rest on its own mini-batch.
        scores = problem.target._replace(points=mean_over_ranks(problem.target.points, self.shared))
        log_p = None if log_p is None else mean_over_ranks(log_p, self.shared)
        return problem._replace(target=scores), log_p

    def groups(self, problem: Problem, draw: int = 0) -> list[Group]:
        """The classes, with this rank's share of the queries."""
        return groups_of(self.estimator, self._own_share(problem), draw)

    def field(
        self, problem: Problem, groups: list[Group], bandwidth: Tensor, request: Request
    ) -> Field:
        """The field at all queries."""
        field = field_of(self.estimator, self._own_share(problem), groups, bandwidth, request)
        if world_size(self.shared) == 1:
            return field
        meet(self.shared)
        parts = [field.velocity, torch.stack([field.log_ratio, field.effective_size], -1)]
        whole = gather_rows(torch.cat(parts, -1), self._shares(problem), 1, self.shared)
        return Field(whole[..., :-2], whole[..., -2], whole[..., -1])

    def read(self, values: list[Tensor], otherwise: float) -> list[float]:
        """Scalars that decide what comes next. `otherwise` stands in where there are no values."""
        if not readable(values[0]):
            return [otherwise] * len(values)
        return self.agreed(torch.stack([value.detach().float() for value in values])).tolist()

    def step(self, particles: Cloud, bandwidth: Tensor) -> Tensor:
        """The step size, (batch, 1, 1)."""
        if self.step_size is not None:
            return per_batch("step_size", self.step_size, particles.points)[:, None, None]
        square = bandwidth[:, None, None].square()
        if self.damped:
            return square
        variance = spread_of(particles.variance().mean(-1, keepdim=True)).square()
        return _EULER_STEP * square.minimum(variance)

    def agreed(self, values: Tensor) -> Tensor:
        """The first rank's `values`. What decides the next step must agree to the last bit."""
        if world_size(self.shared) == 1:
            return values
        meet(self.shared)
        return broadcast(values, self.shared)

    def _own_share(self, problem: Problem) -> Problem:
        if world_size(self.shared) == 1:
            return problem
        return problem._replace(
            queries=problem.queries.rows(own(self._shares(problem), self.shared))
        )

    def _shares(self, problem: Problem) -> list[slice]:
        return even_shares(problem.queries.points.shape[1], self.shared)


def _with_particles_as_queries(problem: Problem) -> Problem:
    particles, _, riders = problem
    both = pool(particles, riders)
    if particles.labels is not None and riders.labels is not None:
        both = both._replace(labels=torch.cat([particles.labels, riders.labels], 1))
    return problem._replace(queries=both)


def described(change: Tensor, size: Tensor, bandwidth: Tensor, particles: Cloud) -> Info:
    """The change of all queries, with the diagnostics of the particles among them."""
    parts = torch.stack([size.detach(), change.detach().square().sum(-1)], -1)
    size, square = (
        particles.average(parts[:, : particles.points.shape[1]]).detach()[:, 0].unbind(-1)
    )
    return Info(change, bandwidth.detach(), size, square.sqrt() / bandwidth.detach())
