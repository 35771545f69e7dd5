"""The coordinates in which the posterior looks most like a standard normal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._base.samples import Cloud
from flowlayers._base.whitening import whitening
from flowlayers._flows.density.hamiltonian import Chains

_DENSE_WIDTH = 512  # Beyond it, a matrix costs more in each step than most log-densities do.
_FLAT = 0.1  # added to the scores' variance: a flat direction would get an infinite scale
_OUTLYING = 8.0  # times the median squared distance; rows beyond it weigh less


class Metric(NamedTuple):
    """A point is `factor` times its whitened form."""

    factor: Tensor  # (d, d), or its diagonal (d,)
    slowest: Tensor  # (d,): point @ slowest is the whitened coordinate of the greatest spread
    reach: Tensor  # (): that spread, which is 1 for a Gaussian

    def velocity(self, momentum: Tensor) -> Tensor:
        """A whitened direction, (n, d), in the points' coordinates."""
        return momentum * self.factor if self.factor.ndim == 1 else momentum @ self.factor.T

    def force(self, scores: Tensor) -> Tensor:
        """Scores, (n, d), in whitened coordinates."""
        return scores * self.factor if self.factor.ndim == 1 else scores @ self.factor


def fitted_metric(draws: Chains) -> Metric:
    """The geometric mean of the points' covariance and the inverse of the scores'.

    It minimises the Fisher divergence from a standard normal. For a Gaussian target it is the true
    covariance wherever the draws lie, so it need not wait for the chains to arrive.
    """
    like = draws.points
    points, scores = (widened(part).flatten(0, -2) for part in (draws.points, draws.scores))
    weights = _weights(points).minimum(_weights(scores))
    weights = weights / weights.sum()
    white = whitening(Cloud(points[None], weights[None]))
    points, scores = ((x - weights @ x) * weights.sqrt()[:, None] for x in (points, scores))
    rows, d = points.shape
    spread = white.scale[0, 0]
    points, scores = points / spread, scores * spread

    if d <= _DENSE_WIDTH and white.factor is not None:
        shape = white.factor[0]
        stiffness, axes = _root(shape.T @ (scores.T @ scores) @ shape)
        factor, reach = spread[:, None] * (shape @ axes) / stiffness.sqrt(), stiffness[-1].sqrt()
        slowest = torch.linalg.solve_triangular(shape.T, axes[:, -1:], upper=True)[:, 0] / spread
    else:
        shrink = (scores.square().sum(0) + _FLAT) ** -0.25
        direction, reach = _longest_axis(points / shrink)
        factor = spread * shrink
        slowest = direction / factor
    reach = reach / (1 + math.sqrt(d / rows))  # what sampling noise alone adds
    return Metric(factor.to(like), slowest.to(like), reach.to(like))


def _weights(rows: Tensor) -> Tensor:
    """1 for ordinary rows, and so little for outlying ones that they cannot set a scale."""
    offsets = (rows - _median(rows)).abs()
    typical = _median(offsets)
    distance = (offsets / typical.where(typical > 0, math.inf)).square().sum(1)
    return (_OUTLYING * _median(distance) / distance).nan_to_num(1).clamp(1e-30, 1)


def _median(rows: Tensor) -> Tensor:
    """Of about 200 of the rows, which is precise enough for a cut-off."""
    some = rows[:: len(rows) // 200 | 1]
    return some.sort(0).values[len(some) // 2]


def _root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Deviations in rising order, and their axes. The host solves so small a problem faster."""
    variances, axes = torch.linalg.eigh(covariance.cpu().double().nan_to_num(0, 0, 0))
    return (variances.clamp_min(0) + _FLAT).sqrt().to(covariance), axes.to(covariance)


def _longest_axis(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The first right singular vector and value, by power iteration."""
    direction = rows[0] + rows.square().sum(0).sqrt()
    for _ in range(12):
        direction = rows.T @ (rows @ direction)
        direction = direction / direction.norm().clamp_min(1e-30)
    return direction, (rows @ direction).norm()
