"""Estimators of backward KL's field, ∇log p − ∇log q, for a target known by its density."""

import math
from typing import Any

from torch import Tensor

from flowlayers._base.densities import log_density_at, scores_at
from flowlayers._base.groups import Group
from flowlayers._base.samples import Problem, check_problem
from flowlayers._estimators.bandwidth import median_bandwidth
from flowlayers._estimators.base import Estimator, Field, Request, Rule
from flowlayers._ops.local import Kernel


class ScoreEstimator(Estimator):
    """An estimator whose target is a torch Distribution, a log-density or an `fl.Score`."""

    _rules = ("auto", "median")
    _uses_scores = True

    def __init__(
        self, *, bandwidth: float | str | Tensor | Rule = "auto", backend: str = "auto"
    ) -> None:
        super().__init__(bandwidth, backend)

    def _pair(self, particles: Any, target: Any, at: Any) -> tuple[Problem, Tensor | None]:
        cloud, _, queries = check_problem(particles, particles, at)
        scores, log_p = scores_at(target, cloud.points)
        if at is not None and log_p is not None:
            log_p = log_density_at(target, queries.points)
        return Problem(cloud, cloud._replace(points=scores), queries), log_p

    def _median(self, group: Group) -> Tensor:
        return median_bandwidth(group.particles)

    def _fit_group(self, group: Group, bandwidth: Tensor, request: Request) -> Field:
        """The log-ratio is −log q here, by the kernel density estimate; `estimate` adds log p."""
        field = super()._fit_group(group, bandwidth, request)
        volume = group.queries.shape[-1] * (bandwidth.log() + math.log(2 * math.pi) / 2)
        return field._replace(log_ratio=field.log_ratio + volume[:, None])

    def _fit(self, group: Group, request: Request) -> Field:
        pulls = group.target.points - group.particles.points
        sums = Kernel(group.particles, self.backend).average(group.queries, pulls, squares=True)
        assert sums.effective_size is not None
        return Field(sums.mean + group.queries, -sums.log_mass, sums.effective_size)


class NadarayaWatson(ScoreEstimator):
    """The kernel average of ∇log p − ∇log q, with the second term integrated by parts.

        velocity(x) = E_q[k(x, y) ∇log p(y) + ∇_y k(x, y)] / E_q[k(x, y)]

    The target is a torch `Distribution`, an unnormalised log-density (n, d) -> (n,), or an
    `fl.Score`. It may be a mini-batch estimate. Gradients pass through the scores too.

    Args:
        bandwidth: as for `LocalLinear`, but without "cv". "auto" anneals in a flow and is "median"
            in a single call.
        backend: as for `LocalLinear`.

    Example:
        >>> import torch
        >>> NadarayaWatson()(torch.ones(1, 1), torch.distributions.Normal(3.0, 1.0))
        tensor([[2.]])
    """


class SVGD(ScoreEstimator):
    """Stein variational gradient descent (Liu and Wang, 2016): Nadaraya-Watson's numerator.

        velocity(x) = E_q[k(x, y) ∇log p(y) + ∇_y k(x, y)]

    The arguments are those of `NadarayaWatson`, but "auto" is always the median rule.

    Example:
        >>> import torch
        >>> SVGD()(torch.ones(1, 1), lambda x: -x.square().sum(-1) / 2)
        tensor([[-1.]])
    """

    def _fit(self, group: Group, request: Request) -> Field:
        field = super()._fit(group, request)
        if request.linearised:  # Without the kernel mass it rests alike, and stragglers catch up.
            return field
        return field._replace(velocity=field.velocity * (-field.log_ratio).exp()[..., None])
