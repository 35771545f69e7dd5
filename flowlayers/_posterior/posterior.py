"""The stages of `posterior`, in order."""

import math
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from flowlayers._base.checks import count
from flowlayers._base.densities import Score
from flowlayers._base.devices import exact
from flowlayers._base.notices import warn
from flowlayers._base.samples import NotFinite
from flowlayers._flows.density.hamiltonian import Chains
from flowlayers._flows.flow import flow
from flowlayers._posterior.density import Density, unvalidated
from flowlayers._posterior.diagnostics import (
    DIVERGENT,
    R_HAT,
    Diagnostics,
    Findings,
    described,
    examined,
)
from flowlayers._posterior.modes import another_mode
from flowlayers._posterior.pyro_model import PyroModel, is_pyro_model
from flowlayers._posterior.result import Posterior, labels_of
from flowlayers._posterior.sampler import SHORTEST_RUN, Run, Sampler
from flowlayers._posterior.variables import Model, Variables, joined

_FLOW_STEPS = 20  # The adjusted steps finish the job more cheaply than more of these would.
_WHOLE_FLOW = 1000  # steps, the most that a flow takes at its own pace
_PATIENCE = 4.0  # A run that would have to grow more than this is cheaper to tune and start again.


@torch.compiler.disable
@torch.no_grad()
def posterior(
    log_density: Any,
    start: Tensor | Mapping[str, Tensor] | int,
    constraints: Any = None,
    *,
    max_gradients: int = 20_000,
    seed: int | None = None,
    progress: bool = False,
) -> Posterior:
    """Sample a posterior, and say whether the samples can be trusted.

    A short flow brings the particles near. Each then becomes a chain of Metropolis-adjusted
    Hamiltonian steps, which remove the flow's bias. The chains run until they pass every check or
    spend their budget; then a warning names the cause and the way out. No gradient passes.

    Args:
        log_density: unnormalised, from the variables of all the particles, in the form of `start`,
            to (n,). Leave out the constraints' Jacobian. It may also be a torch Distribution, or a
            Pyro model that takes no arguments. A mini-batch estimate or an `fl.Score` gets the
            flow alone, and is never called reliable.
        start: (n, d), or a dict of (n, ...) tensors, inside their constraints. It sets the device
            and dtype. For a Pyro model it may be just n.
        constraints: one of `torch.distributions.constraints`, or a dict of them by variable.
        max_gradients: about the most calls of `log_density` to spend, failed ones included.
        seed: of a private generator. By default it is derived from `start`.
        progress: show a progress bar.

    Example:
        >>> from torch.distributions import constraints
        >>> start = {"rate": torch.linspace(0.1, 5, 300)}
        >>> result = posterior(lambda v: 8 * v["rate"].log() - 3 * v["rate"], start,
        ...                    {"rate": constraints.positive})
        >>> result.reliable, round(float(result.samples["rate"].mean()))
        (True, 3)
    """
    max_gradients = count("max_gradients", max_gradients)
    seed = None if seed is None else count("seed", seed, least=0)
    model = _model_of(log_density, start, constraints, seed or 0)
    generator = torch.Generator().manual_seed(_seed_of(model.start) if seed is None else seed)
    density = Density(model, max_gradients)
    with exact(model.start.device):
        chains = density.started()
        if isinstance(log_density, Score):
            points, diagnostics = _unadjusted(density, chains, "score", progress)
        elif not density.repeats(chains):
            points, diagnostics = _unadjusted(density, chains, "noisy", progress)
        else:
            chains = _flowed(density, chains, _FLOW_STEPS)
            points, diagnostics = _adjusted(density, chains, generator, progress)
        result = Posterior(model.presented(model.constrained(points)), diagnostics)
    if not result.reliable:
        causes = " ".join(diagnostics.problems.values())
        warn("posterior", f"The posterior's samples are not reliable. {causes}")
    return result


