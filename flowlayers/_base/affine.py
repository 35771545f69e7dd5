"""The affine map that gives one sample the mean and the covariance of another."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import matmul, widened
from flowlayers._base.samples import Cloud
from flowlayers._base.whitening import WIDEST_COVARIANCE, correlation

_LEAST_RIDGE = 1e-6  # on a correlation matrix, so that a sample in a subspace has an inverse
_THIN = 0.05  # of a variance. To mend thinner directions, a cheap map would stir the others.
_ITERATIONS = 9  # of Newton's scaled iteration: enough for any condition number in float64


class Affine(NamedTuple):
    """x ↦ end + (x − start) · matrix, for each entry of a batch."""

    start: Tensor  # (batch, 1, d)
    matrix: Tensor  # (batch, d, d); or (batch, 1, d), the diagonal alone
    end: Tensor  # (batch, 1, d)

    def __call__(self, points: Tensor) -> Tensor:
        """(batch, k, d) to (batch, k, d)."""
        offsets = points - self.start
        if self.matrix.shape[1] == 1:
            return torch.addcmul(self.end, offsets, self.matrix)
        return self.end + matmul(offsets, self.matrix)


class Moments(NamedTuple):
    """A sample's first two moments. The last three are widened."""

    mean: Tensor  # (batch, 1, d)
    deviation: Tensor  # (batch, 1, d), unbiased; 0 in a constant column
    rows: Tensor  # (batch, n, d), standardised
    share: Tensor  # (batch, 1, 1): Σ weight², one over the effective number of rows


def affine_map(source: Cloud, target: Cloud, *, nearby: bool = False) -> Affine:
    """The optimal transport between the two samples' Gaussians (the Bures map).

    It moves the rows least in the coordinates given. Means and deviations match exactly.
    Correlations match as far as the rows can tell them apart: where they differ by no more than
    sampling noise, or the rows are fewer than the columns, each column is only shifted and scaled.
    Weights count and labels do not. It reads no values, and is differentiable any number of times.

    For samples whose moments are `nearby` already, the root (Q⁻¹P)^½ of their covariances gives way
    to its Padé approximation (3Q + P)⁻¹(Q + 3P), which is cheaper and leaves thin directions alone.
    """
    _, n, d = source.points.shape
    if d == 1 or d > WIDEST_COVARIANCE or (min(n, target.points.shape[1]) <= d and not nearby):
        return column_map(source, target)

    ours, theirs = _moments(source), _moments(target)
    dtype, varies = source.points.dtype, ours.deviation > 0
    ours_unit = _positive(ours.deviation, _positive(theirs.deviation, 1))
    rows = _weighted(source, ours)
    if nearby:
        matrix = _pade(rows, _weighted(target, theirs))
    else:
        first, second = _shrunk(source, ours, target, theirs)
        unit = _positive(theirs.deviation, ours_unit)
        matrix = _bures(first * ours_unit * ours_unit.mT, second * unit * unit.mT)
    reached = (rows @ matrix).square().sum(1, keepdim=True)  # Either leaves the deviations off.
    scale = torch.where(varies, theirs.deviation / _positive(reached, 1).sqrt(), 1)
    return Affine(ours.mean, (matrix * scale).to(dtype), theirs.mean)


def column_map(source: Cloud, target: Cloud) -> Affine:
    """The same with the correlations left alone."""
    ours, theirs = _moments(source), _moments(target)
    scale = torch.where(ours.deviation > 0, theirs.deviation / _positive(ours.deviation, 1), 1)
    return Affine(ours.mean, scale.to(source.points.dtype), theirs.mean)


