"""The parts of the default field that match the two sides' means, covariances and radii.

Among many directions, one that is lost hardly changes any distance, so no kernel misses it.
"""

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers, take
from flowlayers._loss.lengths import centre_of, drawn_in, nearness
from flowlayers._loss.pairing import Pairing, pairing_of

# The term sets in between these numbers of directions. With fewer it would only add noise.
_FEW_DIRECTIONS, _MANY_DIRECTIONS = 16, 48
RIDGE = 0.1  # of a direction's typical variance; it bounds the push along a lost one
_REACH = 2.0  # typical radii; an outlier would otherwise own the second moment
_FEW_ROWS = 16  # Fewer show no spread of radii.
_FEW_COLUMNS = 4  # In so few, the kernels see the radius as they see any direction.
_RADIAL_GAIN = 3.5  # of the gap in the radii's spread
_RADIAL_MEAN = 0.15  # of that, for the gap in their mean
_GAIN = 0.35  # More makes images noisy.
MEAN_GAIN = 0.35  # Kernels alone answer a small shift of a small sample faintly and unevenly.


def add_mean_field(field: Tensor, pooled: Tensor, near: Tensor, pairing: Pairing) -> None:
    """Add in place a share of m_p − m_q, each row without the rows that leave it out."""
    masses, n = pairing.masses, pairing.followers.shape[1]
    signed = torch.cat([-masses[:, :-n], masses[:, -n:]], 1)[..., None]
    parts = pooled * (2 * _REACH * near).clamp_max_(1).mul_(MEAN_GAIN * signed)
    field += pairing.left_out_sums(parts).sub_(parts.sum(1, keepdim=True))


def moment_field(generated: Cloud, target: Cloud) -> Tensor:
    """`add_moment_fields` on its own, (batch, n, d), for integer labels or none."""
    pairing, field = pairing_of(generated, target, 0), torch.zeros_like(generated.points)
    pooled = torch.cat([target.points, generated.points], 1) - centre_of(generated)
    add_moment_fields(field, pooled, nearness(pooled, pairing.masses), pairing, *pairing.pairs())
    return field


def add_moment_fields(
    field: Tensor, pooled: Tensor, near: Tensor, pairing: Pairing, others: Tensor, measured: Tensor
) -> None:
    """Add in place what the width calls for. The pairs (row, `others`) weigh `measured`."""
    if pooled.shape[-1] > _FEW_COLUMNS:
        z = drawn_in(pooled, near, _REACH)
        z.sub_(torch.bmm(pairing.masses[:, None], z), alpha=0.5)
        lengths = torch.linalg.vector_norm(z, dim=-1)
        if min(field.shape[1], z.shape[1] - field.shape[1]) >= _FEW_ROWS:
            _add_radial_field(field, z, lengths, pairing)
        if pooled.shape[-1] > _FEW_DIRECTIONS:
            _add_covariance_field(field, z, lengths, pairing, others, measured)


