"""Choosing a bandwidth by the loss of the fitted ratio on held-out points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._base.checks import count, one_of, positive
from flowlayers._base.classes import ClassBatch
from flowlayers._base.devices import constants, exact
from flowlayers._base.divergences import algebra_of
from flowlayers._base.samples import Cloud, Problem, Samples, as_samples, check_problem
from flowlayers._estimators.bandwidth import classes_of, median_of, refuse_masks
from flowlayers._estimators.held_out import HeldOut, group_weights, with_groups
from flowlayers._estimators.local_problem import LocalEstimator
from flowlayers._stats.equal_rows import first_with_id
from flowlayers._stats.folds import mean_and_error
from flowlayers._stats.outliers import without_outliers
from flowlayers._stats.scales import column_scales

_HALF_OCTAVES = (-8, 5)  # The default candidates are the median rule times 2^(j/2), in this range.
_ERRORS_BELOW = 1.5  # Narrower candidates within this many standard errors are as good as the best.
_TOLERANCES = {"logistic": 0.1, "variational": 1e-2}  # Ranking bandwidths needs no exact fit.
_LARGEST_LOSS = 10.0  # of one row, so that a single one cannot decide
# Columns whose scales lie within this factor keep their geometry. Among those a wide one may hold
# several modes, which a kernel as wide as that column would blur.
_ONE_UNIT = 5.0
_OUTLIER_WEIGHT = 1e-6  # of a row that holds one. It is not 0, since every row might.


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

    def place(self, excess: Tensor, errors: Tensor, best: Tensor) -> Tensor:
        """The choice as a fractional index, (batch, 1), from each loss's excess over the best."""
        index = torch.arange(excess.shape[1], device=excess.device)
        below = (excess > _ERRORS_BELOW * errors) & (index < best)
        above = (excess > self.errors * errors) & (index > best)
        low = torch.where(below, index + 1, 0).amax(1, keepdim=True).to(excess.dtype)
        high = torch.where(above, index, len(index)).amin(1, keepdim=True) - 1
        return low + self.fraction * (high - low) + self.steps


_WIDE = Preference(errors=1.5, fraction=1.0, steps=0.5)  # for a field that is noisy when narrow


class Tidied(NamedTuple):
    """A problem as "cv" fits it: in standard units, with no outliers."""

    problem: Problem
    scale: Tensor  # (batch, 1, d): each column's unit
    length: Tensor  # (batch,): their geometric mean, in which bandwidths are reported


@dataclass(frozen=True)
class CrossValidation:
    """The rule behind `bandwidth="cv"`, with its options and its scores.

    Each candidate is scored by a loss of the log-ratio that it fits at rows which the fit leaves
    out, with their groups or duplicates. Those within about one paired standard error of the best
    form a range, and the choice lies towards its wide end. No random state is involved. Gradients
    treat the choice as a constant.

    Rows that hold an outlier do not count. If the columns' scales differ widely, and no
    `candidates` are given, the kernel follows each column's scale. A bandwidth is then the
    geometric mean of its widths along the columns.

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
            tidied = tidy(self, check_problem(particles, target))
            batches = grouped(classes_of(estimator, tidied.problem))
            ranking = rank(self, estimator, tidied.problem, batches)
        ranking = ranking._replace(
            bandwidths=ranking.bandwidths * tidied.length[:, None],
            chosen=ranking.chosen * tidied.length,
        )
        return ranking if points.ndim == 3 else Ranking(*(part[0] for part in ranking))


def cross_validation_of(estimator: LocalEstimator) -> CrossValidation | None:
    """The rule that an estimator's bandwidth stands for in a single call, if it is of this kind."""
    rule = estimator.bandwidth
    if isinstance(rule, CrossValidation):
        return rule
    if isinstance(rule, str) and rule != "median" and not estimator.takes_scores:
        return CrossValidation()
    return None


def tidy(rule: CrossValidation, problem: Problem) -> Tidied:
    """Take out a problem's outliers, and its units unless the rule has lengths in those."""
    particles = _without_outlying_rows(problem.particles)
    target = _without_outlying_rows(problem.target)
    queries = problem.queries
    if queries.points is problem.particles.points:
        queries = queries._replace(points=particles.points)
    if rule.candidates is not None:
        ones = torch.ones_like(particles.points[:, :1])
        return Tidied(Problem(particles, target, queries), ones, ones[:, 0, 0])

    scales = column_scales(particles, target, clean=True)
    logs = scales.scale.log()
    highest = logs.where(scales.varies, -torch.inf).amax(-1, keepdim=True)
    lowest = logs.where(scales.varies, torch.inf).amin(-1, keepdim=True)
    varying = scales.varies.sum(-1, keepdim=True).clamp_min(1)
    length = (logs.where(scales.varies, 0).sum(-1, keepdim=True) / varying).exp()
    one_unit = highest - lowest <= math.log(_ONE_UNIT)
    scales = scales._replace(scale=length.where(one_unit & scales.varies, scales.scale))
    clouds = (particles, target, queries)
    standard = Problem(*(c._replace(points=scales.standardise(c.points)) for c in clouds))
    return Tidied(standard, scales.scale, length[:, 0, 0])


