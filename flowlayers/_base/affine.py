"""The affine map that gives one sample the mean and the covariance of another."""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.devices import matmul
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


class _Standardised(NamedTuple):
    """A sample in its own standard units. All but the mean is `linalg.precise`."""

    mean: Tensor  # (batch, 1, d)
    std: Tensor  # (batch, 1, d), unbiased; 0 in a constant column
    rows: Tensor  # (batch, n, d)
    weights: Tensor  # (batch, n, 1)

    def size(self) -> Tensor:
        """The effective number of rows, 1 / Σ weight²: (batch, 1, 1)."""
        return 1 / self.weights.square().sum(1, keepdim=True)

    def average(self, values: Tensor) -> Tensor:
        """The weighted mean over rows: (batch, n, k) to (batch, 1, k)."""
        return (self.weights * values).sum(1, keepdim=True)

    def covariance_root(self) -> Tensor:
        """R, (batch, n, d), such that Rᵀ R is the unbiased covariance."""
        roots = _positive(self.weights, 1).sqrt() * (self.weights > 0)
        return self.rows * self.std * roots


def affine_map(source: Cloud, target: Cloud, *, nearby: bool = False) -> Affine:
    """The optimal transport between the two samples' Gaussians (the Bures map).

    It moves the rows least in the coordinates given. Means and standard deviations match exactly.
    Correlations match as far as the rows can tell them apart: where they differ by no more than
    sampling noise, or the rows are fewer than the columns, each column is only shifted and scaled.
    Weights count and labels do not. It has no host sync, and is differentiable any number of times.

    For samples whose moments are `nearby` already, the root (Q⁻¹P)^½ of their covariances gives way
    to its Padé approximation (3Q + P)⁻¹(Q + 3P), which is cheaper and leaves thin directions alone.
    """
    _, n, d = source.points.shape
    if d == 1 or d > WIDEST_COVARIANCE or (min(n, target.points.shape[1]) <= d and not nearby):
        return column_map(source, target)

    ours = _standardise(source)
    theirs = _standardise(target)
    root = ours.covariance_root()
    if nearby:
        matrix = _pade(root, theirs.covariance_root())
    else:
        matrix = _bures(*_shrunk_covariances(ours, theirs))
    # Either matrix leaves the standard deviations a little off.
    reached = (root @ matrix).square().sum(1, keepdim=True)
    scale = torch.where(ours.std > 0, theirs.std / _positive(reached, 1).sqrt(), 1)
    return Affine(ours.mean, linalg.cast_like(matrix * scale, source.points), theirs.mean)


def ridge_matrix(source: Cloud, target: Cloud) -> Tensor:
    """The Bures map's matrix, (batch, d, d), for columns of one unit, however few the rows are.

    Each covariance S is drawn towards a multiple of I, by Σ w² |x xᵀ − S|² / |S − mean(S) I|²
    (Ledoit and Wolf, 2004).
    """
    covariances = []
    for cloud in (source, target):
        rows = linalg.precise(cloud.points - cloud.mean())
        weights = linalg.precise(cloud.masses())[..., None]
        matrix = rows.mT @ (weights * rows)
        sphere = matrix.diagonal(0, -2, -1).mean(-1)[:, None, None] * _identity(matrix)
        noise = (weights * rows.square().sum(-1, keepdim=True)).square().sum(1, keepdim=True)
        shrinkage = noise / (matrix - sphere).square().sum((1, 2), keepdim=True)
        covariances.append(matrix.lerp(sphere, shrinkage.nan_to_num(1).clamp(_LEAST_RIDGE, 1)))
    return linalg.cast_like(_bures(*covariances), source.points)


def column_map(source: Cloud, target: Cloud) -> Affine:
    """The same with the correlations left alone."""
    ours = _standardise(source)
    theirs = _standardise(target)
    scale = torch.where(ours.std > 0, theirs.std / _positive(ours.std, 1), 1)
    return Affine(ours.mean, linalg.cast_like(scale, source.points), theirs.mean)


def shrink_to_identity(matrix: Tensor, size: Tensor) -> Tensor:
    """A correlation matrix R from `size` rows, drawn towards I as far as the rows are few.

        (1 − λ) R + λ I,    λ = min(d / size, 1)³ / 8 · det(R)^(1/d)

    The last factor is the typical eigenvalue, which a strong common factor leaves far below 1.
    """
    d = matrix.shape[-1]
    identity = _identity(matrix)
    scarcity = ((d / size) ** 3).clamp_max(1) / 8
    invertible = matrix.lerp(identity, (_THIN * scarcity).clamp_min(_LEAST_RIDGE))
    typical_eigenvalue = (linalg.log_determinant(invertible)[:, None, None] / d).exp()
    return matrix.lerp(identity, (scarcity * typical_eigenvalue).clamp_min(_LEAST_RIDGE))


