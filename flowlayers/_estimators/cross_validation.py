"""Choosing a bandwidth by the loss of the fitted ratio on held-out points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._base.checks import count, one_of, positive
from flowlayers._base.devices import exact
from flowlayers._base.groups import Group, typical
from flowlayers._base.samples import Cloud, Problem, Samples, as_samples, check_problem
from flowlayers._base.subsets import subset
from flowlayers._estimators.base import Request

if TYPE_CHECKING:
    from flowlayers._estimators.from_samples import SampleEstimator

_GRID = [2 ** (j / 2) for j in range(-8, 5)]  # times the median rule
_ERRORS_BELOW = 1.5


class Ranking(NamedTuple):
    """How the candidates did. Batched input adds a leading dimension to each."""

    bandwidths: Tensor
    """(candidates,), rising."""
    losses: Tensor
    """(candidates,): the held-out loss; lower is better."""
    standard_errors: Tensor
    """(candidates,): of each loss's difference from the lowest."""
    chosen: Tensor
    """(): the bandwidth that "cv" uses."""


Scores = Ranking  # Pickles of format version 1 use this name.


class Preference(NamedTuple):
    """Where an estimator's field is best, among bandwidths whose ratios are equally good.

    A slope needs more rows than a value does, so that is towards the wide end.
    """

    errors: float = 1.0  # The range ends where the loss is this many standard errors up,
    fraction: float = 0.75  # and the choice is this far along it,
    steps: float = 0.0  # plus this many candidates.

    def place(self, gaps: Tensor, errors: Tensor, best: Tensor) -> Tensor:
        """The choice as a fractional index, (batch, 1), from each loss's gap to the best."""
        index = torch.arange(gaps.shape[1], device=gaps.device)
        below = (gaps > _ERRORS_BELOW * errors) & (index < best)
        above = (gaps > self.errors * errors) & (index > best)
        low = torch.where(below, index + 1, 0).amax(1, keepdim=True).to(gaps.dtype)
        high = torch.where(above, index, len(index)).amin(1, keepdim=True) - 1
        return low + self.fraction * (high - low) + self.steps


