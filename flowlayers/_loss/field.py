"""The default field of `FlowLoss`, and its value. `docs/losses.md` derives them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.classes import class_means
from flowlayers._base.devices import constants, traced
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers, take
from flowlayers._loss.lengths import nearness, radius_of, steady_masses, typical
from flowlayers._loss.moments import add_mean_field, add_moment_fields
from flowlayers._loss.pairing import Pairing, pairing_of
from flowlayers._ops.backends.choice import attraction_for
from flowlayers._ops.registry import operation
from flowlayers._stats.duplicates import group_sums
from flowlayers._stats.equal_rows import first_with_id

# The three rates' gains, up to 4 columns and from 32. With few, only the widest kernel weighs the
# modes; with many, it blurs. Their sum and the means' share make V about the way to a far target.
_NARROW_GAINS, _WIDE_GAINS = (0.88, 0.21, 0.11), (0.15, 0.8, 0.25)
_FAINT = 0.05  # of a row's due: a row that gets less than this is not sped up any further
_CONTEXT_RADIUS = 1.0  # in the target's radii
_FINEST = 1 / 300  # of the context's radius; float32 products resolve no smaller distance


class Result(NamedTuple):
    """A field at the generated rows, and the value beside it."""

    field: Tensor  # (batch, n, d)
    value: Tensor  # (batch,)


def default_field(
    generated: Cloud, target: Cloud, conditions: int, with_field: bool, backend: str, ranks: Ranks
) -> Result:
    """For integer labels or none. The last `conditions` columns of both sides are the context.

    Without `with_field`, only the value is computed. All `ranks` must hold the same samples.
    """
    if traced() and ranks.size == 1:
        return loss_field(generated, target, conditions, with_field, backend)
    return _field(generated, target, conditions, with_field, backend, ranks)


def _blank(generated: Cloud, _: Cloud, conditions: int, *rest: Any) -> Result:
    batch, n, width = generated.points.shape
    empty = generated.points.new_empty
    return Result(empty(batch, n, width - conditions), empty(batch))


@operation(_blank)
def loss_field(
    generated: Cloud, target: Cloud, conditions: int, with_field: bool, backend: str
) -> Result:
    """`default_field` as one operation, so that a compiler has little to trace."""
    return _field(generated, target, conditions, with_field, backend, ALONE)


def _field(
    generated: Cloud, target: Cloud, conditions: int, with_field: bool, backend: str, ranks: Ranks
) -> Result:
    pairing = pairing_of(generated, target, conditions)
    m, d = target.points.shape[1], generated.points.shape[-1] - conditions
    masses, pooled = pairing.masses, torch.cat([target.points, generated.points], 1)
    labels = None
    if generated.labels is not None and target.labels is not None:
        labels = torch.cat([target.labels, generated.labels], 1)
    steady = steady_masses(generated)
    pooled -= torch.bmm(steady[:, None], generated.points)
    rows = pooled
    if labels is not None:  # Classes far apart would cost the products their digits.
        rows = pooled - class_means(pooled[:, m:], steady, labels[:, m:], labels)

    # The length is measured between each row and the generated row after its partner.
    others, measured = pairing.pairs()
    differences = take(rows[:, m:], others).sub_(rows)
    finest = None
    if conditions:
        measured = _within_contexts(differences[..., d:], measured, m)
        radius = _CONTEXT_RADIUS * radius_of(pooled[:, :m, :d], target.masses())
        context = _standardised(rows[..., d:], pooled[:, :m, d:], target) * radius[..., None]
        rows, finest = torch.cat([rows[..., :d], context], -1), _FINEST * radius
    length = typical(torch.linalg.vector_norm(differences[..., :d], dim=-1), measured)
    length = length if finest is None else length.maximum(finest)
    length = torch.where(length > 0, length, 1)

    keys = Cloud(rows / length[..., None], masses, labels, pairing.left_out())
    field, value = _attracted(keys, target.groups, pairing, d if with_field else 0, backend, ranks)
    idle, value = masses[:, m:] == 0, value * length[:, 0]
    if not with_field:
        return Result(torch.zeros_like(rows[:, m:, :d]), value)
    near = nearness(pooled[..., :d], masses)
    field = field[..., :d].mul_(length[..., None])
    add_mean_field(field, pooled[..., :d], near, pairing)
    add_moment_fields(field, pooled[..., :d], near, pairing, others, measured)
    return Result(field if pairing.halves is not None else field.mul_(~idle[..., None]), value)


def _standardised(context: Tensor, theirs: Tensor, target: Cloud) -> Tensor:
    """`context` in units where the target's, `theirs`, has equal deviations and radius 1."""
    deviations = Cloud(theirs, target.weights).variance().sqrt()
    varying = (deviations > 0).sum(-1, keepdim=True)
    return torch.where(deviations > 0, context / (deviations * varying.sqrt()), 0)