def _model_of(target: Any, start: Any, constraints: Any, seed: int) -> Model:
    if not (callable(target) or isinstance(target, Distribution)):
        raise TypeError(
            "log_density must be a function, a torch Distribution or a Pyro model; got "
            f"{type(target).__name__}. To move particles onto a sample, use fl.flow."
        )
    if is_pyro_model(target, start):
        return PyroModel(target, start, constraints, seed)
    return Variables(target, start, constraints)


def _seed_of(start: Tensor) -> int:
    """With one fixed seed, chains from different starts would merge, and seem to agree."""
    return zlib.crc32(repr(start.flatten()[:256].tolist()).encode())


def _flowed(density: Density, chains: Chains, steps: int | None, progress: bool = False) -> Chains:
    """The chains after a flow. One that it takes out of the support goes back to its start."""
    with unvalidated(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The flow need not arrive; the verdict comes later.
        try:
            score = Score(lambda rows: density(rows).scores)
            moved = density(flow(chains.points, score, steps=steps, progress=progress))
        except (NotFinite, torch.linalg.LinAlgError):
            return chains
    return moved.where(moved.log_p.isfinite(), chains)


def _unadjusted(
    density: Density, chains: Chains, fault: str, progress: bool
) -> tuple[Tensor, Diagnostics]:
    """The whole flow, for a target that gives nothing to accept or reject steps by."""
    steps = None if density.budget >= _WHOLE_FLOW else density.budget
    points = _flowed(density, chains, steps, progress).points
    faults = ["failing", fault] if density.exhausted else [fault]
    return points, Diagnostics(described(faults), density.gradients)


def _adjusted(
    density: Density, chains: Chains, generator: torch.Generator, progress: bool
) -> tuple[Tensor, Diagnostics]:
    """One draw of each chain, and the verdict on them."""
    model = density.model
    bar = tqdm(desc="posterior", unit=" gradients", disable=not progress)
    with bar, unvalidated():
        sampler = Sampler(density, chains, generator, lambda: bar.update(density.gradients - bar.n))
        sampler.warm_up()
        run, samples, findings = _sampled(sampler)
        faults, place = findings.causes(), ""
        if faults and density.failing:  # The other faults then only say that the run was short.
            faults = ["failing"]
        if not faults and (peak := another_mode(sampler, run.draws)) is not None:
            faults, place = ["mode"], _place_of(model, peak, samples.points)
    if not density.repeats(samples):
        faults = ["noisy"]
    name = labels_of(model.constrained(samples.points[:1]))[int(findings.least_precise)][1]
    return samples.points, Diagnostics(
        described(faults, name=name, place=place, **findings._asdict()),
        density.gradients,
        findings.r_hat,
        findings.standard_error,
        findings.acceptance,
        findings.divergent,
        findings.stuck,
    )


def _place_of(model: Model, peak: Tensor, samples: Tensor) -> str:
    """The value at `peak` of the coordinate in which it lies furthest from the samples."""
    values = model.constrained(torch.cat([peak, samples]))
    there, rows = joined(values).tensor_split([1])
    column = int(((there - rows.mean(0)) / rows.std(0)).nan_to_num(0).abs().argmax())
    return f"{labels_of(values)[column][1]} = {float(there[0, column]):.3g}"


def _sampled(sampler: Sampler) -> tuple[Run, Chains, Findings]:
    """Go on until every check passes. A run that is only short goes on; a faulty one is redone."""
    density, run = sampler.density, sampler.sample(SHORTEST_RUN)
    while True:
        samples, findings = examined(density.model, run, sampler.metric.slowest)
        growth, affordable = findings.growth(), sampler.affordable()
        if growth == 1 or affordable < (run.length // 4 if growth <= _PATIENCE else run.length):
            return run, samples, findings
        if growth <= _PATIENCE:
            more = math.ceil(run.length * min(max(1.2 * growth - 1, 0.25), 1.5))
            run = sampler.sample(min(more, affordable), run)
        else:
            sampler.retune(run, findings.r_hat > R_HAT, findings.divergent > DIVERGENT / 2)
            run = sampler.sample(max(min(2 * run.length, sampler.affordable()), SHORTEST_RUN))
