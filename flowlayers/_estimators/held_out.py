"""Judging a fitted log-ratio at rows that the fit leaves out, and calibrating it there."""

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Cloud, Problem, repeat_entries
from flowlayers._base.subsets import row_numbers, subset
from flowlayers._estimators.local_problem import LocalEstimator, Request, local_field
from flowlayers._ops.backends.optional import wants_triton
from flowlayers._stats.duplicates import HELD_OUT, find_groups_of_both
from flowlayers._stats.equal_rows import first_with_id

_MOST_CELLS = 2**26  # of the copies of a sample that let bandwidths share a launch
_OCTAVES = 10  # A calibration may scale the log-ratio by up to 2 to this power, either way.
_NEWTON_STEPS = 8
_SIGNIFICANT = 3.0  # nats over all rows: the likelihood-ratio test of two parameters at 5%


def with_groups(problem: Problem) -> Problem:
    """The problem with `groups` on both samples: the given ones, or else their duplicates.

    The columns must be in comparable units. On a CPU, rows that all stand alone get no groups.
    """
    particles, target, queries = problem
    if particles.groups is not None and target.groups is not None:
        return problem
    ours, theirs = find_groups_of_both(particles, target, HELD_OUT)
    if on_host(ours) and all(torch.equal(ids, row_numbers(ids)) for ids in (ours, theirs)):
        return Problem(particles._replace(groups=None), target._replace(groups=None), queries)
    theirs = theirs + ours.shape[1]  # An id on both sides would mean one source.
    return Problem(particles._replace(groups=ours), target._replace(groups=theirs), queries)