class HeldOut:
    """Rows of both sides of one class, each to be judged by a fit that leaves it out."""

    def __init__(self, group: Group, rows: int) -> None:
        self.target, target_rows = subset(group.target, rows)
        self.particles, particle_rows = subset(group.particles, rows)
        self.group = group._replace(
            queries=torch.cat([self.target.points, self.particles.points], 1)
        )
        self.request = Request(
            skip_target=torch.cat([target_rows, torch.full_like(particle_rows, -1)], 1),
            skip_particle=torch.cat([torch.full_like(target_rows, -1), particle_rows], 1),
        )
        self._lost = _log_rest(group.target, target_rows), _log_rest(group.particles, particle_rows)

    def log_ratios(
        self, estimator: SampleEstimator, bandwidth: Tensor, tolerance: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """log p/q at the target's rows and at the particles' rows, each (batch, rows)."""
        request = self.request._replace(tolerance=tolerance)
        log_ratio = estimator._fit_group(self.group, bandwidth, request).log_ratio
        at_target, at_particles = log_ratio.tensor_split([self.target.points.shape[1]], 1)
        return at_target - self._lost[0], at_particles + self._lost[1]


@dataclass(frozen=True)
class CrossValidation:
    """The rule behind `bandwidth="cv"`, with its options and its scores.

    Each candidate is scored by a loss of the log-ratio that it fits at rows which the fit leaves
    out. Those within about one paired standard error of the best form a range, and the choice
    lies towards its wide end. No random state is involved.

    Args:
        criterion: "logistic", the loss of telling the samples apart by the fitted log-ratio; or
            "variational", the paper's: minus the mirror's bound, E_p[d] − E_q[ψ*(d)].
        candidates: bandwidths in the data's units. By default 13, from 1/16 to 4 times the median,
            and then the choice may lie between two of them.
        queries: how many rows of each side are scored. By default 800, or 600 above 8192 rows,
            where a pass is dear and the choice matters less.

    Example:
        >>> import flowlayers as fl
        >>> x = torch.linspace(-1, 1, 100)[:, None]
        >>> rule = CrossValidation(candidates=[0.01, 0.3])
        >>> round(float(rule.scores(fl.LocalLinear(), x, x + 0.5).chosen), 2)
        0.3
    """

    criterion: str = "logistic"
    candidates: Sequence[float] | None = field(default=None, kw_only=True)
    queries: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        one_of("criterion", self.criterion, ("logistic", "variational"))
        if self.queries is not None:
            count("queries", self.queries, least=2)
        if self.candidates is not None:
            count("The number of candidates", len(self.candidates))
            rising = sorted(positive("A candidate bandwidth", float(c)) for c in self.candidates)
            object.__setattr__(self, "candidates", tuple(rising))

    def scores(
        self, estimator: SampleEstimator, particles: Tensor | Samples, target: Tensor | Samples
    ) -> Ranking:
        """Score every candidate for `estimator`, whose own bandwidth plays no part."""
        if getattr(estimator, "_uses_scores", True):
            raise TypeError(
                "Cross-validation needs an estimator that works from samples, such as "
                f"fl.LocalLinear(); got {estimator!r}."
            )
        problem = check_problem(particles, target)
        with exact(problem.particles.points.device):
            scores = self._select(estimator, problem, estimator._groups(problem))
        batched = as_samples("particles", particles).points.ndim == 3
        return scores if batched else Ranking(*(part[0] for part in scores))

    def _select(self, estimator: SampleEstimator, problem: Problem, groups: list[Group]) -> Ranking:
        points = problem.particles.points
        if self.candidates is None:
            median = typical(groups, [estimator._median(group) for group in groups], points)
            bandwidths = torch.stack([median * factor for factor in _GRID], 1)
        else:
            bandwidths = points.new_tensor(self.candidates).expand(len(points), -1)

        with torch.no_grad():
            sides = [
                (group, *side)
                for group in groups
                for side in self._losses(estimator, group, bandwidths)
            ]
            nothing = torch.zeros_like(bandwidths)
            losses = sum(
                (g.collect(mass * (w * loss).sum(-1)) for g, mass, w, loss in sides), nothing
            )
            best = losses.argmin(1, keepdim=True)
            variance = sum(
                (g.collect(_paired_variance(*side, g.spread(best))) for g, *side in sides), nothing
            )
            errors = variance.sqrt()
            place = estimator._preference.place(losses - losses.gather(1, best), errors, best)
        if self.candidates is None:
            return Ranking(bandwidths, losses, errors, bandwidths[:, 0] * 2 ** (place[:, 0] / 2))
        choice = (place + 0.25).long().clamp_max(len(self.candidates) - 1)
        return Ranking(bandwidths, losses, errors, bandwidths.gather(1, choice)[:, 0])

    def _losses(
        self, estimator: SampleEstimator, group: Group, bandwidths: Tensor
    ) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each side: its mass (batch, 1), its rows' weights and losses (batch, ·, rows)."""
        large = min(cloud.points.shape[1] for cloud in (group.particles, group.target)) > 8192
        held_out = HeldOut(group, self.queries or (600 if large else 800))
        logistic = self.criterion == "logistic"
        tolerance = estimator._ranking_tolerance if logistic else 1e-2
        fits = [
            held_out.log_ratios(estimator, sigma, tolerance)
            for sigma in group.spread(bandwidths).unbind(1)
        ]
        at_target, at_particles = (torch.stack(side, 1) for side in zip(*fits, strict=True))
        if logistic:  # Capped, so that one stray row cannot decide.
            losses = [F.softplus(t.clamp_max(10)) / 2 for t in (-at_target, at_particles)]
        else:
            table = estimator._divergence._look_up
            losses = [-table("h", at_target), table("conjugate", at_particles)]
        return [
            (group.mass[:, None], cloud.masses()[:, None], loss.nan_to_num(nan=math.log(1e6)))
            for cloud, loss in zip((held_out.target, held_out.particles), losses, strict=True)
        ]


def _paired_variance(mass: Tensor, weights: Tensor, losses: Tensor, best: Tensor) -> Tensor:
    gaps = losses - losses.gather(1, best[..., None].expand(-1, 1, losses.shape[-1]))
    gaps = gaps - (weights * gaps).sum(-1, keepdim=True)
    return mass.square() * (weights * gaps).square().sum(-1)


def _log_rest(cloud: Cloud, rows: Tensor) -> Tensor:
    """The log of the weight that remains when a row is left out."""
    return (1 - cloud.masses().gather(1, rows)).clamp_min(1e-6).log()
