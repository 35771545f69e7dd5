"""The default field of `FlowLoss`, and its value. `docs/losses.md` derives them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants, traced
from flowlayers._base.groups import class_sums
from flowlayers._base.ranks import Ranks, even_shares, mean_over_ranks, own, world_size
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import take
from flowlayers._flows.loss.lengths import nearness, radius_of, typical
from flowlayers._flows.loss.moments import FEW_DIRECTIONS, mean_field, moment_field
from flowlayers._flows.loss.pairing import Pairing, pairing_of
from flowlayers._ops.pulls import Keys, Pulled, Pulls, shared_pulls
from flowlayers._ops.registry import operation

# The three rates' gains, up to 4 columns and from 32. With few, only the widest kernel weighs the
# modes; with many, it blurs. Their sum and the means' share make V about the way to a far target.
_NARROW_GAINS, _WIDE_GAINS = (0.88, 0.21, 0.11), (0.15, 0.8, 0.25)
_FAINT = 0.05  # of a row's due: a row that gets less than this is not sped up any further
_CONTEXT_RADIUS = 1.0  # in the target's radii
_FINEST = 1 / 300  # of the context's radius; float32 products resolve no smaller distance


class Push(NamedTuple):
    """A field at the generated rows, the value beside it, and what a warning needs."""

    field: Tensor  # (batch, n, d)
    value: Tensor  # (batch,)
    idle: Tensor  # (batch, n) whether a row lacks a target row or another generated one to meet
    repeats: Tensor  # (batch,) whether the generated rows share contexts
    unmatched: Tensor  # (batch,) the target's mass at contexts with no draws, if contexts repeat


def default_push(
    generated: Cloud, target: Cloud, conditions: int, pulling: bool, backend: str, ranks: Ranks
) -> Push:
    """For integer labels or none. The last `conditions` columns of both sides are the context.

    Without `pulling`, only the value is computed. All `ranks` must hold the same samples.
    """
    if traced():
        return loss_field(generated, target, conditions, pulling, backend)
    return _push(generated, target, conditions, pulling, backend, ranks)


def _blank(generated: Cloud, _: Cloud, conditions: int, *rest: Any) -> Push:
    (batch, n, width), empty = generated.points.shape, generated.points.new_empty
    idle = empty(batch, n, dtype=torch.bool)
    return Push(
        empty(batch, n, width - conditions), empty(batch), idle, idle.new_empty(batch), empty(batch)
    )


@operation(_blank)
def loss_field(
    generated: Cloud, target: Cloud, conditions: int, pulling: bool, backend: str
) -> Push:
    """`default_push` as one operation, so that a compiler has little to trace."""
    return _push(generated, target, conditions, pulling, backend, False)


def _push(
    generated: Cloud, target: Cloud, conditions: int, pulling: bool, backend: str, ranks: Ranks
) -> Push:
    pairing = pairing_of(generated, target, conditions)
    m, d = target.points.shape[1], generated.points.shape[-1] - conditions
    masses, pooled = pairing.masses, torch.cat([target.points, generated.points], 1)
    labels = None
    if generated.labels is not None and target.labels is not None:
        labels = torch.cat([target.labels, generated.labels], 1)
    pooled = pooled - generated.points[:, :1]  # A constant column is then exactly 0.
    pooled = pooled - generated.average(pooled[:, m:])
    rows = pooled if labels is None else pooled - _class_means(pooled, generated, labels)

    # The length is measured between each row and the generated row after its partner.
    others = pairing.followers.gather(1, pairing.partners)
    measured, gaps = masses * (others != pairing.partners), rows - take(rows[:, m:], others)
    notes, finest = [masses[:, 0] < 0, masses.new_zeros(len(masses))], None
    if conditions:
        measured, *notes = _among_twins(rows[..., d:], gaps[..., d:], measured, pairing)
        radius = _CONTEXT_RADIUS * radius_of(pooled[:, :m, :d], target.masses())
        context = _standardised(rows[..., d:], pooled[:, :m, d:], target) * radius[..., None]
        rows, finest = torch.cat([rows[..., :d], context], -1), _FINEST * radius
    length = typical(torch.linalg.vector_norm(gaps[..., :d], dim=-1), measured)
    length = length if finest is None else length.maximum(finest)
    length = torch.where(length > 0, length, 1)

    keys = Keys(rows / length[..., None], masses, pairing.partners, labels)
    pulled = Pulled(keys.points[:, m:], masses[:, m:], None if labels is None else labels[:, m:])
    towards, away, concentration, value = _sums(keys, pulled, pairing, pulling, backend, ranks)
    idle = masses[:, m:] == 0
    if not pulling:
        return Push(torch.zeros_like(rows[:, m:, :d]), value * length[:, 0], idle, *notes)
    field = _combined(towards, away, concentration, pairing.target_share, d)[..., :d]
    near = nearness(pooled[..., :d], masses)
    field = torch.addcmul(mean_field(pooled[..., :d], near, pairing), field, length[..., None])
    if d > FEW_DIRECTIONS:
        field += moment_field(pooled[..., :d], near, pairing, others, measured)
    return Push(field.masked_fill_(idle[..., None], 0), value * length[:, 0], idle, *notes)


def _class_means(pooled: Tensor, generated: Cloud, labels: Tensor) -> Tensor:
    """Each row's generated class's mean. Classes far apart would cost the products their digits."""
    n, weights = generated.points.shape[1], generated.masses()[..., None]
    sums = class_sums(torch.cat([pooled[:, -n:] * weights, weights], -1), labels[:, -n:], labels)
    return sums[..., :-1] / sums[..., -1:].clamp_min(1e-30)


def _standardised(context: Tensor, theirs: Tensor, target: Cloud) -> Tensor:
    """`context` in units where the target's, `theirs`, has equal deviations and radius 1."""
    deviations = Cloud(theirs, target.weights).variance().sqrt()
    varying = (deviations > 0).sum(-1, keepdim=True)
    return torch.where(deviations > 0, context / (deviations * varying.sqrt()), 0)