class HeldOut:
    """Up to so many `rows` of each sample, each to be judged by a fit without it or its group.

    Attributes:
        target, particles: those rows.
    """

    def __init__(self, problem: Problem, rows: int) -> None:
        particles, target, _ = problem
        self.target, target_rows = subset(target, rows)
        self.particles, particle_rows = subset(particles, rows)
        queries = Cloud(torch.cat([self.target.points, self.particles.points], 1))
        self._problem = Problem(particles, target, queries)
        self._skip_target = torch.cat([target_rows, _rows_with_ids(target, self.particles)], 1)
        self._skip_particle = torch.cat([_rows_with_ids(particles, self.target), particle_rows], 1)
        # What is left of each sample must count as a whole one.
        self._correction = _log_rest(particles, self._skip_particle)
        self._correction = self._correction - _log_rest(target, self._skip_target)

    def log_ratios(
        self,
        estimator: LocalEstimator,
        bandwidths: Tensor,
        tolerance: float | None = None,
        *,
        progress: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """log p/q at the target's rows and at the particles' rows, each (batch, c, rows).

        `bandwidths` is (batch, c). On a GPU they join the batch of one fit.
        """
        ours = self._problem.particles.points
        together = 1
        if not ours.is_cpu or wants_triton(estimator.backend, ours):
            together = max(_MOST_CELLS // (ours.numel() + self._problem.target.points.numel()), 1)
        parts = []
        for part in steps_of(bandwidths.split(together, 1), "Bandwidths", progress):
            copies = part.shape[1]
            problem = Problem(*(cloud.repeated(copies) for cloud in self._problem))
            request = Request(
                tolerance=tolerance,
                skip_particle=repeat_entries(self._skip_particle, copies),
                skip_target=repeat_entries(self._skip_target, copies),
            )
            field = local_field(estimator, problem, part.flatten(), request)
            parts.append(field.log_ratio.unflatten(0, part.shape))
        log_ratio = torch.cat(parts, 1) + self._correction[:, None]
        at_target, at_particles = log_ratio.tensor_split([self.target.points.shape[1]], 2)
        return at_target, at_particles

    def along_lines(self, estimator: LocalEstimator, bandwidth: Tensor) -> Tensor:
        """log p/q at the rows of both sides, (entries, rows). Its gradient is the fitted slope."""
        with torch.no_grad():
            request = Request(skip_particle=self._skip_particle, skip_target=self._skip_target)
            field = local_field(estimator, self._problem, bandwidth, request)
            log_ratio = field.log_ratio + self._correction
        queries = self._problem.queries.points
        return log_ratio + (field.velocity * (queries - queries.detach())).sum(-1)

    @torch.no_grad()
    def calibration(self, estimator: LocalEstimator, bandwidth: Tensor) -> tuple[Tensor, Tensor]:
        """The `platt_scaling` of the log-ratio that is fitted with `bandwidth`, (batch,)."""
        at_target, at_particles = self.log_ratios(estimator, bandwidth[:, None])
        scores = torch.cat([at_target[:, 0], at_particles[:, 0]], 1)
        weights = torch.cat([self.target.masses(), -self.particles.masses()], 1) / 2
        sizes = [group_weights(side).square().sum(1) for side in (self.target, self.particles)]
        return platt_scaling(scores, weights, size=4 / (sizes[0] + sizes[1]))


def platt_scaling(scores: Tensor, weights: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """The slope a and the intercept b, each (batch,), with the least logistic loss (Platt, 1999).

        Σ |wᵢ| log(1 + exp(−sign(wᵢ) (a · scoreᵢ + b)))

    `weights`, (batch, n), are positive for the target's rows and negative for the particles', and
    `size`, (batch,), is the effective number of rows. Unless the fit is significantly better than
    the scores as they are, a = 1 and b = 0. The slopes lie on a grid, so samples that do not
    overlap cannot drive them to infinity.
    """
    weights = weights.where(scores.isfinite(), 0)[:, None]
    scores = scores.nan_to_num(0, 0, 0)[:, None]  # (batch, 1, n)
    like = {"dtype": scores.dtype, "device": scores.device}
    slopes = torch.logspace(-_OCTAVES, _OCTAVES, 8 * _OCTAVES + 1, 2, **like)[:, None]  # type: ignore[call-overload]

    def loss(logits: Tensor) -> Tensor:
        return (weights.abs() * F.softplus(-weights.sign() * logits)).sum(-1)

    # Newton's method for each slope's intercept. Where the loss is flat, a step is cut to 1.
    intercepts = -slopes * (weights.abs() * scores).sum(-1, keepdim=True)  # (batch, slopes, 1)
    for _ in range(_NEWTON_STEPS):
        chance = torch.sigmoid(slopes * scores + intercepts)
        gradient = (weights.abs() * chance - weights.clamp_min(0)).sum(-1, keepdim=True)
        curvature = (weights.abs() * chance * (1 - chance)).sum(-1, keepdim=True)
        intercepts = intercepts - (gradient / curvature).nan_to_num().clamp(-1, 1)

    least, best = loss(slopes * scores + intercepts).min(1)
    better = size * (loss(scores)[:, 0] - least) > _SIGNIFICANT
    slope = slopes[:, 0].gather(0, best)
    intercept = intercepts[..., 0].gather(1, best[:, None])[:, 0]
    return slope.where(better, 1), intercept.where(better, 0)


def group_weights(cloud: Cloud) -> Tensor:
    """Each group's weight at its first row and 0 at its others, (batch, n)."""
    masses = cloud.masses()
    if cloud.groups is None:
        return masses
    return torch.zeros_like(masses).scatter_add(1, first_with_id(cloud.groups), masses)


def _rows_with_ids(cloud: Cloud, others: Cloud) -> Tensor:
    """For each of the `others`, (batch, k), a row of `cloud` from the same source, or −1."""
    if cloud.groups is None or others.groups is None:
        return torch.full_like(row_numbers(others.points), -1)
    ids, rows = cloud.groups.contiguous().sort(1)
    places = torch.searchsorted(ids, others.groups.contiguous()).clamp_max(ids.shape[1] - 1)
    return rows.gather(1, places).where(ids.gather(1, places) == others.groups, -1)


def _log_rest(cloud: Cloud, rows: Tensor) -> Tensor:
    """The log of the weight that remains without the groups of `rows`, (batch, k); −1 is no row."""
    weights = group_weights(cloud)
    if cloud.groups is not None:
        weights = weights.gather(1, first_with_id(cloud.groups))
    lost = weights.gather(1, rows.clamp_min(0)) * (rows >= 0)
    return (1 - lost).clamp_min(1e-6).log()
