"""Evaluating a model wherever a sampler may stray, and what one evaluation reveals about it."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution

from flowlayers._base.autodiff import vjp
from flowlayers._flows.density.hamiltonian import Chains
from flowlayers._posterior.variables import Model

_ROUNDINGS = 64  # Two evaluations may differ by this many, since a device sums in any order.
_HARMLESS = 1e-3  # a difference in log-density that changes no acceptance
FAILING = (
    "A factorisation in the log-density keeps failing: pass start and the data in float64, or add "
    "more to the matrix's diagonal. If it fails beyond a bound, name that bound in constraints."
)


class Density:
    """A model's log-density and its gradient, with a count of the calls.

    A failed factorisation raises for all the rows, so halving finds the ones at fault. Those calls
    count against the `budget` too. One that fails beyond it is the last: later rows get −∞.
    """

    def __init__(self, model: Model, budget: int = sys.maxsize) -> None:
        self.model, self.budget = model, budget
        self.gradients, self.failures, self.exhausted = 0, 0, False
        self._last: Chains | None = None  # kept once a call has failed

    @property
    def failing(self) -> bool:
        """Whether failures ended the calls, or took most of them: each costs two more."""
        return self.exhausted or 4 * self.failures > self.gradients

    def __call__(self, points: Tensor) -> Chains:
        if self._last is None or self._last.points.shape != points.shape:
            log_p, scores = self._evaluated(points)
        else:  # A chain waits where it failed, and need not be found again.
            new = self._last.log_p.isfinite() | (points != self._last.points).any(1)
            log_p, scores = self._last.log_p.clone(), self._last.scores.clone()
            if new.any():
                found = self._evaluated(points[new])
                log_p[new], scores[new] = found[0].to(log_p), found[1]
        finite = (log_p + scores.sum(-1)).isfinite()
        chains = Chains(points, log_p.where(finite, -math.inf), scores.where(finite[:, None], 0))
        self._last = chains if self.failures else None
        return chains

    def _evaluated(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if not self.exhausted:
            self.gradients += 1
            try:
                log_p, pull = vjp(self.model.log_density, points)
                return log_p.detach(), pull(torch.ones_like(log_p)).detach()
            except torch.linalg.LinAlgError:
                self.failures += 1
                self.exhausted = self.gradients >= self.budget
        if self.exhausted or len(points) == 1:
            return torch.full_like(points[:, 0], -math.inf), torch.zeros_like(points)
        log_p, scores = zip(*map(self._evaluated, points.chunk(2)), strict=True)
        return torch.cat(log_p), torch.cat(scores)

    def started(self) -> Chains:
        """The model's start, less the particles at which the density is zero or NaN."""
        chains = self(self.model.start)
        lost = chains.log_p.isinf()
        chains = chains.replaced(lost)
        level = (chains.log_p == chains.log_p[0]).all()
        nowhere, no_gradient = torch.stack([lost.all(), ~level & ~chains.scores.any()]).tolist()
        if nowhere and self.failures:
            raise ValueError(f"No particle of start was found to have a density. {FAILING}")
        if nowhere:
            raise ValueError(
                "log_density or its gradient is NaN or infinite at every particle of start. Check "
                "the data for NaN, name any bounded variable in constraints, and start from "
                "plausible values."
            )
        if no_gradient:
            raise ValueError(
                "log_density passes no gradient to its input. Write it in differentiable torch "
                "operations, without detach, or pass fl.Score(its gradient)."
            )
        return chains

    def repeats(self, chains: Chains) -> bool:
        """Whether the log-density gives each particle the same value again, in another row."""
        again = self(chains.points.roll(1, 0)).log_p.roll(-1, 0)
        size = chains.log_p.abs().nan_to_num(posinf=0)
        slack = _HARMLESS + _ROUNDINGS * torch.finfo(torch.float32).eps * (size + size.mean())
        return self.exhausted or not ((again - chains.log_p).abs() > slack).float().mean() > 0.1


@contextmanager
def unvalidated() -> Iterator[None]:
    """Distributions do not check their arguments here.

    One diverging trajectory would raise for all the chains, and each check waits for the device.
    """
    pyro = sys.modules.get("pyro.distributions.util")
    switches = [
        (Distribution, "_validate_args"),
        *([(pyro, "_VALIDATION_ENABLED")] if pyro else []),
    ]
    before = [getattr(*switch) for switch in switches]
    for switch in switches:
        setattr(*switch, False)
    try:
        yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            setattr(*switch, value)
