"""A cheap start for backward KL's fit on wide rows: limited-memory BFGS, at one pass a step.

A Newton step there costs four or five passes, most of them in conjugate gradients. The whole
sample's covariance is usually so near the local ones that a few secant steps finish the fit.
"""

import torch
from torch import Tensor

from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.pairs import Queries, dot

_STEPS = 9  # A query that needs more is one whose curvature only Newton's method can follow.
_MEMORY = 3  # More steps than this cost more to remember than they save.
_LAST_STEP = 0.1  # about how much of the bound on the error is left after one more, free step


def approach(
    passes: Tiled,
    at: Queries,
    log_mass: Tensor,
    mean: Tensor,
    goal: Tensor,
    ridge: Tensor,
    tolerance: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """(v, b) near the maximum of `newton`'s objective, whether that is near enough, and how near.

    The curvature is at least the ridge, so |gradient| / √ridge bounds the error.
    """
    axes, _, guess = passes.principal

    def turned(vectors: Tensor, back: bool = False) -> Tensor:
        return vectors if axes is None else vectors @ (axes.mT if back else axes)

    diagonal, target, gradient = guess + ridge, turned(goal), turned(goal - mean)
    v, direction = torch.zeros_like(goal), gradient / diagonal
    enough = tolerance * dot(gradient, direction).sqrt()
    means, log_masses, tilt = mean.clone(), log_mass.clone(), torch.zeros_like(ridge)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for step in range(_STEPS + 1):
        done = _LAST_STEP * gradient.norm(dim=-1, keepdim=True) / ridge.sqrt() <= enough
        rows = (~done).any(0)[:, 0].nonzero()[:, 0]
        if step == _STEPS or len(rows) == 0:
            break
        some = slice(None) if len(rows) == done.shape[1] else rows
        trial = v + direction
        moved = at._replace(points=turned(trial, back=True) + at.points)
        log_masses[:, some], means[:, some], _ = passes.sums(moved.some(some))
        ahead = (target - turned(means)).addcmul_(ridge, trial, value=-1)

        bend = gradient - ahead
        curvature, slope = dot(direction, bend), dot(direction, gradient)
        scale = torch.where((curvature > 0) & ~done, 1 / curvature, 0)
        history = [*history, (direction, bend, scale)][-_MEMORY:]
        # A step that overshoots far is not taken, but what it has shown shortens the next.
        taken = ~done & (curvature <= 1.5 * slope)
        v, gradient = v.lerp(trial, taken.to(v.dtype)), gradient.lerp(ahead, taken.to(v.dtype))
        tilt = torch.where(taken, (log_masses - log_mass)[..., None], tilt)
        direction = _inverse(gradient, diagonal, history).lerp_(direction, done.to(v.dtype))
    last, shift = direction * done, turned(v, back=True)
    tilt += dot(shift, at.points + shift / 2) + dot(target - ridge * v - gradient, last)
    return torch.cat([turned(v + last, back=True), -tilt], -1), done, enough


def _inverse(
    gradient: Tensor, diagonal: Tensor, history: list[tuple[Tensor, Tensor, Tensor]]
) -> Tensor:
    """The two-loop recursion, over the steps, the gradient's changes and their inverse products."""
    result, shares = gradient.clone(), []
    for change, bend, scale in reversed(history):
        shares.append(scale * dot(change, result))
        result.addcmul_(shares[-1], bend, value=-1)
    result /= diagonal
    for (change, bend, scale), share in zip(history, reversed(shares), strict=True):
        result.addcmul_(share - scale * dot(bend, result), change)
    return result
