"""Choosing a bandwidth by the loss of the fitted ratio on held-out points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._base.checks import count, one_of, positive
from flowlayers._base.classes import ClassBatch
from flowlayers._base.copies import counted_once
from flowlayers._base.devices import constants, exact
from flowlayers._base.divergences import algebra_of
from flowlayers._base.notices import warn
from flowlayers._base.samples import (
    Cloud,
    Problem,
    Samples,
    as_samples,
    check_problem,
    repeat_entries,
)
from flowlayers._base.subsets import subset
from flowlayers._base.syncs import read_scalars
from flowlayers._estimators.bandwidth import classes_of, median_of, refuse_masks
from flowlayers._estimators.families import without_near_copies
from flowlayers._estimators.local_problem import LocalEstimator, Request, local_field
from flowlayers._ops.backends.optional import wants_triton

_HALF_OCTAVES = (-8, 5)  # The default candidates are the median rule times 2^(j/2), in this range.
_ERRORS_BELOW = 1.5
_TOLERANCES = {"logistic": 0.1, "variational": 1e-2}  # Ranking bandwidths needs no exact fit.
_MOST_CELLS = 2**26  # of the copies of a sample that let candidates share a launch
_NARROW = 30.0  # The ridge hides a column whose deviation is this many times below the largest.
_CLEAR_SHIFT = 6.0  # standard errors
_ECHO = 0.05  # of the squared shifts of all columns, each in its standard errors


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


_WIDE = Preference(errors=1.5, fraction=1.0, steps=0.5)  # for a field that is noisy when narrow


class HeldOut:
    """Rows of both sides of one class, each to be judged by a fit without it or its copies."""

    def __init__(self, problem: Problem, rows: int, near_copies: bool = False) -> None:
        particles, target = counted_once(problem.particles, problem.target)
        self.target, target_rows = subset(target, rows)
        self.particles, particle_rows = subset(particles, rows)
        if near_copies:
            target, self.target = without_near_copies(target, self.target, target_rows)
            particles, self.particles = without_near_copies(
                particles, self.particles, particle_rows
            )
        queries = Cloud(torch.cat([self.target.points, self.particles.points], 1))
        self.problem = Problem(particles, target, queries)
        self.request = Request(
            skip_target=torch.cat([target_rows, torch.full_like(particle_rows, -1)], 1),
            skip_particle=torch.cat([torch.full_like(target_rows, -1), particle_rows], 1),
        )
        self._lost = _log_rest(target, target_rows), _log_rest(particles, particle_rows)

    def log_ratios(
        self, estimator: LocalEstimator, bandwidths: Tensor, tolerance: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """log p/q at the target's rows and at the particles' rows, each (entries, c, rows).

        `bandwidths` is (entries, c). Off the host, they join the batch of one fit.
        """
        ours, theirs = self.problem.particles.points, self.problem.target.points
        together = not ours.is_cpu or wants_triton(estimator.backend, ours)
        most = max(_MOST_CELLS // (ours.numel() + theirs.numel()), 1) if together else 1
        parts = []
        for part in bandwidths.split(most, 1):
            problem, request = self._copies(part.shape[1], tolerance)
            log_ratio = local_field(estimator, problem, part.flatten(), request).log_ratio
            parts.append(log_ratio.unflatten(0, part.shape))
        log_ratio = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        at_target, at_particles = log_ratio.tensor_split([self.target.points.shape[1]], 2)
        return at_target - self._lost[0][:, None], at_particles + self._lost[1][:, None]

    def along_lines(self, estimator: LocalEstimator, bandwidth: Tensor) -> Tensor:
        """log p/q at the rows of both sides, (entries, rows). Its gradient is the fitted slope."""
        with torch.no_grad():
            field = local_field(estimator, self.problem, bandwidth, self.request)
            log_ratio = field.log_ratio + torch.cat([-self._lost[0], self._lost[1]], 1)
        queries = self.problem.queries.points
        return log_ratio + (field.velocity * (queries - queries.detach())).sum(-1)

    def _copies(self, count: int, tolerance: float | None) -> tuple[Problem, Request]:
        problem = Problem(*(cloud.repeated(count) for cloud in self.problem))
        skips = (repeat_entries(rows, count) for rows in self.request[3:])
        return problem, Request(None, tolerance, False, *skips)


@dataclass(frozen=True)
class CrossValidation:
    """The rule behind `bandwidth="cv"`, with its options and its scores.

    Each candidate is scored by a loss of the log-ratio that it fits at rows which the fit leaves
    out, with their copies and near-copies. Those within about one paired standard error of the
    best form a range, and the choice lies towards its wide end. No random state is involved.

    A bandwidth is one length for all columns. It follows a unit that they share, and there is a
    warning when the samples differ in a column that is far narrower than another.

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
        self, estimator: LocalEstimator, particles: Tensor | Samples, target: Tensor | Samples
    ) -> Ranking:
        """Score every candidate for `estimator`, whose own bandwidth plays no part."""
        if getattr(estimator, "takes_scores", True):
            raise TypeError(
                "Cross-validation needs an estimator that works from samples, such as "
                f"fl.LocalLinear(); got {estimator!r}."
            )
        points = as_samples("particles", particles).points
        with exact(points.device):
            problem = check_problem(particles, target)
            ranking = rank(self, estimator, problem, classes_of(estimator, problem))
        return ranking if points.ndim == 3 else Ranking(*(part[0] for part in ranking))


