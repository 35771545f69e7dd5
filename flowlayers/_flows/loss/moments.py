"""The parts of the default field that match the two sides' means and covariances.

Among many directions, one that is lost hardly changes any distance, so no kernel misses it.
"""

import torch
from torch import Tensor

from flowlayers._base.subsets import take
from flowlayers._flows.loss.lengths import drawn_in
from flowlayers._flows.loss.pairing import Pairing
from flowlayers._ops.pulls import cross_moment_product

# The term sets in between these numbers of directions. With fewer it would only add noise.
FEW_DIRECTIONS, _MANY_DIRECTIONS = 16, 48
RIDGE = 0.1  # of a direction's typical variance; it bounds the push along a lost one
_REACH = 2.0  # typical radii; an outlier would otherwise own the second moment
_GAIN = 0.35  # More makes images noisy.
_MEAN_GAIN = 0.35  # Kernels alone answer a small shift of a small sample faintly and unevenly.


def mean_field(pooled: Tensor, near: Tensor, pairing: Pairing) -> Tensor:
    """A share of m_p − m_q at the generated rows, each without the rows that leave it out."""
    masses, n = pairing.masses, pairing.followers.shape[1]
    signed = torch.cat([masses[:, :-n], -masses[:, -n:]], 1)
    parts = drawn_in(pooled, near, 2 * _REACH) * (_MEAN_GAIN * signed[..., None])
    total = parts.sum(1, keepdim=True).expand(-1, n, -1)
    return total.scatter_add(1, pairing.partners[..., None].expand_as(parts), -parts)


def moment_field(
    pooled: Tensor, near: Tensor, pairing: Pairing, others: Tensor, measured: Tensor
) -> Tensor:
    """A share of (C_p − C_q)(C + λ)⁻¹ x at the generated rows, (batch, n, d).

    The even rows take C from themselves, C_q from the odd rows, and C_p from the target rows whose
    partners those are; and the other way round. The pairs (row, `others`) weigh `measured`.
    """
    masses, n = pairing.masses, pairing.followers.shape[1]
    z = drawn_in(pooled, near, _REACH)
    z = z - masses[:, None] @ z / 2
    unit = torch.linalg.vector_norm(z * (masses / 2).sqrt()[..., None], dim=(1, 2), keepdim=True)
    z = z / unit.clamp_min(1e-30)
    x, d = z[:, -n:], z.shape[-1]
    # With a trace of 1, the mean squared product of two rows is 1 / (the number of directions).
    products = torch.linalg.vecdot(z, take(x, others)).square()
    variance = (measured * products).sum(-1) / measured.sum(-1).clamp_min(1e-30)
    variance = variance.clamp_min(1 / d)[:, None, None]
    need = ((1 / variance - FEW_DIRECTIONS) / (_MANY_DIRECTIONS - FEW_DIRECTIONS)).clamp(0, 1)

    # Each generated row weighs as much as its partners, so classes and contexts cancel.
    theirs = masses[:, :-n]
    ours = torch.zeros_like(x[..., 0]).scatter_add_(1, pairing.partners[:, :-n], theirs)
    halves = torch.arange(2, device=z.device)[:, None]
    signed = torch.cat([2 * theirs, -2 * ours], 1)[:, None] * (
        pairing.partners[:, None] % 2 != halves
    )
    weighted = torch.cat([x, 2 * masses[:, -n:, None]], -1)
    weighted = (
        torch.nn.functional.pad(weighted, (0, 0, 0, n % 2)).unflatten(1, (-1, 2)).transpose(1, 2)
    )
    solved = ridge_solved(weighted[..., :-1], weighted[..., -1:], RIDGE * variance[:, None])
    field = cross_moment_product(solved, z[:, None], z[:, None] * signed[..., None])
    return field.transpose(1, 2).flatten(1, 2)[:, :n] * (_GAIN * need * unit)


def ridge_solved(x: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """(Σ weight · x xᵀ + ridge)⁻¹ x for each row, through the smaller of two matrices."""
    roots = weights.sqrt()
    scaled, wide = x * roots, x.shape[-1] > x.shape[-2]
    gram = scaled @ scaled.mT if wide else scaled.mT @ scaled
    identity = torch.eye(gram.shape[-1], dtype=x.dtype, device=x.device)
    factor = torch.linalg.cholesky_ex(torch.addcmul(gram, ridge, identity))[0]
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    inverse = root.mT @ root
    return inverse @ scaled / roots.clamp_min(1e-30) if wide else x @ inverse
