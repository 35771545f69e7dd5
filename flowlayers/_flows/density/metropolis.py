"""Metropolis steps at the end of a flow to a log-density, which remove the flow's bias.

A deterministic flow spreads its particles more evenly than random draws do. But it comes out too
narrow on a curved target, and a score does not show how much each mode weighs.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.densities import scores_at
from flowlayers._base.samples import Cloud
from flowlayers._base.whitening import Whitening, whitening
from flowlayers._flows.density.hamiltonian import Chains, transition

_ROUNDS = 40  # The first half tunes the step size and forgets the start.
_LEAPFROG_STEPS = 32  # Fewer do not reach the ends of a curved ridge.
_FIRST_STEP = 0.1  # in whitened coordinates
_ACCEPTANCE = 0.8  # that the step size is tuned for
_NOISE = 0.01  # in log p. A log-density that varies more between calls rests on mini-batches.


class Whitened(NamedTuple):
    """The metric of the particles' covariance."""

    whitening: Whitening

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.whitening.restored(momentum[None])[0]

    def force(self, scores: Tensor) -> Tensor:
        return self.whitening.of_gradients(scores[None])[0]


def metropolis_draws(target: Any, start: Tensor) -> list[Chains]:
    """The later states of one Markov chain from each row of `start`, (n, d).

    There are none if the log-density is noisy, since then no proposal can be judged.
    """
    density = partial(_chains_at, target)
    chains = density(start)
    if not (density(start).log_p - chains.log_p).abs().median() <= _NOISE:
        return []

    metric = Whitened(whitening(Cloud(start[None])))
    generator = torch.Generator().manual_seed(0)
    step_size = start.new_tensor(_FIRST_STEP)
    draws = []
    for number in range(_ROUNDS):
        chains = _jump(density, chains, start, generator)
        chains, outcome = transition(density, chains, metric, step_size, _LEAPFROG_STEPS, generator)
        if number < _ROUNDS // 2:
            step_size = step_size * (2 * (outcome.acceptance.mean() - _ACCEPTANCE)).exp()
        else:
            draws.append(chains)
    return draws


def best_sample(flowed: Cloud, draws: list[Chains]) -> Tensor | None:
    """The draw whose moments are nearest to those of all `draws` together.

    It is None if the `flowed` particles, a batch of one, are as near as a typical draw.
    """
    pooled = Cloud(torch.cat([draw.points for draw in draws])[None])

    def error(cloud: Cloud) -> Tensor:
        shift = (cloud.mean() - pooled.mean()) / pooled.units()
        return (shift.square() + (cloud.units() / pooled.units()).log().square()).sum()

    errors = torch.stack([error(Cloud(draw.points[None])) for draw in draws])
    if error(flowed) <= errors.median():
        return None
    return draws[int(errors.argmin())].points


def _jump(
    density: Callable[[Tensor], Chains], chains: Chains, start: Tensor, generator: torch.Generator
) -> Chains:
    """Propose to move by the difference of two rows of `start`, which can lead to another mode."""
    n = len(start)
    pairs = torch.randint(n, (2, n), generator=generator, device="cpu").to(start.device)
    uniform = torch.rand(n, generator=generator, dtype=torch.float32, device="cpu").to(start)
    proposed = density(chains.points + start[pairs[0]] - start[pairs[1]])
    return proposed.where(uniform.log() < proposed.log_p - chains.log_p, chains)


def _chains_at(target: Any, points: Tensor) -> Chains:
    """A proposal at which the target is not defined has no density."""
    try:
        scores, log_p = scores_at(target, points[None], check=False)
    except (ValueError, torch.linalg.LinAlgError):  # such as a Distribution's check of its input
        return Chains(points, torch.full_like(points[:, 0], -math.inf), torch.zeros_like(points))
    assert log_p is not None
    finite = (log_p[0] + scores[0].sum(-1)).isfinite()
    return Chains(points, log_p[0].where(finite, -math.inf), scores[0].where(finite[:, None], 0))
