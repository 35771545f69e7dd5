"""What estimators share when the target is a sample: a divergence, and a bandwidth by "cv"."""

import math
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.checks import count
from flowlayers._base.divergences import Divergence, as_divergence
from flowlayers._base.groups import Group, split
from flowlayers._base.notices import warn
from flowlayers._base.samples import Problem, check_problem
from flowlayers._base.subsets import subset
from flowlayers._estimators.bandwidth import median_bandwidth
from flowlayers._estimators.base import Estimator, Field, Request
from flowlayers._estimators.cross_validation import CrossValidation, Preference

_LARGEST_LOG_GAIN = 40.0  # keeps the field finite in float32


class SampleEstimator(Estimator):
    """An estimator that needs only samples of the target."""

    _rules = ("auto", "cv", "median")
    _ranking_tolerance = 0.1  # Ranking bandwidths needs no exact fit.
    _preference = Preference()

    def __init__(
        self, divergence: str | Divergence, bandwidth: Any, subset: int | None, backend: str
    ) -> None:
        super().__init__(bandwidth, backend)
        as_divergence(divergence)  # refuses a misspelt one now
        self.divergence = divergence
        self.subset = None if subset is None else count("subset", subset, least=2)

    @property
    def _divergence(self) -> Divergence:
        return as_divergence(self.divergence)

    def extra_repr(self) -> str:
        return f"{self.divergence!r}, {super().extra_repr()}"

    def _pair(self, particles: Any, target: Any, at: Any) -> tuple[Problem, None]:
        return check_problem(particles, target, at), None

    def _median(self, group: Group) -> Tensor:
        return median_bandwidth(group.particles, group.target)

    def _is_rule(self, bandwidth: Any) -> bool:
        return callable(bandwidth) or isinstance(bandwidth, CrossValidation)

    def _groups(self, problem: Problem, draw: int = 0) -> list[Group]:
        if self.subset is None:
            return split(problem)
        return [
            group._replace(
                particles=subset(group.particles, self.subset, draw=draw)[0],
                target=subset(group.target, self.subset, draw=draw)[0],
            )
            for group in split(problem)
        ]

    def _choose_bandwidth(self, problem: Problem, groups: list[Group], progress: float) -> Tensor:
        rule = self.bandwidth
        if isinstance(rule, str) and rule != "median":
            rule = CrossValidation()
        if isinstance(rule, CrossValidation):
            return rule._select(self, problem, groups).chosen
        return super()._choose_bandwidth(problem, groups, progress)

    def _gain(self, log_ratio: Tensor, request: Request) -> tuple[Tensor, Tensor]:
        """g(r) = r h′(r), and what a proximal step adds to the local covariance: (batch, k, 1).

        The damping grows with the gain, so no divergence steps further than backward KL does.
        """
        log_gain = self._divergence._log_gain(log_ratio[..., None])
        gain = log_gain.clamp(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN).exp()
        if request.step is None:
            return gain, torch.zeros_like(gain)
        return gain, request.step * gain.clamp_min(self._divergence._unit_gain)

    def _warn(self, field: Field) -> None:
        super()._warn(field)
        log_gain = self._divergence._log_gain(field.log_ratio.detach())
        faint = log_gain < math.log(1e-4 * self._divergence._unit_gain)
        if bool((faint.float().mean(-1) > 0.5).any()):
            warn(
                "overlap",
                f"The samples hardly overlap at this bandwidth, and the field of "
                f"{self.divergence!r} vanishes where they do not. Use a larger bandwidth, or "
                "'backward_kl', which needs no overlap.",
            )


def harmonic_mean(first: Tensor | None, second: Tensor | None) -> Tensor:
    """Of the two sides' effective sizes."""
    assert first is not None and second is not None
    return 2 / (1 / first + 1 / second)


def local_variance(group: Group) -> Tensor:
    """s² = 1 / (1/σ² + 1/variance), (batch, 1, 1): a coordinate's variance under the kernel."""
    p, q = group.target, group.particles
    pooled = (p.variance() + q.variance()) / 2 + (p.mean() - q.mean()).square() / 4
    variance = pooled.mean(-1, keepdim=True).clamp_min(1e-20)
    return variance / (1 + variance)


def least_ridge(variance: Tensor) -> Tensor:
    """Keeps a singular local covariance solvable, and is too small to matter otherwise."""
    return 8 * torch.finfo(variance.dtype).eps * variance
