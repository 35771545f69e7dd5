"""A Gaussian for incomplete rows: fitting it by EM, and conditioning on what is observed."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._applications.imputation.chance import normal
from flowlayers._base.progress import steps_of

_ITERATIONS = 100
_TOLERANCE = 2e-3  # on the change of a covariance, for standardised features
_CHUNK = 2**20  # matrix entries held at once


class Gaussian(NamedTuple):
    mean: Tensor  # (d,)
    covariance: Tensor  # (d, d)
    wide: Tensor | None = None  # (d,) the features of categories with many levels


class Pattern(NamedTuple):
    """Rows that have the same wide features, and the regression of the other features on those.

    What it leaves has few observed cells a row, so that no row pays for a category's many levels.
    """

    rows: Tensor  # (n,) indices
    known: Tensor  # (w,) the wide features that they have
    rest: Tensor  # (d − w,) the other features, the narrow ones first
    slopes: Tensor  # (w, d − w)
    covariance: Tensor  # (d − w, d − w), of the residuals

    def explained(self, points: Tensor) -> Tensor:
        """The regression's part of the other features: (..., d) to (..., d − w)."""
        return points[..., self.known] @ self.slopes

    def residuals(self, points: Tensor) -> Tensor:
        """What it leaves of them."""
        return points[..., self.rest] - self.explained(points)


def patterns_of(rows: Tensor, covariance: Tensor, wide: Tensor | None) -> Iterator[Pattern]:
    """`rows` by which of the features they have that `wide`, (d,), marks."""
    wide = rows.new_zeros(rows.shape[1], dtype=torch.bool) if wide is None else wide
    has, order = ~rows.isnan() & wide, wide.int().argsort(stable=True)
    patterns, numbers = has[:1], has.new_zeros(len(rows))
    if has.any():
        patterns, numbers = has.unique(dim=0, return_inverse=True)
    for number, present in enumerate(patterns):
        known = present.nonzero()[:, 0]
        rest = order[~present[order]]
        if len(rest):
            cross = covariance[known][:, rest]
            slopes = torch.cholesky_solve(cross, torch.linalg.cholesky(covariance[known][:, known]))
            left = covariance[rest][:, rest] - cross.T @ slopes
            yield Pattern((numbers == number).nonzero()[:, 0], known, rest, slopes, left)


def complete(rows: Tensor, anchors: Tensor, covariance: Tensor) -> Tensor:
    """Move anchors a along the regression until they meet the observed cells o of the rows x.

        a + S[:, o] S[o, o]⁻¹ (x − a)[o]

    From the mean this gives the conditional mean, and from a draw a conditional draw.

    Args:
        rows: (n, d), with missing cells.
        anchors: (n, r, d).
        covariance: S, (d, d).

    >>> rows, covariance = torch.tensor([[2, torch.nan]]), torch.tensor([[1, 0.5], [0.5, 1]])
    >>> complete(rows, torch.zeros(1, 1, 2), covariance)
    tensor([[[2., 1.]]])
    """
    moved = anchors + solved(rows, anchors, covariance) @ covariance
    return torch.where(rows[:, None].isnan(), moved, rows[:, None])


def solved(rows: Tensor, anchors: Tensor, covariance: Tensor) -> Tensor:
    """S[o, o]⁻¹ (x − a)[o] of `complete`, 0 where x is missing. S may also be (n, d, d)."""
    result = torch.zeros_like(anchors)
    for part in _chunks(rows):
        matrix = covariance if covariance.ndim == 2 else covariance[part]
        index, _, factor = _observed_blocks(rows[part], matrix)
        index = index[:, None].expand(-1, anchors.shape[1], -1)
        offsets = (rows[part, None] - anchors[part]).nan_to_num().gather(2, index)
        result[part].scatter_(2, index, torch.cholesky_solve(offsets.mT, factor).mT)
    return result