def shrink_to_pooled(
    first: Tensor, second: Tensor, samples: tuple[_Standardised, _Standardised]
) -> tuple[Tensor, Tensor]:
    """The correlation matrices of two `samples`, drawn to their mean S as far as noise parts them.

        T = tr((S⁻¹ (first − second))²)
        T₀ = Σ over both samples of E[u² − u] / size,    u = zᵀ S⁻¹ z for a standardised row z

    T₀ is the mean of T between like samples. Both matrices go 2 − T / T₀ of the way to S: all of
    it if T ≤ T₀, and none if T ≥ 2 T₀.
    """
    d = first.shape[-1]
    pooled = (first + second) / 2
    inverse = linalg.inverse(pooled)
    difference = inverse @ (first - second)
    statistic = (difference * difference.mT).sum((1, 2), keepdim=True)

    expected = torch.zeros_like(statistic)
    for sample in samples:
        u = ((sample.rows @ inverse) * sample.rows).sum(-1, keepdim=True)
        u = u * d / sample.average(u).clamp_min(1e-12)
        expected = expected + sample.average(u.square() - u) / sample.size()
    # With few rows T saturates. Then only the trace shows a difference: noise has no common sign.
    from_trace = difference.diagonal(0, -2, -1).sum(-1)[:, None, None].square() / d
    expected = expected.minimum(statistic - from_trace + 8 * expected / d)

    shrinkage = (2 - statistic / expected.clamp_min(1e-12)).clamp(0, 1)
    return first.lerp(pooled, shrinkage), second.lerp(pooled, shrinkage)


def _shrunk_covariances(ours: _Standardised, theirs: _Standardised) -> tuple[Tensor, Tensor]:
    size = ours.size().minimum(theirs.size())
    first = shrink_to_identity(correlation(ours.rows, ours.weights), size)
    second = shrink_to_identity(correlation(theirs.rows, theirs.weights), size)
    first, second = shrink_to_pooled(first, second, (ours, theirs))
    # A column that is constant on one side takes its scale from the other.
    our_std = _positive(ours.std, _positive(theirs.std, 1))
    their_std = _positive(theirs.std, our_std)
    return first * our_std * our_std.mT, second * their_std * their_std.mT


def _standardise(cloud: Cloud) -> _Standardised:
    mean = cloud.mean()
    weights = linalg.precise(cloud.masses())[..., None]
    offsets = linalg.precise(cloud.points - mean)
    variance = (weights * offsets.square()).sum(1, keepdim=True)
    unit = _positive(variance, 1).sqrt()
    bessel = (1 - weights.square().sum(1, keepdim=True)).clamp_min(1e-6)
    return _Standardised(mean, unit * (variance > 0) / bessel.sqrt(), offsets / unit, weights)


def _pade(ours: Tensor, theirs: Tensor) -> Tensor:
    """I + 2 (3Q + P + ridge)⁻¹(P − Q), from the `covariance_root`s of Q and P.

    If the rows are fewer than the columns, it is solved among the rows.
    """
    ridge = 4 * _THIN * theirs.square().sum(1)[..., None] + _LEAST_RIDGE
    rows = torch.cat([ours, theirs], 1)
    weighted = torch.cat([3 * ours, theirs], 1)  # rowsᵀ weighted = 3Q + P
    signed = torch.cat([-2 * ours, 2 * theirs], 1)  # rowsᵀ signed = 2 (P − Q)
    if rows.shape[1] < rows.shape[2]:
        system = weighted @ (rows.mT / ridge)
        change = rows.mT / ridge @ linalg.solve(system + _identity(system), signed)
    else:
        system = rows.mT @ weighted / ridge
        change = linalg.solve(system + _identity(system), rows.mT @ signed / ridge)
    return change + _identity(change)


def _bures(first: Tensor, second: Tensor) -> Tensor:
    """The positive definite A with A · first · A = second.

    It is a block of the sign of [[0, second], [first, 0]]. Unlike an eigendecomposition, Newton's
    iteration for that has no host sync, and has a gradient where eigenvalues repeat.
    """
    pair = torch.stack([second, first])
    for _ in range(_ITERATIONS):
        inverse = linalg.inverse(pair).flip(0)
        sizes = [m.detach().prod(0).sum((1, 2), keepdim=True).abs() for m in (inverse, pair)]
        balance = (sizes[0] / sizes[1]) ** 0.25
        pair = (pair * balance + inverse / balance) / 2
    return pair[0]


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _positive(values: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(values > 0, values, otherwise)
