"""The default field of `FlowLoss`: kernel means in which every row pulls equally hard."""

import statistics
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from flowlayers._base.groups import Group, in_bandwidths
from flowlayers._base.ranks import even_shares, gather_rows, own
from flowlayers._ops.pairs import ABSENT, lifted
from flowlayers._ops.tiles import LOG2E, exponentiate, logit_tiles, weighted_sum


@torch.no_grad()
def balanced_displacement(
    group: Group, length: Tensor, scales: Sequence[float], shared: bool
) -> Tensor:
    """The mean of m_p − m_q over the bandwidths `scales` · `length`, at the queries: (batch, k, d).

    Each row's weight is divided by the particles' kernel mass at it. So a target row that no
    particle is near pulls as hard as any other, and no mode is forgotten. All bandwidths share
    one tile of distances.
    """
    middle = statistics.geometric_mean(scales)
    unit = middle * length
    group = in_bandwidths(group, unit)
    rates = [LOG2E * (middle / scale) ** 2 for scale in scales]
    sides, m = (group.target, group.particles), group.target.points.shape[1]
    rows = torch.cat([side.points for side in sides], 1)
    half_squares = rows.square().sum(-1, keepdim=True) / 2
    keys = torch.cat([rows, -half_squares], -1)
    log_weights = torch.cat([side.masses() for side in sides], 1).log2().clamp_min(ABSENT)

    shares = even_shares(rows.shape[1], shared)
    log_mass = rows.new_empty(*rows.shape[:2], len(rates))
    ours = log_mass[:, own(shares)]
    for span, tile in logit_tiles(lifted(rows[:, own(shares)]), keys[:, m:]):
        for i, (peak, _, mass) in enumerate(
            _weights(tile, rates, [log_weights[:, m:]] * len(rates))
        ):
            ours[:, span, i] = (peak + mass.log2())[..., 0]
    log_mass = gather_rows(ours, shares) - torch.cat([r * half_squares for r in rates], -1)
    balanced = (log_weights[..., None] - log_mass).permute(2, 0, 1).contiguous()

    pull = torch.zeros_like(group.queries)
    for side, sign in ((slice(m), 1), (slice(m, None), -1)):
        for span, tile in logit_tiles(lifted(group.queries), keys[:, side]):
            total = torch.zeros_like(tile)
            for _, weights, mass in _weights(tile, rates, balanced[..., side].unbind()):
                total.addcmul_(weights, sign / mass)
            pull[:, span] += weighted_sum(total, rows[:, side].mT)
    return (pull * unit[:, None, None] / len(rates)).to(length.dtype)


def _weights(
    tile: Tensor, rates: Sequence[float], biases: Sequence[Tensor]
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each rate, with l = rate · tile + bias: max l, 2^(l − max l), and the sum of that."""
    buffer = torch.empty_like(tile)
    for rate, bias in zip(rates, biases, strict=True):
        peak = torch.add(bias[:, None], tile, alpha=rate, out=buffer).amax(-1, keepdim=True)
        yield peak, exponentiate(buffer.sub_(peak)), buffer.sum(-1, keepdim=True)
