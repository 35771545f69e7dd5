"""The pass over all pairs behind `FlowLoss`: each key shares one pull among the rows near it.

At the rate r, the key z gives the row x, of weight b, the share

    b · exp(−r |z − x|) / Σ b' exp(−r |z − x'|)

of its mass, and pulls along (z − x) / (|z − x| + SOFTNESS / r). Lengths are in typical distances.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._ops.backends.optional import passes_check, triton_module
from flowlayers._ops.pairs import ABSENT, lifted
from flowlayers._ops.registry import operation
from flowlayers._ops.tiles import LOG2E, exponentiate, logit_tiles, weighted_sum

RATES = (6.0, 24.0, 96.0)  # The widest kernel weighs the modes, and the narrowest shapes them.
SOFTNESS = 4.0  # Pulls fade within a few kernel widths, where their directions are mostly noise.
UNSEEN = 1e14  # A pair that is left out is further apart than this.


class Keys(NamedTuple):
    """The rows that pull."""

    points: Tensor  # (batch, k, d)
    masses: Tensor  # (batch, k)
    skip: Tensor  # (batch, k): the row that each key does not see
    labels: Tensor | None = None  # (batch, k): each key sees only the rows with its label

    def some(self, index: slice) -> "Keys":
        """A run of the keys."""
        return Keys(*(t if t is None else t[:, index] for t in self))  # type: ignore[arg-type]


class Pulled(NamedTuple):
    """The rows that are pulled."""

    points: Tensor  # (batch, n, d)
    weights: Tensor  # (batch, n), 0 for padding
    labels: Tensor | None = None  # (batch, n)


class Pulls(NamedTuple):
    """Sums over the keys at each rate, for each unit of a row's weight; and what each key saw."""

    pull: Tensor  # (batch, rates, n, d)
    mass: Tensor  # (batch, rates, n)
    concentration: Tensor  # (batch, rates, k) Σ share², which is 1 if one row gets it all
    distance: Tensor  # (batch, k) the weighted mean over the rows that a key sees; else 0


def blank_pulls(keys: Keys, rows: Pulled, pulling: bool, *_: Any) -> Pulls:
    """Empty results."""
    (batch, n, d), k, rates = rows.points.shape, keys.points.shape[1], len(RATES) * pulling
    shapes = (batch, rates, n, d), (batch, rates, n), (batch, rates, k), (batch, k)
    return Pulls(*(rows.points.new_empty(shape) for shape in shapes))


@operation(blank_pulls)
def shared_pulls(keys: Keys, rows: Pulled, pulling: bool, backend: str) -> Pulls:
    """The sums of the module's formula. Without `pulling` there are no rates, only distances."""
    kernels = triton_module("pulls", backend, rows.points) if keys.points.shape[1] else None
    if kernels is not None:
        device, stored = rows.points.device, kernels.stores_products(rows)
        if passes_check(
            ("pulls", stored, device),
            lambda: kernels.pulls(*_small_problem(device), True, stored),
            lambda: tiled_pulls(*_small_problem(device), True),
        ):
            return kernels.pulls(keys, rows, pulling, stored)
    return tiled_pulls(keys, rows, pulling)


def tiled_pulls(keys: Keys, rows: Pulled, pulling: bool) -> Pulls:
    """The reference, a few keys at a time."""
    x, z, weights = rows.points, keys.points, rows.weights[..., None]
    own = x.square().sum(-1, keepdim=True).masked_fill_(weights == 0, -ABSENT)
    left = torch.cat([lifted(z), z.square().sum(-1, keepdim=True)], -1)
    right = torch.cat([2 * x, -own, -torch.ones_like(own)], -1)
    labels = None if keys.labels is None or rows.labels is None else (keys.labels, rows.labels)
    _, mass, concentration, distance = blank_pulls(keys, rows, pulling)
    sums = x.new_zeros(*mass.shape, x.shape[-1] + 1)
    mass.zero_()
    for span, tile in logit_tiles(left, right, keys.skip, labels):
        distances = tile.neg_().clamp_min_(0).sqrt_()
        shares = torch.lt(distances, UNSEEN, out=torch.empty_like(tile))
        seen = (shares @ weights)[..., 0]
        distance[:, span] = (shares.mul_(distances) @ weights)[..., 0] / seen.clamp_min(1e-30)
        if not pulling:
            continue
        gaps, spare = distances - distances.amin(-1, keepdim=True), torch.empty_like(tile)
        strength = (keys.masses[:, span] * (seen > 0))[..., None]
        for i, rate in enumerate(RATES):
            exponentiate(torch.mul(gaps, -rate * LOG2E, out=shares))
            total = (shares @ weights).clamp_min_(1e-18)
            squares = torch.square(shares, out=spare) @ weights.square()
            concentration[:, i, span] = (squares / total.square())[..., 0]
            mass[:, i] += ((strength / total).mT @ shares)[:, 0]
            shares.div_(torch.add(distances, SOFTNESS / rate, out=spare))
            values = left[:, span, :-1] * (strength / total)
            sums[:, i] += weighted_sum(shares.mT, values.mT)
    pull = torch.addcmul(sums[..., :-1], sums[..., -1:], x[:, None], value=-1)
    return Pulls(pull, mass, concentration, distance)


def cross_moment_product(queries: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Σ (query · row) value at each query, with no matrix larger than the rows themselves."""
    if queries.shape[-1] <= queries.shape[-2]:
        return queries @ (rows.mT @ values)
    return (queries @ rows.mT) @ values


def _small_problem(device: torch.device) -> tuple[Keys, Pulled]:
    """For a kernel's first use."""
    generator = torch.Generator().manual_seed(0)
    drawn = torch.rand(1, 40, 6, generator=generator, dtype=torch.float32, device="cpu").to(device)
    index = torch.arange(20, device=device)[None]
    z, x = drawn.chunk(2, 1)
    return Keys(z[..., 1:], z[..., 0], index, index % 2), Pulled(x[..., 1:], x[..., 0], index % 2)
