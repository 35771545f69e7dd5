"""What the chains' draws say about their own accuracy."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._flows.density.hamiltonian import Chains
from flowlayers._posterior.density import FAILING
from flowlayers._posterior.sampler import Run
from flowlayers._posterior.selection import representative
from flowlayers._posterior.variables import Model, joined

R_HAT = 1.1  # Below it, each chain has made about five independent draws, and forgotten its start.
STANDARD_ERROR = 0.04  # of a mean in deviations, and of a deviation relative to itself
TOLERANCE = 0.2  # for the samples' distance from all the draws, plus three of those errors
DIVERGENT = 0.01  # the share of trajectories
DRIFT = 0.1, 4.0  # between a run's halves: in deviations, and in standard errors
STUCK = 0.005  # the share of chains
COARSE = 0.5  # a rounding of the log-density, or of a variable in deviations, that bends the result
SATURATED = 0.01  # the share of draws so near the edge of their support that rounding moves them
RUNAWAY = 1e3  # times the start's spread; faulty chains so far apart have found no end


@dataclass(frozen=True)
class Diagnostics:
    """The evidence behind `Posterior.reliable`. What could not be measured is NaN.

    Attributes:
        problems: for each fault found, its short name, and a sentence with the way out. The main
            cause comes first.
        gradients: calls of the log-density, each for all the chains. One that raises in a
            factorisation is repeated on parts of them, and those calls count too.
        r_hat: the worst Gelman-Rubin statistic of any coordinate, its square or the log-density.
        standard_error: the worst of any mean, in deviations, or of any deviation, relative to it.
        acceptance: the mean probability of accepting a trajectory.
        divergent: the share of trajectories whose energy blew up.
        stuck: the share of chains that never moved.
    """

    problems: dict[str, str] = field(default_factory=dict)
    gradients: int = 0
    r_hat: float = math.nan
    standard_error: float = math.nan
    acceptance: float = math.nan
    divergent: float = math.nan
    stuck: float = math.nan


class Findings(NamedTuple):
    """Measurements of one run, on the host."""

    r_hat: float
    standard_error: float
    least_precise: float  # the column with that error
    misfit: float  # between the moments of the samples and those of all the draws
    drift: float
    acceptance: float
    divergent: float
    stuck: float
    rounding: float
    saturated: float
    widening: float  # the draws' spread over the start's, in the coordinate where it is greatest

    def faults(self) -> list[str]:
        """The names of the checks that fail, as any with NaN does."""
        passes = {
            "rounding": self.rounding <= COARSE and self.saturated <= SATURATED,
            "divergent": self.divergent <= DIVERGENT,
            "stuck": self.stuck <= STUCK,
            "drifting": self.drift <= DRIFT[0],
            "unmixed": self.r_hat <= R_HAT,
            "imprecise": self.standard_error <= STANDARD_ERROR,
        }
        faults = [name for name, passed in passes.items() if not passed]
        return faults or ["few"] * (not self.misfit + 3 * self.standard_error <= TOLERANCE)

    def causes(self) -> list[str]:
        """The faults, led by the one that brings about the others."""
        faults = self.faults()
        # Chains that merely disagree may sit in distant modes, so that takes more evidence. With no
        # fault at all, rounding may be what has stopped them.
        limit = RUNAWAY**2 if set(faults) <= {"unmixed", "imprecise", "few"} else RUNAWAY
        if not self.widening <= limit:
            return ["runaway", *(fault for fault in faults if fault != "drifting")]
        if faults == ["unmixed", "imprecise"] and self.standard_error > TOLERANCE:
            return faults[::-1]  # Chains mix slowly in tails that are too heavy for moments.
        return faults

    def growth(self) -> float:
        """How many times as long the run must be: 1 if no more helps, ∞ if it must be redone."""
        faults = set(self.faults())
        if faults <= {"few"}:
            return 2 if faults and self.misfit < TOLERANCE else 1
        if not faults <= {"unmixed", "imprecise"}:
            return 1 if faults == {"rounding"} else math.inf
        mixing = (self.r_hat**2 - 1) / (R_HAT**2 - 1)
        return max(mixing, min(self.standard_error / STANDARD_ERROR, 2) ** 2)


def examined(model: Model, run: Run, slowest: Tensor) -> tuple[Chains, Findings]:
    """A draw of each chain, and measurements of the whole run, with one read of the device."""
    points, log_p, _ = run.draws
    rows = points.flatten(0, 1)
    values = model.constrained(rows)
    own = _standardised(joined(values).unflatten(0, log_p.shape))
    chosen = representative(own), torch.arange(log_p.shape[1], device=log_p.device)
    free = _standardised(torch.cat([points, (points @ slowest)[..., None]], -1))
    shift = _moments(own).mean(0).std(0) / math.sqrt(log_p.shape[1])
    error, column = shift.unflatten(0, (2, -1)).amax(0).nan_to_num(math.inf).max(0)

    tracked = _moments(free)
    r_hat = torch.stack([_r_hat(tracked), _r_hat(_standardised(log_p[..., None]))]).max()
    spread, mean = torch.std_mean(rows, 0)
    coarse = torch.finfo(rows.dtype).eps * (mean.abs() / spread).max()
    steps = (log_p[-1] - log_p[-1].nextafter(log_p.new_zeros(()))).abs().mean()
    last = {name: value[-len(points[-1]) :] for name, value in values.items()}
    returned = (model.unconstrained(last) - points[-1]).abs() <= spread.clamp_max(1) / 10
    findings = [
        r_hat,
        error.maximum(_unseen_tail(own.index_select(-1, column[None]).flatten())),
        column,
        _misfit(own[chosen], own),
        _drift(tracked),
        run.outcome.acceptance.mean(),
        run.outcome.diverged.mean(),
        (run.outcome.moved == 0).float().mean(),
        steps.maximum(coarse),
        (~returned).float().mean(0).max(),
        (spread / model.start.std(0).clamp_min(1)).max(),
    ]
    samples = Chains(*(part[chosen] for part in run.draws))
    return samples, Findings(*torch.stack([part.float() for part in findings]).tolist())


def _misfit(samples: Tensor, draws: Tensor) -> Tensor:
    """The worst gap between the moments of `samples` and those of the standardised `draws`."""
    spread, mean = torch.std_mean(samples, 0)
    return torch.cat([mean, spread - draws.std((0, 1))]).abs().max()


def _unseen_tail(z: Tensor) -> Tensor:
    """A standard error for the part of a deviation that lies beyond the largest of the draws `z`.

    The draws' own scatter cannot show it. Under a Pareto tail of index 1/ξ, it is about N^(2ξ − 1)
    of the variance. ξ is Hill's estimate.
    """
    largest = z.abs().topk(min(3 * math.isqrt(len(z)), len(z) // 10)).values
    shape = (largest / largest[-1]).log().mean().nan_to_num(0)
    return (len(z) ** (2 * shape - 1)).clamp_max(1) / 4


def _standardised(draws: Tensor) -> Tensor:
    """A constant column, such as a corner of a Cholesky factor, becomes zero."""
    spread, mean = torch.std_mean(widened(draws), (0, 1))
    return ((draws - mean) / spread.where(spread != 0, 1)).float()


def _moments(z: Tensor) -> Tensor:
    """Columns whose means change as the means of `z` do, and as its deviations do."""
    return torch.cat([z, z.square() / 2], -1)


def _r_hat(draws: Tensor) -> Tensor:
    within, means = torch.var_mean(draws, 0, correction=0)
    within, between = within.mean(0), means.var(0)
    return (1 + (between / within).where(between != 0, 0)).sqrt().max()


def _drift(draws: Tensor) -> Tensor:
    """The largest change from the run's first half to its second that chance does not explain."""
    early, late = (half.mean(0) for half in draws.chunk(2))
    spread, change = torch.std_mean(late - early, 0)
    return change.abs().where(change.abs() > DRIFT[1] * spread / math.sqrt(len(late)), 0).max()


