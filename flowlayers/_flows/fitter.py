"""An estimator as a step uses it: with a step size, and with its work shared among ranks."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.groups import Group
from flowlayers._base.ranks import (
    Ranks,
    even_shares,
    gather_rows,
    mean_over_ranks,
    own,
    together,
    world_size,
)
from flowlayers._base.samples import Cloud, Problem
from flowlayers._estimators.bandwidth import per_batch
from flowlayers._estimators.base import Estimator, Field, Request
from flowlayers._estimators.fitting import field_of, groups_of, problem_of
from flowlayers._estimators.from_density import ScoreEstimator
from flowlayers._flows.frame import spread_of
from flowlayers._flows.state import Info

_EULER_STEP = 0.1  # in local variances


class Fitter(NamedTuple):
    """Fits fields whose queries are the particles, followed by any riders."""

    estimator: Estimator
    step_size: float | Tensor | None
    damped: bool  # whether the step is proximal
    shared: Ranks  # the ranks that split the queries; all must hold the same samples

    @property
    def untuned(self) -> bool:
        """Whether the step is the default one."""
        return self.damped and self.step_size is None

    def problem(self, particles: Any, target: Any, queries: Any) -> tuple[Problem, Tensor | None]:
        """The checked problem, and log p at its queries if the target gives that."""
        if not isinstance(self.estimator, ScoreEstimator) or world_size(self.shared) == 1:
            return problem_of(self.estimator, particles, target, queries)
        # Each rank's log-density may rest on its own mini-batch.
        problem, log_p = together(
            lambda: problem_of(self.estimator, particles, target, queries), ranks=self.shared
        )[0]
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
        parts = [field.velocity, torch.stack([field.log_ratio, field.effective_size], -1)]
        whole = gather_rows(torch.cat(parts, -1), self._shares(problem), 1, self.shared)
        return Field(whole[..., :-2], whole[..., -2], whole[..., -1])

    def step(self, particles: Cloud, bandwidth: Tensor) -> Tensor:
        """The step size, (batch, 1, 1)."""
        if self.step_size is not None:
            return per_batch("step_size", self.step_size, particles.points)[:, None, None]
        square = bandwidth[:, None, None].square()
        if self.damped:
            return square
        variance = spread_of(particles.variance().mean(-1, keepdim=True)).square()
        return _EULER_STEP * square.minimum(variance)

    def _own_share(self, problem: Problem) -> Problem:
        if world_size(self.shared) == 1:
            return problem
        return problem._replace(
            queries=problem.queries.rows(own(self._shares(problem), self.shared))
        )

    def _shares(self, problem: Problem) -> list[slice]:
        return even_shares(problem.queries.points.shape[1], self.shared)


def described(change: Tensor, field: Field, bandwidth: Tensor, particles: Cloud) -> Info:
    """The change of all queries, with the diagnostics of the particles among them."""
    parts = torch.stack([field.effective_size.detach(), change.detach().square().sum(-1)], -1)
    size, square = (
        particles.average(parts[:, : particles.points.shape[1]]).detach()[:, 0].unbind(-1)
    )
    return Info(change, bandwidth.detach(), size, square.sqrt() / bandwidth.detach())