def _within_contexts(differences: Tensor, measured: Tensor, m: int) -> Tensor:
    """The weights of the pairs with equal contexts, if there are any. The first m are real rows."""
    equal = measured * (differences == 0).all(-1)
    repeats = equal[:, m:].sum(-1) > 0.25  # Two draws for each context give a half.
    return torch.where(repeats[:, None], equal, measured)


def _attracted(
    keys: Cloud,
    target_groups: Tensor | None,
    pairing: Pairing,
    width: int,
    backend: str,
    ranks: Ranks,
) -> tuple[Tensor, Tensor]:
    """The target's attraction less the generated rows', and the energy distance.

    With a `width` of 0 only the second is found. Each rank takes a share of the keys.
    """
    k, n = keys.points.shape[1], pairing.followers.shape[1]
    m, span = k - n, ranks.share(k)

    valued = keys._replace(weights=pairing.value_masses).map(lambda t: t[:, pairing.valued])
    itself = row_numbers(valued.points)
    groups = None if target_groups is None else first_with_id(target_groups[:, pairing.valued])
    ours = valued._replace(groups=itself if groups is None else groups)
    ours = ours.rows(ranks.share(itself.shape[1]))
    within = attraction_for(backend, ours.points)(ours, valued._replace(groups=groups))
    value = -torch.linalg.vecdot(within.distances(), ours.masses())

    generated, ours = keys.rows(slice(m, None)), keys.rows(span)
    rows = generated._replace(groups=pairing.groups)
    passes = attraction_for(backend, ours.points)(ours, rows, max(m - span.start, 0))
    signed = torch.cat([2 * pairing.value_masses[:, :m], -pairing.value_masses[:, m:]], 1)[:, span]
    if not width:
        value += torch.linalg.vecdot(passes.distances(), signed)
        return rows.points, ranks.all_reduce(value)[0]
    mass, concentration, distance = passes.shares()
    value += torch.linalg.vecdot(distance, signed)
    concentration = torch.linalg.vecdot(concentration, ours.masses()[:, None]) / 2
    mass, concentration, value = ranks.all_reduce(mass, concentration, value)
    if pairing.groups is not None:  # A group may act as one row, and then takes all its shares.
        concentration = concentration * (group_sums(pairing.groups) * rows.masses()).sum(1)[:, None]
    factors = factors_of(mass, concentration[..., None, None], pairing.target_share, width)
    return ranks.all_reduce(passes.displacement(factors))[0], value


def factors_of(mass: Tensor, concentration: Tensor, share: Tensor, d: int) -> Tensor:
    """How much each rate and side counts at each row, (batch, rates, 2, n).

    Where a key has many neighbours, each side's pull is weighed by the other's mass. That takes out
    the noise of how many rows each side happens to have nearby, and speeds up rows that get little.
    """
    alone = concentration.clamp(1e-12, 1)
    wide = min(max(math.log(d / 4, 8), 0), 1)
    gains = [a + wide * (b - a) for a, b in zip(_NARROW_GAINS, _WIDE_GAINS, strict=True)]
    signed = constants([sign * gain for gain in gains for sign in (1, -1)], mass).view(3, 2, 1)
    pooled = torch.lerp(mass[:, :, 1:], mass[:, :, :1], share[:, None, None])
    crowded = (1 - alone) / (pooled * (pooled + _FAINT)).clamp_min_(1e-12)
    return torch.addcmul(alone, crowded, mass.flip(2)).mul_(signed)
