"""The pass over all pairs behind `FlowLoss`: each key shares one pull among the rows near it.

At the rate r, the key z gives the row x, of weight b, the share

    b · exp(−r |z − x|) / Σ b' exp(−r |z − x'|)

of its mass, and pulls along (z − x) / (|z − x| + SOFTNESS / r). Lengths are in typical distances.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import constants
from flowlayers._ops.backends.optional import passes_check, triton_module
from flowlayers._ops.pairs import ABSENT, lifted
from flowlayers._ops.registry import operation
from flowlayers._ops.tiles import LOG2E, exponentiate, logit_tiles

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
    """The reference, a few keys at a time. All the rates share each step."""
    x, z, weights = rows.points, lifted(keys.points), rows.weights[..., None]
    own = x.square().sum(-1, keepdim=True).masked_fill_(weights == 0, -ABSENT)
    left = torch.cat([z, keys.points.square().sum(-1, keepdim=True)], -1)
    right = torch.cat([x + x, -lifted(own)], -1)
    labels = None if keys.labels is None or rows.labels is None else (keys.labels, rows.labels)
    (batch, n, d), rates = x.shape, constants(RATES, x)[:, None]
    steepness, softness = LOG2E * rates, SOFTNESS / rates
    means, concentrations = [], []
    count = len(RATES) * pulling
    sums, mass = x.new_zeros(batch, d + 1, count * n), x.new_zeros(batch, count, n)
    for span, tile in logit_tiles(left, right, keys.skip, labels, max(count, 1)):
        distances = tile.abs_().sqrt_()
        met = torch.lt(distances, UNSEEN, out=torch.empty_like(tile))
        seen = met.bmm(weights)
        means.append(met.mul_(distances).bmm(weights) / seen.clamp_min(1e-30))
        if not pulling:
            continue
        gaps = torch.sub(distances.amin(-1, keepdim=True), distances, out=met)[:, :, None]
        shares = exponentiate(gaps * steepness)  # (batch, keys, rates, n)
        spare, flat, shape = shares.square(), (batch, -1, n), (batch, -1, count, 1)
        total = shares.view(flat).bmm(weights).view(shape).clamp_min_(1e-18)
        concentrations.append(spare.view(flat).bmm(weights.square()).view(shape) / total.square())
        shares.mul_((keys.masses[:, span, None] * seen.sign())[..., None] / total)
        mass += shares.sum(1)
        shares.div_(torch.add(distances[:, :, None], softness, out=spare))
        sums.baddbmm_(z[:, span].mT, shares.flatten(2))
    sums = sums.mT.unflatten(1, (count, n))
    pull = torch.addcmul(sums[..., :d], sums[..., d:], x[:, None], value=-1)
    k = z.shape[1]
    concentration = (
        torch.cat(concentrations, 1) if concentrations else x.new_empty(batch, k, count, 1)
    )
    distance = torch.cat(means, 1) if means else x.new_empty(batch, k, 1)
    return Pulls(pull, mass, concentration[..., 0].mT, distance[..., 0])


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
