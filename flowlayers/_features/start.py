"""First guesses at the directions in which two samples differ, from their low moments."""

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._features.contrasts import Contrast
from flowlayers._ops.hermite import hermite_products


def candidate_bases(contrasts: list[Contrast], size: int) -> list[Tensor]:
    """Orthonormal bases (d, size) for whitened samples, the simplest explanation first.

    Three hold the leading eigenvectors of the gap in moments up to order 2, 3 and 4. The others
    keep one direction, from those or from the gap in means, and search again around it.
    """
    tamed = [contrast._replace(points=_tame(contrast.points)) for contrast in contrasts]
    shifts = torch.stack([c.masses @ c.points / c.share**0.5 for c in contrasts])
    products = torch.stack([hermite_products(c.points, c.masses) / c.share for c in tamed]).sum(0)
    bases = [_search_around(tamed, eigenvectors(shifts.mT @ shifts))]
    for axes in eigenvectors(products):
        bases += [axes, _search_around(tamed, axes)] if size > 1 else [axes]
    return [basis[:, :size] for basis in bases]


def eigenvectors(matrix: Tensor) -> Tensor:
    """The eigenvectors of a symmetric matrix, as columns, largest eigenvalue first."""
    return torch.linalg.eigh(widened(matrix)).eigenvectors.flip(-1).to(matrix.dtype)


def _tame(points: Tensor) -> Tensor:
    """Pull rows longer than √d back to that length, or heavy tails decide the high moments."""
    excess = points.square().mean(1, keepdim=True).sqrt()
    return points / excess.clamp_min(1)


def _search_around(contrasts: list[Contrast], axes: Tensor) -> Tensor:
    """Keep the first of `axes`, z, and turn the others to where the samples differ given z.

    This looks at the means and covariances weighted by 1, z and z² − 1: a few slices of the
    third and fourth moments, which hold far less noise than the whole tensors.
    """
    first, others = axes[:, :1], axes[:, 1:]
    identity = torch.eye(others.shape[1], dtype=axes.dtype, device=axes.device)
    products = torch.zeros_like(identity)
    for contrast in contrasts:
        z, rest = (contrast.points @ first)[:, 0], contrast.points @ others
        for polynomial in (torch.ones_like(z), z, (z * z - 1) / 2**0.5):
            masses = contrast.masses * polynomial
            mean = masses @ rest
            covariance = (masses[:, None] * rest).mT @ rest - masses.sum() * identity
            products += (mean.outer(mean) + covariance @ covariance / 2) / contrast.share
    return torch.cat([first, others @ eigenvectors(products)], 1)
