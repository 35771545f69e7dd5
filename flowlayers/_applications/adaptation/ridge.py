"""Kernel ridge regression with a Gaussian kernel, in linear memory."""

import torch
from torch import Tensor

from flowlayers._applications.adaptation.gram import kernel_matrix, kernel_product, normal_equations
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset

_JITTER = 1e-4  # Keeps the landmarks' system regular where two of them coincide.


def ridge_predict(
    points: Tensor,
    values: Tensor,
    queries: Tensor,
    *,
    length: float,
    ridge: float,
    landmarks: int = 2048,
) -> Tensor:
    """k(queries, points) (K + ridge · I)⁻¹ values, with k = exp(−distance² / length²).

    With more than `landmarks` points, all of them are still fitted, but by the kernels of that
    many only (Nyström's method). No gradient passes.

    Args:
        points: (batch, n, d).
        values: (batch, n, c).
        queries: (batch, m, d); the result is (batch, m, c).
    """
    centres = subset(Cloud(points), landmarks)[0].points / length
    if points.shape[1] <= landmarks:
        weights = torch.linalg.solve(_gram(centres, ridge), values)
    else:
        normal, moments = normal_equations(points / length, centres, values)
        weights = torch.linalg.solve(normal + ridge * _gram(centres, _JITTER).to(normal), moments)
    return kernel_product(queries / length, centres, weights.to(values.dtype))


def ridge_held_out(points: Tensor, values: Tensor, *, length: float, ridge: float) -> Tensor:
    """Each row's prediction from all the other rows. All pairs are held, so pass a subset."""
    inverse = torch.linalg.inv(_gram(points / length, ridge))
    return values - inverse @ values / inverse.diagonal(dim1=-2, dim2=-1)[..., None]


def _gram(points: Tensor, ridge: float) -> Tensor:
    gram = kernel_matrix(points, points)
    gram.diagonal(dim1=-2, dim2=-1).fill_(1 + ridge)
    return gram
