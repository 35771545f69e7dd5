"""One Metropolis-adjusted Hamiltonian trajectory for every chain at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._posterior.density import Chains, Density
from flowlayers._posterior.metric import Metric

_DIVERGED = 1000.0  # a rise in energy from which no trajectory returns, as in Stan


class Outcome(NamedTuple):
    """What became of each chain's trajectory, (n,) each."""

    acceptance: Tensor  # its probability
    moved: Tensor
    diverged: Tensor  # the step was too long for the curvature that it met
    left: Tensor  # it ran into a region of zero or NaN density


def transition(
    density: Density,
    chains: Chains,
    metric: Metric,
    step_size: Tensor,
    steps: int,
    generator: torch.Generator,
) -> tuple[Chains, Outcome]:
    """Take `steps` leapfrog steps from fresh momenta, and accept or reject their end.

    Each chain draws its own step size, up to `step_size`. That breaks resonance, and gives a chain
    in a narrow place the occasional short step that gets it out. A trajectory that diverges or
    leaves the support stops there, and is rejected.
    """
    n, d = chains.points.shape
    draw = {"generator": generator, "dtype": torch.float32, "device": "cpu"}
    noise = torch.cat([torch.randn(n, d, **draw), torch.rand(n, 2, **draw)], 1)  # type: ignore[call-overload]
    momentum, share, uniform = noise.to(chains.points).split([d, 1, 1], 1)
    step = step_size * share.sqrt()
    kinetic = momentum.square().sum(1)

    here, force = chains, metric.force(chains.scores)
    for _ in range(steps):
        momentum = momentum.addcmul(force, step, value=0.5)
        here = density(here.points.addcmul(metric.velocity(momentum), step))
        force = metric.force(here.scores)
        momentum = momentum.addcmul(force, step, value=0.5)
        rise = (chains.log_p - here.log_p).add(momentum.square().sum(1) - kinetic, alpha=0.5)
        sound = rise < _DIVERGED
        step = step * sound[:, None]

    # A trajectory that overflows has gathered speed on the way; one that meets a wall has not.
    left = here.log_p.isinf() & (momentum.square().sum(1) - kinetic < _DIVERGED)
    acceptance = (-rise.where(sound, math.inf)).clamp_max(0).exp().to(uniform)
    moved = uniform[:, 0] < acceptance
    return here.where(moved, chains), Outcome(acceptance, moved, ~sound & ~left, left)