def draw(rows: Tensor, gaussian: Gaussian, count: int, generator: torch.Generator) -> Tensor:
    """`count` conditional draws of each row, (count, n, d), in opposite pairs about the mean."""
    noise = normal((len(rows), -(-count // 2), rows.shape[1]), rows, generator)
    noise = torch.stack([noise, -noise], 2).flatten(1, 2)[:, :count]
    anchors = gaussian.mean + noise @ torch.linalg.cholesky(gaussian.covariance).T
    draws = rows.repeat(count, 1, 1)
    for pattern in patterns_of(rows, gaussian.covariance, gaussian.wide):
        own = rows[pattern.rows]
        filled = complete(
            pattern.residuals(own), pattern.residuals(anchors[pattern.rows]), pattern.covariance
        )
        draws[:, pattern.rows[:, None], pattern.rest] = filled.transpose(0, 1) + pattern.explained(
            own
        )
    return torch.where(rows.isnan(), draws, rows)


def held_out(rows: Tensor, gaussian: Gaussian) -> tuple[Tensor, Tensor]:
    """Each observed cell's mean and standard deviation given the rest of its row: both (n, d).

    With K the inverse of the row's S[o, o], they are x − K (x − mean) / diag K and diag K^−½.
    Wide features are not predicted.

    >>> fitted = Gaussian(torch.zeros(2), torch.tensor([[1, 0.6], [0.6, 1]]))
    >>> held_out(torch.tensor([[1.0, 2.0]]), fitted)
    (tensor([[1.2000, 0.6000]]), tensor([[0.8000, 0.8000]]))
    """
    residuals, variances = torch.zeros_like(rows), torch.ones_like(rows)
    for pattern in patterns_of(rows, gaussian.covariance, gaussian.wide):
        centred = pattern.residuals(rows[pattern.rows] - gaussian.mean)
        for part in _chunks(centred):
            index, _, factor = _observed_blocks(centred[part], pattern.covariance)
            inverse = torch.cholesky_inverse(factor)
            variance = 1 / inverse.diagonal(dim1=1, dim2=2)
            pull = (inverse @ centred[part].nan_to_num().gather(1, index)[..., None])[..., 0]
            cells = pattern.rows[part, None], pattern.rest[index]
            residuals[cells], variances[cells] = pull * variance, variance
    return rows - residuals, variances.sqrt()


def residual_map(covariance: Tensor, siblings: Tensor) -> Tensor:
    """R such that (x − mean) @ R is what the other columns leave unexplained of each feature."""
    precision = torch.linalg.inv(covariance)
    return precision @ torch.linalg.inv(precision * siblings)


def fit_gaussian(
    rows: Tensor,
    siblings: Tensor,
    wide: Tensor | None = None,
    progress: bool = False,
    tolerance: float = _TOLERANCE,
) -> Gaussian:
    """Fit standardised `rows` by EM.

    Each variance gets d / 2 pseudo-rows of that feature's residual variance, and is then scaled
    back. So correlations shrink where the table is short or noisy, but near-exact relations stay.
    """
    n, d = rows.shape
    mean, covariance = rows.new_zeros(d), torch.diag(rows.new_ones(d))
    for _ in steps_of(range(_ITERATIONS), "Gaussian start", progress):
        filled, unexplained = rows - mean, torch.zeros_like(covariance)
        for pattern in patterns_of(rows, covariance, wide):
            own = filled[pattern.rows]
            means, spread = _expectations(pattern.residuals(own), pattern.covariance)
            filled[pattern.rows[:, None], pattern.rest] = means + pattern.explained(own)
            unexplained[pattern.rest[:, None], pattern.rest] += spread
        shift = filled.mean(0)
        scatter = (filled - shift).T @ (filled - shift) + unexplained
        residual = (covariance @ residual_map(covariance, siblings)).diagonal()
        prior = 0.5 * d * residual + 0.3
        scale = (n + prior).rsqrt()
        previous, covariance = covariance, (scatter + prior.diag()) * scale * scale[:, None]
        mean, covariance = mean + shift, (covariance + covariance.T) / 2
        if (covariance - previous).abs().max() < tolerance:
            break
    return Gaussian(mean, covariance, wide)


def _expectations(centred: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The rows' conditional means, and the sum of their conditional covariances."""
    n, d = centred.shape
    pulls, inverses = torch.zeros_like(centred), centred.new_zeros(d * d)
    for part in _chunks(centred):
        index, real, factor = _observed_blocks(centred[part], covariance)
        identity = torch.diag(centred.new_ones(index.shape[1]))
        root = torch.linalg.solve_triangular(factor, identity, upper=False) * real
        inverse = root.mT @ root
        known = centred[part].nan_to_num().gather(1, index)
        pulls[part].scatter_(1, index, (inverse @ known[..., None])[..., 0])
        inverses.index_add_(0, _cells(index, d).flatten(), inverse.flatten())
    return pulls @ covariance, n * covariance - covariance @ inverses.view(d, d) @ covariance


def _observed_blocks(rows: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's S[o, o], padded with the identity to one size k.

    Returns the features (n, k), which entries are no padding (n, k, k), and the Cholesky factors.
    """
    n, d = rows.shape
    missing, index = rows.isnan().to(torch.uint8).sort(dim=1, stable=True)
    k = max(d - int(missing.sum(1).min()), 1)
    index, observed = index[:, :k], missing[:, :k] == 0
    real = observed[:, :, None] & observed[:, None]
    blocks = covariance.flatten(-2).expand(n, -1).gather(1, _cells(index, d)).view(n, k, k)
    padded = torch.where(real, blocks, torch.diag(rows.new_ones(k)))
    return index, real, torch.linalg.cholesky(padded)


def _cells(index: Tensor, width: int) -> Tensor:
    """Where the block [index, index] lies in a flattened square matrix."""
    return (index[:, :, None] * width + index[:, None]).flatten(1)


def _chunks(rows: Tensor) -> list[slice]:
    observed = int((~rows.isnan()).sum(1).max())
    size = max(_CHUNK // max(observed**2, rows.shape[1]), 1)
    return [slice(start, start + size) for start in range(0, len(rows), size)]
