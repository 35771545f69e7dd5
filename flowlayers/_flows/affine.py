"""The affine map that gives one sample the mean and the covariance of another."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import matmul, widened
from flowlayers._base.samples import Cloud

WIDEST_COVARIANCE = 1024  # Wider rows are only shifted and scaled: no d × d matrix is formed.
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


def affine_map(source: Cloud, target: Cloud) -> Affine:
    """The optimal transport between the two samples' Gaussians (the Bures map).

    It moves the rows least in the coordinates given. Means and deviations match exactly.
    Correlations match as far as the rows can tell them apart: where they differ by no more than
    sampling noise, or the rows are fewer than the columns, each column is only shifted and scaled.
    Weights count and labels do not. It reads no values, and is differentiable any number of times.
    """
    ours, theirs = _moments(source), _moments(target)
    _, n, d = source.points.shape
    dtype, varies = source.points.dtype, ours.deviation > 0
    ours_unit = _positive(ours.deviation, _positive(theirs.deviation, 1))
    if d == 1 or d > WIDEST_COVARIANCE or min(n, target.points.shape[1]) <= d:
        scale = torch.where(varies, theirs.deviation / ours_unit, 1)
        return Affine(ours.mean, scale.to(dtype), theirs.mean)

    own = _correlation(source, ours)
    first, second = _shrunk(source, ours, own, target, theirs)
    theirs_unit = _positive(theirs.deviation, ours_unit)
    matrix = _bures(first * ours_unit * ours_unit.mT, second * theirs_unit * theirs_unit.mT)
    # Shrinkage leaves the columns' deviations a little off.
    scaled = matrix * ours.deviation.mT
    reached = (scaled * (own @ scaled)).sum(1, keepdim=True)
    scale = torch.where(varies, theirs.deviation / _positive(reached, 1).sqrt(), 1)
    return Affine(ours.mean, (matrix * scale).to(dtype), theirs.mean)


def nearby_affine_map(source: Cloud, target: Cloud) -> Affine:
    """A cheaper map, for samples whose moments nearly match and whose columns have unit scale.

    With covariances Q and P, it is the Padé approximation (3Q + P)⁻¹(Q + 3P) of (Q⁻¹P)^½. Means and
    deviations match exactly, and correlations in the directions that are not thin.
    """
    (_, n, d), dtype = source.points.shape, source.points.dtype
    start, end = source.mean(), target.mean()
    ours, theirs = _weighted(source, start), _weighted(target, end)
    matrix = None
    if 1 < d <= WIDEST_COVARIANCE and min(n, target.points.shape[1]) > 2 * d:
        first, second = ours.mT @ ours, theirs.mT @ theirs
        ridge = torch.diag_embed(4 * _THIN * second.diagonal(0, -2, -1) + _LEAST_RIDGE)
        sides = torch.add(second + ridge, first, alpha=3), torch.add(first + ridge, second, alpha=3)
        matrix = torch.linalg.solve_ex(*sides)[0]
        ours = ours @ matrix
    reached, wanted = (rows.square().sum(1, keepdim=True) for rows in (ours, theirs))
    scale = (_positive(wanted, 1) / _positive(reached, 1)).sqrt() * (wanted > 0)
    scale = scale.where(reached > 0, 1)
    return Affine(start, (scale if matrix is None else matrix * scale).to(dtype), end)


def _weighted(cloud: Cloud, mean: Tensor) -> Tensor:
    """Widened rows whose products sum to the unbiased covariance."""
    offsets = widened(cloud.points - mean)
    if cloud.weights is None:
        return offsets / max(offsets.shape[1] - 1, 1) ** 0.5
    weights = widened(cloud.weights)[..., None]
    weights = weights / (1 - weights.square().sum(1, keepdim=True)).clamp_min(1e-6)
    return offsets * (_positive(weights, 1).sqrt() * (weights > 0))


def _positive(values: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(values > 0, values, otherwise)


def _moments(cloud: Cloud) -> Moments:
    mean, weights = cloud.mean(), widened(cloud.masses())[..., None]
    offsets, share = widened(cloud.points - mean), weights.square().sum(1, keepdim=True)
    variance = (weights * offsets.square()).sum(1, keepdim=True)
    unit = _positive(variance, 1).sqrt()
    deviation = unit * (variance > 0) / (1 - share).clamp_min(1e-6).sqrt()
    return Moments(mean, deviation, offsets / unit, share)


def _correlation(cloud: Cloud, moments: Moments) -> Tensor:
    """(batch, d, d), with 1 on the diagonal for a constant column too."""
    products = moments.rows.mT @ (moments.rows * cloud.masses()[..., None])
    return products + torch.diag_embed(1 - products.diagonal(0, -2, -1))


def _shrunk(
    source: Cloud, ours: Moments, own: Tensor, target: Cloud, theirs: Moments
) -> tuple[Tensor, Tensor]:
    """Both correlation matrices, drawn towards the identity and then towards each other."""
    d = own.shape[-1]
    identity = torch.eye(d, dtype=own.dtype, device=own.device)
    ridge = ((d * ours.share.maximum(theirs.share)) ** 3).clamp(_LEAST_RIDGE, 1)
    first, second = (r.lerp(identity, ridge) for r in (own, _correlation(target, theirs)))
    pooled = (first + second) / 2
    inverse = torch.linalg.inv_ex(pooled)[0]

    # The squared gap between the two, and what sampling alone would give, in whitened coordinates.
    gap = inverse @ (first - second)
    observed = (gap * gap.mT).sum((1, 2), keepdim=True)
    expected = 0 * observed
    for cloud, moments in ((source, ours), (target, theirs)):
        squares = ((moments.rows @ inverse) * moments.rows).sum(-1, keepdim=True)
        expected = expected + moments.share * cloud.average(squares.square() - squares)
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