_PROBLEMS = {
    "score": (
        "An fl.Score has no log-density to accept or reject steps by, so the samples are the "
        "flow's alone, with its bias. Pass the log-density instead."
    ),
    "noisy": (
        "The log-density gives one particle different values in two calls, as a mini-batch does, "
        "so steps cannot be adjusted and the flow's bias remains. Use all the data, switch off "
        "dropout, and keep the rows of different particles apart."
    ),
    "failing": FAILING + " Finding the particles at fault used up much of max_gradients.",
    "runaway": (
        "The chains spread out without end, so the posterior seems to be improper. Give every "
        "variable a proper prior, and check the log-density's sign. If it really is this wide, "
        "rescale its variables."
    ),
    "rounding": (
        "Rounding hides the posterior's shape: the log-density is too large, a variable is too "
        "narrow for its size, or draws crowd the edge of their support. Pass start and the data in "
        "float64, or centre the data."
    ),
    "divergent": (
        "{divergent:.1%} of the trajectories diverged, so the posterior has a narrow part that the "
        "chains miss. In a hierarchical model, use the non-centred form: mean + scale * noise."
    ),
    "stuck": (
        "{stuck:.1%} of the chains never moved. The posterior is far narrower in some places than "
        "in others, or its gradient is wrong. Reparametrise it, and name any bounds in constraints."
    ),
    "drifting": (
        "The moments were still drifting, by {drift:.2f} deviations. Check that every variable has "
        "a proper prior, and start nearer to the posterior or raise max_gradients."
    ),
    "unmixed": (
        "The chains disagree (R-hat {r_hat:.2f}). With separate modes, the share of samples in "
        "each reflects the start, not its mass: break the symmetry, or sample each mode alone. "
        "With a funnel, use the non-centred form. Otherwise raise max_gradients."
    ),
    "imprecise": (
        "The mean or deviation of {name} is uncertain by {standard_error:.0%} of a deviation. Its "
        "tails may be too heavy for moments, so use quantiles. Otherwise use more particles, or "
        "raise max_gradients."
    ),
    "few": "So few particles cannot show the moments that their chains found. Use more particles.",
    "mode": (
        "The density has another peak, at {place}, that may hold much of its mass, and no chain "
        "visits it. Sample each mode from a start of its own, or rule one out by a prior or a "
        "constraint."
    ),
}
_REPORTED_AS = {"failing": "rounding", "runaway": "drifting"}


def described(faults: list[str], **figures: Any) -> dict[str, str]:
    """Each fault's cause and the way out."""
    return {_REPORTED_AS.get(fault, fault): _PROBLEMS[fault].format(**figures) for fault in faults}
