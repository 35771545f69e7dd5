"""A Gaussian for rows with gaps: fitting it by EM, and conditioning on what is observed."""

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


def complete(rows: Tensor, anchors: Tensor, covariance: Tensor) -> Tensor:
    """Move anchors a along the regression until they meet the observed cells o of the rows x.

        a + S[:, o] S[o, o]⁻¹ (x − a)[o]

    From the mean this gives the conditional mean, and from a draw a conditional draw.

    Args:
        rows: (n, d), with gaps.
        anchors: (n, r, d).
        covariance: S, either (d, d) or (n, d, d).

    >>> rows, covariance = torch.tensor([[2, torch.nan]]), torch.tensor([[1, 0.5], [0.5, 1]])
    >>> complete(rows, torch.zeros(1, 1, 2), covariance)
    tensor([[[2., 1.]]])
    """
    result = torch.empty_like(anchors)
    for part in _chunks(rows):
        x, a = rows[part, None], anchors[part]
        matrix = covariance if covariance.ndim == 2 else covariance[part]
        index, _, factor = _observed_blocks(rows[part], matrix)
        index = index[:, None].expand(-1, a.shape[1], -1)
        solved = torch.cholesky_solve((x - a).nan_to_num().gather(2, index).mT, factor).mT
        shift = torch.zeros_like(a).scatter(2, index, solved) @ matrix
        result[part] = torch.where(x.isnan(), a + shift, x)
    return result


def draw(rows: Tensor, gaussian: Gaussian, count: int, generator: torch.Generator) -> Tensor:
    """`count` conditional draws of each row, (count, n, d), in opposite pairs about the mean."""
    noise = normal((len(rows), -(-count // 2), rows.shape[1]), rows, generator)
    noise = torch.stack([noise, -noise], 2).flatten(1, 2)[:, :count]
    anchors = gaussian.mean + noise @ torch.linalg.cholesky(gaussian.covariance).T
    return complete(rows, anchors, gaussian.covariance).transpose(0, 1)


def held_out(rows: Tensor, gaussian: Gaussian) -> tuple[Tensor, Tensor]:
    """Each observed cell's mean and deviation given the rest of its row: both (n, d).

    With K the inverse of the row's S[o, o], they are x − K (x − mean) / diag K and diag K^−½.

    >>> fitted = Gaussian(torch.zeros(2), torch.tensor([[1, 0.6], [0.6, 1]]))
    >>> held_out(torch.tensor([[1.0, 2.0]]), fitted)
    (tensor([[1.2000, 0.6000]]), tensor([[0.8000, 0.8000]]))
    """
    centred = (rows - gaussian.mean).nan_to_num()
    residuals, variances = torch.zeros_like(rows), torch.ones_like(rows)
    for part in _chunks(rows):
        index, _, factor = _observed_blocks(rows[part], gaussian.covariance)
        inverse = torch.cholesky_inverse(factor)
        variance = 1 / inverse.diagonal(dim1=1, dim2=2)
        solved = (inverse @ centred[part].gather(1, index)[..., None])[..., 0]
        residuals[part].scatter_(1, index, solved * variance)
        variances[part].scatter_(1, index, variance)
    return rows - residuals, variances.sqrt()


def residual_map(covariance: Tensor, siblings: Tensor) -> Tensor:
    """R such that (x − mean) @ R is what the other columns leave unexplained of each feature."""
    precision = torch.linalg.inv(covariance)
    return precision @ torch.linalg.inv(precision * siblings)


def fit_gaussian(
    rows: Tensor, siblings: Tensor, progress: bool = False, tolerance: float = _TOLERANCE
) -> Gaussian:
    """Fit standardised `rows` by EM.

    Each variance gets d / 2 pseudo-rows of that feature's residual variance, and is then scaled
    back. So correlations shrink where the table is short or noisy, but near-exact relations stay.
    """
    n, d = rows.shape
    mean, covariance = rows.new_zeros(d), torch.diag(rows.new_ones(d))
    for _ in steps_of(range(_ITERATIONS), "Gaussian start", progress):
        filled, unexplained = _expectations(rows - mean, covariance)
        shift = filled.mean(0)
        scatter = (filled - shift).T @ (filled - shift) + unexplained
        residual = (covariance @ residual_map(covariance, siblings)).diagonal()
        prior = 0.5 * d * residual + 0.3
        scale = (n + prior).rsqrt()
        previous, covariance = covariance, (scatter + prior.diag()) * scale * scale[:, None]
        mean, covariance = mean + shift, (covariance + covariance.T) / 2
        if (covariance - previous).abs().max() < tolerance:
            break
    return Gaussian(mean, covariance)


def _expectations(centred: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The rows' conditional means, and the sum of their conditional covariances."""
    n, d = centred.shape
    solved, inverses = torch.zeros_like(centred), centred.new_zeros(d * d)
    for part in _chunks(centred):
        index, real, factor = _observed_blocks(centred[part], covariance)
        identity = torch.diag(centred.new_ones(index.shape[1]))
        root = torch.linalg.solve_triangular(factor, identity, upper=False) * real
        inverse = root.mT @ root
        known = centred[part].nan_to_num().gather(1, index)
        solved[part].scatter_(1, index, (inverse @ known[..., None])[..., 0])
        inverses.index_add_(0, _cells(index, d).flatten(), inverse.flatten())
    return solved @ covariance, n * covariance - covariance @ inverses.view(d, d) @ covariance


def _observed_blocks(rows: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's S[o, o], padded with the identity to one size k.

    Returns the features (n, k), which entries are no padding (n, k, k), and the Cholesky factors.
    """
    n, d = rows.shape
    gap, index = rows.isnan().to(torch.uint8).sort(dim=1, stable=True)
    k = max(d - int(gap.sum(1).min()), 1)
    index, observed = index[:, :k], gap[:, :k] == 0
    real = observed[:, :, None] & observed[:, None]
    blocks = covariance.flatten(-2).expand(n, -1).gather(1, _cells(index, d)).view(n, k, k)
    padded = torch.where(real, blocks, torch.diag(rows.new_ones(k)))
    return index, real, torch.linalg.cholesky(padded)


def _cells(index: Tensor, width: int) -> Tensor:
    """Where the block [index, index] lies in a flattened square matrix."""
    return (index[:, :, None] * width + index[:, None]).flatten(1)


def _chunks(rows: Tensor) -> list[slice]:
    size = max(_CHUNK // rows.shape[1] ** 2, 1)
    return [slice(start, start + size) for start in range(0, len(rows), size)]