def grouped(batches: list[ClassBatch]) -> list[ClassBatch]:
    """Each class `with_groups`."""
    refuse_masks(batches, "Cross-validation")
    return [batch._replace(problem=with_groups(batch.problem)) for batch in batches]


def held_out_of(rule: CrossValidation, problem: Problem) -> HeldOut:
    """The rows that the rule scores."""
    large = min(problem.particles.points.shape[1], problem.target.points.shape[1]) > 8192
    return HeldOut(problem, rule.queries or (600 if large else 800))


@torch.no_grad()
def rank(
    rule: CrossValidation,
    estimator: LocalEstimator,
    problem: Problem,
    batches: list[ClassBatch],
    *,
    progress: bool = False,
) -> Ranking:
    """Score the rule's candidates on a problem whose classes are `grouped`."""
    points = problem.particles.points
    if rule.candidates is None:
        half_octaves = torch.arange(*_HALF_OCTAVES, dtype=points.dtype, device=points.device)
        bandwidths = median_of(estimator, batches, points)[:, None] * 2 ** (half_octaves / 2)
    else:
        bandwidths = constants(rule.candidates, points).expand(len(points), -1)

    # For each side of each class, its held-out rows and their losses, (entries, candidates, rows).
    sides = []
    for batch in batches:
        held_out = held_out_of(rule, batch.problem)
        log_ratios = held_out.log_ratios(
            estimator, batch.spread(bandwidths), _TOLERANCES[rule.criterion], progress=progress
        )
        at_target, at_particles = _losses(rule, estimator, *log_ratios)
        sides += [(batch, held_out.target, at_target), (batch, held_out.particles, at_particles)]

    losses = torch.zeros_like(bandwidths)
    for batch, rows, loss in sides:
        losses = losses + batch.collect(batch.mass[:, None] * rows.average(loss.mT)[:, 0])
    best = losses.argmin(1, keepdim=True)
    variances = torch.zeros_like(bandwidths)
    for batch, rows, loss in sides:
        error = _paired_error(rows, loss, batch.spread(best))
        variances = variances + batch.collect((batch.mass[:, None] * error).square())
    errors = variances.sqrt()

    preference = _WIDE if getattr(estimator, "noisy_when_narrow", False) else Preference()
    place = preference.place(losses - losses.gather(1, best), errors, best)
    if rule.candidates is None:
        return Ranking(bandwidths, losses, errors, bandwidths[:, 0] * 2 ** (place[:, 0] / 2))
    choice = (place + 0.25).long().clamp_max(len(rule.candidates) - 1)
    return Ranking(bandwidths, losses, errors, bandwidths.gather(1, choice)[:, 0])


def _without_outlying_rows(cloud: Cloud) -> Cloud:
    """No kernel would reach such a row. It is clipped as well, to keep it out of every sum."""
    clipped = without_outliers(cloud, clip=True)
    if clipped is cloud:
        return cloud
    ordinary = (clipped.points == cloud.points).all(-1).to(cloud.points.dtype)
    return clipped.reweighed(ordinary.clamp_min(_OUTLIER_WEIGHT))


def _losses(
    rule: CrossValidation, estimator: LocalEstimator, at_target: Tensor, at_particles: Tensor
) -> list[Tensor]:
    """The losses of the log-ratios at the target's rows and at the particles' rows."""
    if rule.criterion == "logistic":
        losses = [F.softplus(t.clamp_max(_LARGEST_LOSS)) / 2 for t in (-at_target, at_particles)]
    else:
        table = algebra_of(estimator.divergence).look_up
        losses = [-table("h", at_target), table("conjugate", at_particles)]
    return [loss.nan_to_num(nan=_LARGEST_LOSS) for loss in losses]


def _paired_error(rows: Cloud, losses: Tensor, best: Tensor) -> Tensor:
    """The standard error of each candidate's excess over the `best`, (entries, candidates).

    A group is one observation. A class with only one adds no error.
    """
    excess = losses - losses.gather(1, best[..., None].expand(-1, 1, losses.shape[-1]))
    weights = group_weights(rows)[:, None]
    if rows.groups is not None:
        first = first_with_id(rows.groups)[:, None].expand_as(excess)
        sums = torch.zeros_like(excess).scatter_add(2, first, excess * rows.masses()[:, None])
        excess = sums / weights
    return mean_and_error(excess, weights)[1].nan_to_num(posinf=0)