def _add_covariance_field(
    field: Tensor, z: Tensor, lengths: Tensor, pairing: Pairing, others: Tensor, measured: Tensor
) -> None:
    """Add in place a share of (C_p − C_q)(C + λ)⁻¹ x at the generated rows, (batch, n, d).

    The even rows take C from themselves, C_q from the odd rows, and C_p from the target rows whose
    partners those are; and the other way round. Groups take turns in place of rows.
    """
    masses, n = pairing.masses, pairing.followers.shape[1]
    (batch, _, d), squares = z.shape, lengths.square()
    trace = torch.linalg.vecdot(squares, masses)[:, None] / 2
    trace = trace.where(trace > 0, 1)  # With no pair of rows, every mass is 0.
    # With a trace of 1, the mean squared product of two rows is 1 / (the number of directions).
    products = take(z[:, -n:], others).mul_(z).sum(-1).div_(trace).square_()
    variance = torch.linalg.vecdot(measured, products) / measured.sum(-1).clamp_min(1e-30)
    variance = variance.clamp_min_(1 / d)[:, None, None]
    need = ((1 / variance - _FEW_DIRECTIONS) / (_MANY_DIRECTIONS - _FEW_DIRECTIONS)).clamp_(0, 1)

    # Each generated row weighs as much as its partners, so classes and contexts cancel.
    theirs = masses[:, :-n]
    ours = theirs.new_zeros(batch, n).scatter_add_(1, pairing.partners[:, :-n], theirs)
    signed = torch.cat([theirs, -ours], 1) * ((2 * _GAIN) * need[:, 0])
    turns = pairing.partners % 2
    if pairing.groups is not None:
        numbers = (pairing.groups == row_numbers(pairing.groups)).cumsum(1)
        turns = numbers.gather(1, pairing.left_out()) % 2
    if pairing.halves is None:
        wanted = turns[:, None] != torch.arange(2, device=z.device)[:, None]
        rows = z[:, None].expand(-1, 2, -1, -1).reshape(2 * batch, -1, d)
        signed = signed[:, None] * wanted
    else:
        rows = z.index_select(1, pairing.halves.flatten()).view(2 * batch, -1, d)
        signed = signed[:, pairing.halves]
    signed = signed.reshape(2 * batch, -1, 1)
    ridge = (RIDGE * variance * trace[..., None]).repeat(1, 2, 1).view(-1, 1, 1)

    if pairing.groups is None:
        x, weights = (_halved(t) for t in (z[:, -n:], 2 * masses[:, -n:, None]))
        parts = ridge_moments(x, weights, ridge, rows, signed, rows)
        field[:, 0::2] += parts[0::2]
        field[:, 1::2] += parts[1::2, : n // 2]
    else:
        inside = ~wanted[..., -n:, None]
        weights = (2 * masses[:, None, -n:, None] * inside).flatten(0, 1)
        parts = ridge_moments(rows[:, -n:], weights, ridge, rows, signed, rows)
        field += (parts.unflatten(0, (batch, 2)) * inside).sum(1)


def _add_radial_field(field: Tensor, z: Tensor, lengths: Tensor, pairing: Pairing) -> None:
    """Add in place a push along each generated row's radius, to the target's mean and spread.

    Among many directions the radius is only one, so distances hardly see its tails.
    """
    masses, n = pairing.masses, pairing.followers.shape[1]
    radii = lengths * (1 + masses / 2)  # A row draws the centre towards itself, by its weight.
    radii -= torch.linalg.vecdot(masses, radii)[:, None] / 2
    squares, signed = radii.square(), torch.cat([masses[:, :-n], -masses[:, -n:]], 1)
    parts = torch.stack([signed * radii, signed * squares, masses * squares], -1)
    # Each row goes by the rows that do not leave it out.
    means, spreads, total = (parts.sum(1, keepdim=True) - pairing.left_out_sums(parts)).unbind(-1)
    push = torch.addcdiv(_RADIAL_MEAN * means, spreads * radii[:, -n:], total.clamp_min(1e-30))
    field.addcmul_(
        z[:, -n:], (push / lengths[:, -n:].clamp_min(1e-30))[..., None], value=_RADIAL_GAIN
    )


def _halved(rows: Tensor) -> Tensor:
    """The even and the odd rows of each entry, as entries of their own."""
    if rows.shape[1] % 2:
        rows = torch.nn.functional.pad(rows, (0, 0, 0, 1))
    return rows.unflatten(1, (-1, 2)).transpose(1, 2).flatten(0, 1).contiguous()


def ridge_moments(
    x: Tensor, weights: Tensor, ridge: Tensor, rows: Tensor, masses: Tensor, values: Tensor
) -> Tensor:
    """(Σ mass · value rowᵀ)(Σ weight · x xᵀ + ridge)⁻¹ x at each x, by the smaller matrices."""
    roots = weights.sqrt()
    scaled = x * roots
    if x.shape[-1] > x.shape[-2]:
        inverse = _inverse(scaled @ scaled.mT, ridge) / roots.where(roots > 0, 1)
        return (inverse @ (scaled @ rows.mT)).mul_(masses.mT) @ values
    return x @ (_inverse(scaled.mT @ scaled, ridge) @ (rows.mT @ (values * masses)))


def _inverse(gram: Tensor, ridge: Tensor) -> Tensor:
    """(gram + ridge)⁻¹. It overwrites `gram`."""
    gram.diagonal(0, -2, -1).add_(ridge[..., 0])
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    root = linalg.solve_triangular(linalg.cholesky(gram), identity, upper=False)
    return root.mT @ root