def _among_twins(
    context: Tensor, gaps: Tensor, measured: Tensor, pairing: Pairing
) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs of equal context, if there are any; `Push.repeats`; and `Push.unmatched`."""
    m = context.shape[1] - pairing.followers.shape[1]
    twins = measured * (gaps == 0).all(-1)
    repeats = twins[:, m:].sum(-1) > 0.25  # Two draws for each context give a half.
    lacking = (context != take(context[:, m:], pairing.partners)).any(-1)
    # Contexts that ten or more rows share are classes in all but name, and need no match.
    few = twins[:, m:].sum(-1) < 0.9
    unmatched = (pairing.masses * lacking).sum(-1) * (repeats & few)
    return torch.where(repeats[:, None], twins, measured), repeats, unmatched


def _sums(
    keys: Keys, pulled: Pulled, pairing: Pairing, pulling: bool, backend: str, ranks: Ranks
) -> tuple[Pulls, Pulls, Tensor, Tensor]:
    """Both sides' pulls, their mean concentration (batch, rates), and the energy distance."""
    n = pulled.points.shape[1]
    m = keys.points.shape[1] - n
    concentration: Any = 0
    sides, value = [], keys.masses.new_zeros(())
    for start, size, factor in ((0, m, 2), (m, n, -1)):
        share = own(even_shares(size, ranks), ranks)
        span = slice(start + share.start, start + share.stop)
        sides.append(shared_pulls(keys.some(span), pulled, pulling, backend))
        concentration += (sides[-1].concentration * keys.masses[:, None, span]).sum(-1)
        value = value.add(
            (sides[-1].distance * pairing.value_masses[:, span]).sum(-1), alpha=factor
        )

    valued = keys._replace(masses=pairing.value_masses).some(slice(0, m, pairing.stride))
    itself = torch.arange(valued.skip.shape[1], device=value.device).expand_as(valued.skip)
    ours = valued._replace(skip=itself).some(own(even_shares(itself.shape[1], ranks), ranks))
    within = shared_pulls(ours, Pulled(*valued[:2], valued.labels), False, backend).distance
    parts = [
        *sides[0][:2],
        *sides[1][:2],
        concentration / 2,
        value - (within * ours.masses).sum(-1),
    ]
    if world_size(ranks) > 1:
        flat = mean_over_ranks(torch.cat([part.flatten() for part in parts]), ranks)
        pieces = (flat * world_size(ranks)).split([part.numel() for part in parts])
        parts = [piece.view_as(part) for piece, part in zip(pieces, parts, strict=True)]
    towards, away = (
        side._replace(pull=parts[2 * i], mass=parts[2 * i + 1]) for i, side in enumerate(sides)
    )
    return towards, away, parts[4], parts[5]


def _combined(towards: Pulls, away: Pulls, concentration: Tensor, share: Tensor, d: int) -> Tensor:
    """The mean over the rates of the target's pull less the generated rows'.

    Where a key has many neighbours, each side's pull is weighed by the other's mass. That takes out
    the noise of how many rows each side happens to have nearby, and speeds up rows that get little.
    """
    alone = concentration.clamp(1e-12, 1)[..., None]
    wide = min(max(math.log(d / 4, 8), 0), 1)
    ends = zip(_NARROW_GAINS, _WIDE_GAINS, strict=True)
    gains = constants([a + wide * (b - a) for a, b in ends], alone)[:, None]
    pooled = torch.lerp(away.mass, towards.mass, share[:, None])
    crowded = gains * (1 - alone) / (pooled * (pooled + _FAINT)).clamp_min(1e-12)
    first, second = (
        torch.addcmul(gains * alone, crowded, side.mass)[..., None] for side in (away, towards)
    )
    return torch.addcmul(first * towards.pull, second, away.pull, value=-1).sum(1)
