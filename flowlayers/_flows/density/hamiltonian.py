"""One Metropolis-adjusted Hamiltonian trajectory for every chain at once."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

_DIVERGED = 1000.0  # a rise in energy from which no trajectory returns, as in Stan


class Chains(NamedTuple):
    """Where every chain is. Draws kept over time have one more axis in front."""

    points: Tensor  # (n, d), unconstrained
    log_p: Tensor  # (n,): −∞ where the density or its gradient is not finite
    scores: Tensor  # (n, d): zero there

    def where(self, keep: Tensor, other: "Chains") -> "Chains":
        """These chains where `keep`, (n,), holds, and `other` elsewhere."""
        return Chains(
            self.points.where(keep[:, None], other.points),
            self.log_p.where(keep, other.log_p),
            self.scores.where(keep[:, None], other.scores),
        )

    def replaced(self, lost: Tensor) -> "Chains":
        """The chains where `lost` holds, as copies of the others in turn."""
        order = lost.int().argsort(stable=True)
        donors = order[lost.cumsum(0) % (~lost).sum().clamp_min(1)]
        return Chains(*(part[donors] for part in self)).where(lost, self)


class Metric(Protocol):
    """The whitened coordinates in which momenta are drawn."""

    def velocity(self, momentum: Tensor) -> Tensor:
        """A whitened direction, (n, d), in the points' coordinates."""

    def force(self, scores: Tensor) -> Tensor:
        """Scores, (n, d), in whitened coordinates."""


class Outcome(NamedTuple):
    """What became of each chain's trajectory, (n,) each."""

    acceptance: Tensor  # its probability
    moved: Tensor
    diverged: Tensor  # the step was too long for the curvature that it met
    left: Tensor  # it ran into a region of zero or NaN density


def transition(
    density: Callable[[Tensor], Chains],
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

    here = chains
    force = metric.force(chains.scores)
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
