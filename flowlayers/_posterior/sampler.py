"""Running the chains, and tuning their steps from the ensemble as they go."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._flows.density.hamiltonian import Chains, Outcome, transition
from flowlayers._posterior.density import Density
from flowlayers._posterior.metric import fitted_metric

SHORTEST_RUN = 24  # trajectories; fewer cannot show that a chain has forgotten its start
_ACCEPTANCE = 0.8  # what the step size is tuned to
_CAUTION = 0.5  # shortens the steps after a run with divergences, however well they accept
_DURATION = 2.3  # of the longest trajectory, in deviations; the average one is a quarter period
_MOST_STEPS = 64  # in a trajectory
_EARLY_STEPS = 8  # in warm-up's first window, which each later one may exceed by a fifth
_KEPT_NUMBERS = 2**22  # A long run is thinned to about this many, but never below SHORTEST_RUN.
_WINDOW = 4  # trajectories between two fits of the metric
_SETTLED = 0.4  # A window that moves or widens the ensemble by less, in deviations, ends warm-up.
_FAR = 4.0  # deviations. Warm-up strands chains in a funnel's neck, which they are slow to leave.
_NEGLIGIBLE = 10.0  # a gap in log mass; the estimate's own error adds half a unit a column


class Run(NamedTuple):
    """A stretch of trajectories."""

    draws: Chains  # (kept, n, ...)
    outcome: Outcome  # for each chain, the mean over the trajectories
    apart: int  # trajectories from one kept draw to the next

    @property
    def length(self) -> int:
        """The number of trajectories."""
        return len(self.draws.log_p) * self.apart


class Sampler:
    """An ensemble of chains that share one metric, step size and number of steps."""

    def __init__(
        self,
        density: Density,
        chains: Chains,
        generator: torch.Generator,
        tick: Callable[[], Any],
    ) -> None:
        self.density, self.chains, self.generator, self.tick = density, chains, generator, tick
        self.metric = fitted_metric(chains)
        self.step_size = chains.points.new_full((), chains.points.shape[1] ** -0.25)
        self.ceiling = torch.full_like(self.step_size, 2)  # where leapfrog turns unstable
        self.stretch = 1.0  # of the trajectories: walls shorten them, slow mixing lengthens them
        self.steps = 3
        self.trailheads = density.model.start  # or where a chain was given up: a mode may be near

    def warm_up(self) -> None:
        """Tune until the ensemble stops changing, or a third of the budget is spent."""
        n, d = self.chains.points.shape
        most = float(_EARLY_STEPS)
        while self.density.gradients < self.density.budget / 3:
            self.steps, most = min(self.steps, int(most)), most * 1.2
            before = self.chains
            run = self._run(min(max(_WINDOW, math.ceil(4 * d / n)), 4 * _WINDOW), tune=True)
            lost = self._lost(run)
            self._replace(lost)
            self.metric = fitted_metric(Chains(*(part[1:] for part in run.draws)))
            unsettled = _change(before, self.chains) > _SETTLED + 5 / math.sqrt(n)
            unsettled |= (_shortfall(run.outcome) > 0.15) | (lost.float().mean() > 0.02)
            if not self._pace(run, unsettled):
                return

    def retune(self, run: Run, longer: bool, finer: bool) -> None:
        """Fit the metric and the steps to the draws of a whole `run`."""
        lost = self._lost(run)
        if run.length <= 2 * SHORTEST_RUN:  # After that, a far chain is evidence of a slow tail.
            lost |= _lagging(run.draws.points)
        self._replace(lost)
        self.metric = fitted_metric(Chains(*(part[:: len(part) // 16 + 1] for part in run.draws)))
        self.stretch *= 1.5 if longer and not finer else 1
        if finer:
            self.step_size = self.ceiling = _CAUTION * self.step_size
        self._pace(self._run(_WINDOW, tune=True))

    def sample(self, length: int, earlier: Run | None = None) -> Run:
        """About `length` trajectories with fixed settings, joined to an `earlier` run if given."""
        room = max(_KEPT_NUMBERS // self.chains.points.numel(), SHORTEST_RUN)
        if earlier is None:
            apart = math.ceil(length / room)
            return self._run(math.ceil(length / apart), apart)
        thinning = math.ceil((earlier.length + length) / earlier.apart / (2 * room))
        apart = earlier.apart * thinning
        later = self._run(math.ceil(length / apart), apart)
        parts = zip(earlier.draws, later.draws, strict=True)
        draws = Chains(*(torch.cat([old[thinning - 1 :: thinning], new]) for old, new in parts))
        share = later.length / (earlier.length + later.length)
        outcome = torch.stack(earlier.outcome).lerp(torch.stack(later.outcome), share)
        return Run(draws, Outcome(*outcome), apart)

    def affordable(self) -> int:
        """How many more trajectories the budget pays for."""
        return (self.density.budget - self.density.gradients) // self.steps

    def _run(self, kept: int, apart: int = 1, tune: bool = False) -> Run:
        """Keep `kept` draws of each chain, `apart` trajectories apart. Nothing is read back."""
        draws, totals = [], self.step_size.new_zeros(())
        for index in range(1, kept * apart + 1):
            self.chains, outcome = transition(
                self.density, self.chains, self.metric, self.step_size, self.steps, self.generator
            )
            totals = totals + torch.stack(outcome)
            if tune:
                change = (-1.5 * _shortfall(outcome)).exp()
                self.step_size = (self.step_size * change).clamp_min(1e-10).minimum(self.ceiling)
            if index % apart == 0:
                draws.append(self.chains)
            self.tick()
        stacked = Chains(*map(torch.stack, zip(*draws, strict=True)))
        return Run(stacked, Outcome(*totals / (kept * apart)), apart)

    def _pace(self, run: Run, flag: Tensor | None = None) -> bool:
        """Set the number of steps, and read `flag` with the same wait for the device."""
        parts = [self.step_size, self.metric.reach, run.outcome.left.mean()]
        parts += [] if flag is None else [flag]
        step_size, reach, left, *flags = torch.stack(parts).tolist()
        if left > 0.4:
            self.stretch *= 1.2 - left
        elif left < 0.2 and self.stretch < 1:
            self.stretch = min(1.5 * self.stretch, 1)
        duration = _DURATION * max(reach, 1) * self.stretch
        room = max((self.density.budget - self.density.gradients) // SHORTEST_RUN, 1)
        self.steps = min(math.ceil(duration / step_size), _MOST_STEPS, room)
        self.step_size = self.step_size.clamp_max(duration / self.steps)
        return any(flags)

    def _replace(self, lost: Tensor) -> None:
        self.trailheads = self.chains.points.where(lost[:, None], self.trailheads)
        self.chains = self.chains.replaced(lost)

    def _lost(self, run: Run) -> Tensor:
        """Chains that are stranded where there is next to no mass.

        A wide mode has a low density and a narrow one stops its chains, yet both must stay and be
        seen. So a chain is judged by its density times the volume that its scores imply.
        """
        _, log_p, scores = (part[len(part) // 4 :] for part in run.draws)
        n, d = scores.shape[1:]
        stiffness = self.metric.force(scores).square().mean(0).clamp_min(1e-6)
        mass = log_p.mean(0) - stiffness.log().sum(1) / 2
        never_moved = run.outcome.moved == 0
        gap = torch.where(never_moved, _NEGLIGIBLE / 2, _NEGLIGIBLE) + d / 2
        return mass < mass.sort().values[n // 2] - gap


def _lagging(points: Tensor) -> Tensor:
    """The few chains, if they are few, that spent a whole run far outside the others' range."""
    n, levels = points.shape[1], points[-1].sort(0).values
    middle, deviation = levels[n // 2], (levels[-1 - n // 6] - levels[n // 6]) / 2
    far = ((points.mean(0) - middle).abs() > _FAR * deviation).any(1)
    return far & (far.float().mean() < 1 / 6)


def _shortfall(outcome: Outcome) -> Tensor:
    """How far acceptance falls short of its aim. Shorter steps would not avoid a wall."""
    inside = (1 - outcome.left.float()).sum().clamp_min(1e-3)
    return _ACCEPTANCE - outcome.acceptance.sum() / inside


def _change(before: Chains, after: Chains) -> Tensor:
    """The greatest move of a mean, in deviations, or of a deviation's logarithm."""
    old, new = (torch.cat([c.points, c.log_p[:, None].to(c.points)], 1) for c in (before, after))
    (old_spread, old_mean), (spread, mean) = torch.std_mean(old, 0), torch.std_mean(new, 0)
    changes = torch.cat([(mean - old_mean) / spread, (spread / old_spread).log()])
    return changes.nan_to_num(0).abs().max()
