"""Judging a few features by the paper's local fits at some anchors, on held-out rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from flowlayers._base.devices import constants
from flowlayers._base.notices import once
from flowlayers._base.samples import Cloud, Problem, Samples
from flowlayers._base.subsets import pool as pooled
from flowlayers._base.subsets import subset
from flowlayers._base.whitening import whitening
from flowlayers._estimators.bandwidth import classes_of
from flowlayers._estimators.held_out import HeldOut
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.pool import Pool
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.pairs import dot
from flowlayers._stats.folds import is_better, mean_and_error

_ANCHORS = 128
_GAINS = 0.1, 0.25, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0  # Noise asks for less, smoothing for more.
_BANDWIDTHS = (0.06, 0.12, 0.22, 0.4, 0.7, 1.3, 4.0)  # in the features' radius
_FIRST = 3
_LEAST_VARIANCE = 1e-3  # keeps features that repeat each other from being told apart by rounding
_PROBES = 4096  # rows of each side at which a loss is taken


class Lines(NamedTuple):
    """At each anchor, log p/q as a linear function of the features. Lengths are in bandwidths."""

    anchors: Tensor  # (batch, anchors, k)
    lines: Tensor  # (batch, anchors, k + 1): the slope, and the value at 0
    classes: Tensor | None = None  # (batch, anchors)

    def at(self, points: Tensor, classes: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The log-ratio, (batch, n), and the mean slope of the lines that give it."""
        rows = Cloud(self.anchors, None, self.classes)
        line = LocalMoments(points, rows, self.lines, labels=classes).mean
        return dot(line[..., :-1], points)[..., 0] + line[..., -1], line[..., :-1]


class Judged(NamedTuple):
    """How well some features tell the samples apart, at rows that the fit has not seen."""

    terms: Tensor  # (n,): each row's part of the Jensen-Shannon bound
    bandwidth: float
    evidence: float  # the difference between the sides' mean predictions, in standard errors
    rung: int

    @property
    def bound(self) -> float:
        return float(self.terms.sum())

    def beats(self, other: "Judged", errors: float, pool: Pool) -> bool:
        """Whether it is better by so many standard errors."""
        weights = pool.masses.abs()
        return bool(is_better((self.terms - other.terms) / weights, errors, weights, pool.groups))


def fit_lines(features: Tensor, masses: Tensor, classes: Tensor | None) -> Lines:
    """For `features` in bandwidths, (batch, n, k), with signed `masses`, (batch, n)."""
    places = subset(Cloud(features, masses.abs() / 2), _ANCHORS)
    anchors, theirs = places[0].points, masses.sum(0) > 0
    labels = None if classes is None else classes[places[1]]
    sides = [
        Samples.unchecked(
            features[:, r], masses[:, r].abs(), None if classes is None else classes[r]
        )
        for r in (~theirs, theirs)
    ]
    at = Samples.unchecked(anchors, None, labels)
    with once({"labels"}):
        forth, back = (
            LocalLinear(bandwidth=1.0).estimate(q, p, at) for q, p in (sides, sides[::-1])
        )
    assert forth.log_ratio is not None and back.log_ratio is not None
    # Each fit reweighs one side to match the other, which works where that side is the denser.
    share = torch.sigmoid(forth.log_ratio - back.log_ratio)[..., None]
    slope = forth.velocity.lerp(-back.velocity, share)
    value = forth.log_ratio[..., None].lerp(-back.log_ratio[..., None], share)
    return Lines(anchors, torch.cat([slope, value - dot(slope, anchors)], -1), labels)


def bound_terms(log_ratio: Tensor, masses: Tensor) -> Tensor:
    """Each row's part of log 2 + ½ E_p log σ(d) + ½ E_q log σ(−d), for a guess d at log p/q.

    `masses` are positive on the target's rows and negative on the particles'.
    """
    return masses.abs() * (math.log(2) + logsigmoid(masses.sign() * log_ratio)) / 2


def at_best_gain(log_ratio: Tensor, masses: Tensor) -> Tensor:
    """`bound_terms` for the best multiple of `log_ratio`, (..., n), within what n rows support."""
    reach = math.log(masses.shape[-1] + 1)
    scaled = constants(_GAINS, log_ratio)[:, None] * log_ratio[..., None, :]
    terms = bound_terms(scaled.clamp(-reach, reach), masses[..., None, :])
    best = terms.detach().sum(-1).argmax(-1, keepdim=True)
    return terms.take_along_dim(best[..., None], -2)[..., 0, :]


def cross_fitted_bound(particles: Cloud, target: Cloud) -> Tensor:
    """The bound, (batch,), with each row's log-ratio from a fit without it that is held fixed."""
    # Unless they are white, stretching the features sharpens the log-ratio and raises the bound.
    white = whitening(pooled(particles, target), _LEAST_VARIANCE)
    ours, theirs = (side._replace(points=white(side.points)) for side in (particles, target))
    estimator, bound = LocalLinear(), 0 * ours.points.sum((1, 2))
    for batch in classes_of(estimator, Problem(ours, theirs, ours)):
        held = HeldOut(batch.problem, _PROBES)
        bandwidth = torch.full_like(batch.mass, _BANDWIDTHS[_FIRST] * ours.points.shape[2] ** 0.5)
        masses = torch.cat([held.target.masses(), -held.particles.masses()], 1)
        terms = at_best_gain(held.along_lines(estimator, bandwidth), masses)
        bound = bound + batch.collect(batch.mass * terms.sum(-1))
    return bound


def judged(features: Tensor, pool: Pool, rung: int = _FIRST, searches: bool = True) -> Judged:
    """Fit without each fold, and judge on it, at the best bandwidth near the one at `rung`.

    The `features`, (n, k), are white.
    """
    known, rows = pool.known(), torch.arange(len(features), device=features.device)
    classes = None if pool.classes is None else pool.classes.expand(known.shape)

    def at(rung: int) -> Judged:
        bandwidth = _BANDWIDTHS[rung] * features.shape[1] ** 0.5
        points = (features / bandwidth).expand(len(known), -1, -1)
        log_ratio = fit_lines(points, known, pool.classes).at(points, classes)[0]
        log_ratio = log_ratio[pool.folds, rows]
        predictions = (log_ratio / 2).tanh()
        predictions = predictions - pool.even_weights() @ predictions
        mean, error = mean_and_error(
            pool.masses.sign() * predictions, pool.masses.abs(), pool.groups
        )
        return Judged(at_best_gain(log_ratio, pool.masses), bandwidth, float(mean / error), rung)

    best = at(rung)
    for step in (1, -1) if searches else ():
        while 0 <= best.rung + step < len(_BANDWIDTHS):
            other = at(best.rung + step)
            # A slope needs more rows than a value, so a wider kernel may lose a little.
            if not other.beats(best, -1.0 if step > 0 else 0.5, pool):
                break
            best = other
        if best.rung != rung:
            break
    return best