def _positive(values: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(values > 0, values, otherwise)


def _moments(cloud: Cloud) -> Moments:
    mean, weights = cloud.mean(), widened(cloud.masses())[..., None]
    offsets, share = widened(cloud.points - mean), weights.square().sum(1, keepdim=True)
    variance = (weights * offsets.square()).sum(1, keepdim=True)
    unit = _positive(variance, 1).sqrt()
    deviation = unit * (variance > 0) / (1 - share).clamp_min(1e-6).sqrt()
    return Moments(mean, deviation, offsets / unit, share)


def _weighted(cloud: Cloud, moments: Moments) -> Tensor:
    """Rows whose products sum to the unbiased covariance."""
    masses = widened(cloud.masses())[..., None]
    return moments.rows * moments.deviation * (_positive(masses, 1).sqrt() * (masses > 0))


def _pade(ours: Tensor, theirs: Tensor) -> Tensor:
    """I + 2 (3Q + P + ridge)⁻¹(P − Q), solved among the rows if they are fewer."""
    ridge = 4 * _THIN * theirs.square().sum(1)[..., None] + _LEAST_RIDGE
    rows, change = torch.cat([ours, theirs], 1), torch.cat([-2 * ours, 2 * theirs], 1)
    weighted = torch.cat([3 * ours, theirs], 1)
    if rows.shape[1] < rows.shape[2]:
        system = _plus_identity(weighted @ (rows.mT / ridge))
        return _plus_identity(rows.mT / ridge @ torch.linalg.solve_ex(system, change)[0])
    system = _plus_identity(rows.mT @ weighted / ridge)
    return _plus_identity(torch.linalg.solve_ex(system, rows.mT @ change / ridge)[0])


def _plus_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _shrunk(source: Cloud, ours: Moments, target: Cloud, theirs: Moments) -> tuple[Tensor, Tensor]:
    """Both correlation matrices, drawn towards the identity and then towards each other."""
    d, sides = ours.rows.shape[-1], []
    identity = torch.eye(d, dtype=ours.rows.dtype, device=ours.rows.device)
    doubt = ((d * ours.share.maximum(theirs.share)) ** 3).clamp_max(1) / 8
    for matrix in (correlation(source, ours.rows), correlation(target, theirs.rows)):
        # The ridge follows the typical eigenvalue, which a strong factor leaves far below 1.
        mild = matrix.lerp(identity, (_THIN * doubt).clamp_min(_LEAST_RIDGE))
        typical = (torch.linalg.slogdet(mild)[1][:, None, None] / d).exp()
        sides.append(matrix.lerp(identity, (doubt * typical).clamp_min(_LEAST_RIDGE)))
    first, second = sides
    pooled = (first + second) / 2
    inverse = torch.linalg.inv_ex(pooled)[0]

    # The squared gap between the two, and what sampling alone would give, in whitened coordinates.
    gap = inverse @ (first - second)
    observed = (gap * gap.mT).sum((1, 2), keepdim=True)
    expected = 0 * observed
    for cloud, moments in ((source, ours), (target, theirs)):
        squares = ((moments.rows @ inverse) * moments.rows).sum(-1, keepdim=True)
        squares = squares * d / cloud.average(squares).clamp_min(1e-12)
        expected = expected + moments.share * cloud.average(squares.square() - squares)
    # Noise has no common sign. With few rows the gap saturates, and only this tells it apart.
    common = gap.diagonal(0, -2, -1).sum(-1)[:, None, None].square() / d
    expected = expected.minimum(observed - common + 8 * expected / d)
    noise = (2 - observed / expected.clamp_min(1e-12)).clamp(0, 1)
    return first.lerp(pooled, noise), second.lerp(pooled, noise)


def _bures(first: Tensor, second: Tensor) -> Tensor:
    """The positive definite A with A · first · A = second.

    It is a block of the sign of [[0, second], [first, 0]]. Unlike an eigendecomposition, Newton's
    iteration for that makes no device wait, and has a gradient where eigenvalues repeat.
    """
    pair = torch.stack([second, first])
    for _ in range(_ITERATIONS):
        inverse = torch.linalg.inv_ex(pair)[0].flip(0)
        sizes = [m.detach().prod(0).sum((1, 2), keepdim=True).abs() for m in (inverse, pair)]
        balance = (sizes[0] / sizes[1]) ** 0.25
        pair = (pair * balance + inverse / balance) / 2
    return pair[0]
