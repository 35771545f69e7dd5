"""Preconditioned conjugate gradients, for one concave objective a query.

It serves linear systems, and backward KL's fit wherever no covariance is formed. The Triton kernels
take the very same steps, so every back end stops at the same place.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, readable
from flowlayers._ops.pairs import dot

MOST_STEPS = 1000
OVERSHOOT = 0.3  # A step stands unless the slope at its end is below −this × that at its start.
STEEP = 0.2  # A direction with less than this share of the gradient's slope starts afresh.
STRAIGHT = 0.01  # A step this far within its limit overshoots only where the gradient is rounding.
RATES = (0.2, 0.95)  # The part of the error that a step leaves is thought to lie between these.
_BLIND_STEPS = 100  # where nothing can ask whether all are done, as in a CUDA graph
_POLL = 4  # steps between two such questions to an accelerator
_BLOCK = 32  # Finished queries are dropped so many at a time, since each new shape is compiled.

Linear = Callable[[Tensor], Tensor]


class Surface(Protocol):
    """The objectives, each at its query's present point. Tensors are (batch, k, ·)."""

    def precondition(self, gradient: Tensor) -> Tensor:
        """Roughly the inverse of minus the Hessian, times `gradient`."""

    def along(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step along `direction`, and the part that it is of the longest safe one."""

    def move(self, length: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """Go so far along that direction, to `point`. Returns the gradient and the value there."""

    def keep(self, queries: Tensor) -> None:
        """Drop all but these queries."""


class Summit(NamedTuple):
    """Where a search has ended."""

    point: Tensor  # (batch, k, d)
    value: Tensor  # (batch, k, 1)
    done: Tensor  # (batch, k, 1), whether that is the maximum


class _Search(NamedTuple):
    point: Tensor
    value: Tensor
    done: Tensor
    direction: Tensor
    slope: Tensor  # along the direction, here
    covered: Tensor  # how far along it the point has come
    gain: Tensor  # about the point's squared length in the Hessian's norm
    gradient: Tensor  # The last three are from where the direction began.
    first_slope: Tensor
    square: Tensor  # gradient · preconditioned gradient


def climb(
    surface: Surface,
    gradient: Tensor,
    direction: Tensor,
    tolerance: float,
    most: int = MOST_STEPS,
    *,
    hinted: bool = False,
    drops: bool = True,
) -> Summit:
    """From 0, where the `gradient` is given, to within `tolerance` of each maximum.

    That is a share of its length, both plain and in the Hessian's norm.

    The first `direction` is the preconditioned gradient, unless it is `hinted`. NaN in gives NaN
    out. With `drops`, the host spares itself the queries that are done.
    """
    slope = dot(gradient, direction)
    zero, square = torch.zeros_like(slope), slope + torch.inf if hinted else slope
    start = direction, slope, zero, zero, gradient, slope, square
    search = _Search(0 * gradient, zero, zero != 0, *start)
    queries, dropped = torch.arange(gradient.shape[1], device=zero.device), []
    for step in range(1, 1 + (most if readable(zero) else min(most, _BLIND_STEPS))):
        search = _advance(surface, search, step, 0 if hinted and step == 1 else tolerance)
        if not on_host(zero):
            if readable(zero) and step % _POLL == 0 and search.done.all():
                break
            continue
        finished = search.done.all(0)[:, 0]
        left = len(finished) - int(finished.sum())
        if not left:
            break
        if drops and (left := -(-left // _BLOCK) * _BLOCK) <= 0.8 * len(finished):
            kept, rest = finished.argsort(stable=True).tensor_split([left])
            dropped.append([queries[rest][None], *(part[:, rest] for part in search[:3])])
            queries, search = queries[kept], _Search(*(part[:, kept] for part in search))
            surface.keep(kept)
    found = list(search[:3])
    if dropped:
        places, *parts = (
            torch.cat(t, 1) for t in zip(*dropped, (queries[None], *found), strict=True)
        )
        found = [part[:, places[0].argsort()] for part in parts]
    return Summit(found[0], found[1], found[2] & ~found[0][..., :1].isnan())


def _advance(surface: Surface, search: _Search, step: int, tolerance: float) -> _Search:
    """One step. Where it overshoots the next goes back, and elsewhere Polak and Ribière's turns."""
    point, old_value, done, direction, slope, covered, gain, before, first_slope, square = search
    length, strain = surface.along(direction, slope)
    length = (length / strain.clamp_min(1)).maximum(covered / -2).masked_fill(done, 0)
    point, covered = point.addcmul(length, direction), covered + length
    gradient, value = surface.move(length, point)
    slope = dot(gradient, direction)
    overshot = slope < -OVERSHOOT * first_slope
    rounding = overshot & (length > 0) & (strain < STRAIGHT)

    scaled = surface.precondition(gradient)
    new_square = dot(gradient, scaled)
    turn = ((new_square - dot(before, scaled)) / square.clamp_min(1e-30)).clamp_min(0)
    turn = turn * (turn * slope > (STEEP - 1) * new_square)
    following, new_slope = scaled.addcmul(turn, direction), new_square.addcmul(turn, slope)

    # The last step is taken unseen. It leaves about what steps that shrink as so far would add.
    sizes = [torch.linalg.vector_norm(t.detach(), dim=-1, keepdim=True) for t in (following, point)]
    gain = gain.addcmul(length, first_slope)
    share = (sizes[0] / sizes[1].clamp_min(1e-30)).maximum(
        (new_slope / gain.clamp_min(1e-37)).sqrt()
    )
    rate = share.pow(1 / step).clamp(*RATES)
    best = covered * first_slope / (first_slope - slope).maximum(first_slope / 10)
    far = overshot | (share * ((best - 1).abs() + best * rate / (1 - rate)) > tolerance)
    last = (~(far | done)).to(point.dtype)
    value = old_value.where(done, value.addcmul(last, new_slope, value=0.5))
    fresh = [following, new_slope, 0 * covered, gain, gradient, new_slope, new_square]
    if not on_host(point) or overshot.any():
        same = direction, slope, covered, gain, before, first_slope, square
        fresh = [old.where(overshot, new) for old, new in zip(same, fresh, strict=True)]
    return _Search(point.addcmul(last, following), value, done | rounding | ~far, *fresh)


class Quadratic:
    """rhs · v − v · product(v) / 2, for a symmetric, positive definite product."""

    def __init__(self, product: Linear, precondition: Linear, rhs: Tensor) -> None:
        self._product, self._precondition, self.gradient = product, precondition, rhs

    def product(self, v: Tensor) -> Tensor:
        return self._product(v)

    def precondition(self, gradient: Tensor) -> Tensor:
        return self._precondition(gradient)

    def along(self, direction: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        self.image = self.product(direction)
        return newtons_step(slope, dot(direction, self.image)), torch.zeros_like(slope)

    def move(self, length: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        self.gradient = self.gradient.addcmul(length, self.image, value=-1)
        return self.gradient, length  # Nobody asks for the value.

    def keep(self, queries: Tensor) -> None:
        self.gradient = self.gradient[:, queries]


def newtons_step(slope: Tensor, curvature: Tensor) -> Tensor:
    """Their quotient, or 0 where rounding has left no curvature."""
    return slope / curvature.masked_fill(curvature <= 0, torch.inf)


def unit_of(rhs: Tensor) -> Tensor:
    """What to divide each right-hand side by, so that no square underflows."""
    return rhs.detach().abs().amax(-1, keepdim=True).clamp_min(1e-30)


def solved(
    product: Linear,
    rhs: Tensor,
    tolerance: float,
    most: int = MOST_STEPS,
    precondition: Linear = lambda gradient: gradient,
) -> Tensor:
    """v with product(v) = rhs, (batch, k, d). It is differentiable."""
    rhs = rhs / (unit := unit_of(rhs))
    system = Quadratic(product, precondition, rhs)
    return climb(system, rhs, precondition(rhs), tolerance, most, drops=False).point * unit