def rank(
    rule: CrossValidation, estimator: LocalEstimator, problem: Problem, batches: list[ClassBatch]
) -> Ranking:
    """Score the rule's candidates on a checked problem."""
    points = problem.particles.points
    if rule.candidates is None:
        low, high = _HALF_OCTAVES
        like: dict[str, Any] = {"dtype": points.dtype, "device": points.device}
        factors = torch.logspace(low / 2, (high - 1) / 2, high - low, 2, **like)
        bandwidths = median_of(estimator, batches, points)[:, None] * factors
    else:
        refuse_masks(batches, "Cross-validation")
        bandwidths = constants(rule.candidates, points).expand(len(points), -1)

    with torch.no_grad():
        _warn_of_units(problem)
        sides, tolerance = [], _TOLERANCES[rule.criterion]
        for batch in batches:
            large = min(cloud.points.shape[1] for cloud in batch.problem[:2]) > 8192
            held_out = HeldOut(
                batch.problem, rule.queries or (600 if large else 800), near_copies=True
            )
            log_ratios = held_out.log_ratios(estimator, batch.spread(bandwidths), tolerance)
            sides += [
                (batch, batch.mass[:, None], *side)
                for side in _losses(rule, estimator, held_out, *log_ratios)
            ]
        nothing = torch.zeros_like(bandwidths)
        losses = sum((g.collect(mass * (w * loss).sum(-1)) for g, mass, w, loss in sides), nothing)
        best = losses.argmin(1, keepdim=True)
        variances = (
            g.collect(_paired_variance(mass, w, loss, g.spread(best))) for g, mass, w, loss in sides
        )
        errors = sum(variances, nothing).sqrt()
        preference = _WIDE if getattr(estimator, "noisy_when_narrow", False) else Preference()
        place = preference.place(losses - losses.gather(1, best), errors, best)
    if rule.candidates is None:
        return Ranking(bandwidths, losses, errors, bandwidths[:, 0] * 2 ** (place[:, 0] / 2))
    choice = (place + 0.25).long().clamp_max(len(rule.candidates) - 1)
    return Ranking(bandwidths, losses, errors, bandwidths.gather(1, choice)[:, 0])


def _losses(
    rule: CrossValidation,
    estimator: LocalEstimator,
    held_out: HeldOut,
    at_target: Tensor,
    at_particles: Tensor,
) -> list[tuple[Tensor, Tensor]]:
    """For each side: its rows' weights and losses (entries, ·, rows)."""
    if rule.criterion == "logistic":  # Capped, so that one stray row cannot decide.
        losses = [F.softplus(t.clamp_max(10)) / 2 for t in (-at_target, at_particles)]
    else:
        table = algebra_of(estimator.divergence).look_up
        losses = [-table("h", at_target), table("conjugate", at_particles)]
    return [
        (cloud.masses()[:, None], loss.nan_to_num(nan=math.log(1e6)))
        for cloud, loss in zip((held_out.target, held_out.particles), losses, strict=True)
    ]


def _warn_of_units(problem: Problem) -> None:
    sides = problem.particles, problem.target
    if sides[0].points.shape[-1] == 1:
        return
    ours, theirs = (side.variance() for side in sides)
    shift = (sides[0].average(sides[0].points) - sides[1].average(sides[1].points)).square()
    pooled = ours + theirs + shift
    narrow = pooled * _NARROW**2 < pooled.amax(-1, keepdim=True)
    rows = min(side.points.shape[1] for side in sides)
    evidence = (shift * rows / (ours + theirs)).nan_to_num(0, 0)
    hidden = (evidence * (narrow & (evidence > _CLEAR_SHIFT**2))).sum(-1)
    message = (
        f"The samples differ in a column that is over {_NARROW:.0f} times narrower than another. "
        "One bandwidth serves all columns, so the field will miss most of that difference. Divide "
        "the columns by their deviations first."
    )
    # A faint column that only echoes the others, as a pixel at a border does, hides nothing.
    if read_scalars(hidden=(hidden > _ECHO * evidence.sum(-1)).any())["hidden"]:
        warn("units", message)


def _paired_variance(mass: Tensor, weights: Tensor, losses: Tensor, best: Tensor) -> Tensor:
    gaps = losses - losses.gather(1, best[..., None].expand(-1, 1, losses.shape[-1]))
    gaps = gaps - (weights * gaps).sum(-1, keepdim=True)
    return mass.square() * (weights * gaps).square().sum(-1)


def _log_rest(cloud: Cloud, rows: Tensor) -> Tensor:
    """The log of the weight that remains when a row is left out."""
    return (1 - cloud.masses().gather(1, rows)).clamp_min(1e-6).log()
