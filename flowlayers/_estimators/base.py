"""What all estimators share: checking, labels, units and diagnostics around one `field`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.checks import one_of
from flowlayers._base.devices import TRACEABLE, exact, on_host, result_dtype
from flowlayers._base.divergences import Divergence, algebra_of
from flowlayers._base.notices import once
from flowlayers._base.samples import NotFinite, Samples, as_samples
from flowlayers._base.state import VersionedModule
from flowlayers._base.syncs import all_finite, checksum, read_scalars, tainted
from flowlayers._estimators.bandwidth import check_length
from flowlayers._estimators.cross_validation import CrossValidation, cross_validation_of
from flowlayers._estimators.fitting import (
    estimate_field,
    field_flags,
    problem_of,
    warn_of_field,
)
from flowlayers._estimators.local_problem import Field, LocalProblem, Request
from flowlayers._ops.backends.choice import BACKENDS

__all__ = ["Estimate", "Estimator", "Field", "Request", "Rule", "require_finite_result"]

Rule = Callable[[Samples, Samples | None, float], float | Tensor]


class Estimate(NamedTuple):
    """A field and its diagnostics. Batched input adds a leading dimension to each."""

    velocity: Tensor
    """(n, d): ∇h(p/q) at each point."""
    log_ratio: Tensor | None
    """(n,): log p/q, which "cv" calibrates on held-out rows. For a density, up to its
    normaliser; None for an `fl.Score`."""
    bandwidth: Tensor
    """(): the kernel's standard deviation; with "cv", its geometric mean over the columns."""
    effective_size: Tensor
    """(n,): how many rows each fit rests on, 1/Σa², as a harmonic mean over the two sides."""
    converged: Tensor
    """(n,): whether the solver reached its tolerance."""


class Estimator(VersionedModule, ABC):
    """A module that estimates the velocity which moves particles towards a target."""

    takes_scores: ClassVar[bool]
    divergence: str | Divergence = "backward_kl"
    subset: int | None = None

    def __init__(self, bandwidth: Any, backend: str) -> None:
        super().__init__()
        selects = isinstance(bandwidth, CrossValidation) and not self.takes_scores
        if isinstance(bandwidth, str):
            rules = ("auto", "median") if self.takes_scores else ("auto", "cv", "median")
            one_of("bandwidth", bandwidth, rules, also="a positive number or a rule")
        elif not (callable(bandwidth) or selects):
            bandwidth = check_length("bandwidth", bandwidth)
        self.bandwidth = bandwidth
        self.backend = one_of("backend", backend, BACKENDS)
        algebra_of(self.divergence)  # builds its tables now, outside any trace

    @abstractmethod
    def field(self, problem: LocalProblem) -> Field:
        """The field at the problem's queries, in coordinates where the bandwidth is 1."""

    def forward(
        self, particles: Tensor | Samples, target: Any, at: Tensor | Samples | None = None
    ) -> Tensor:
        """The velocity at the particles, or at the points `at`, in their shape and dtype."""
        return self._run(particles, target, at, calibrate=False, progress=False).velocity

    def estimate(
        self,
        particles: Tensor | Samples,
        target: Any,
        at: Tensor | Samples | None = None,
        *,
        progress: bool = False,
    ) -> Estimate:
        """The velocity with its diagnostics. `progress` shows a bar."""
        return self._run(particles, target, at, calibrate=True, progress=progress)

    def _run(self, particles: Any, target: Any, at: Any, **options: bool) -> Estimate:
        traceable = TRACEABLE and isinstance(self.bandwidth, (float, Tensor))
        run = _estimate if traceable else _estimate_eagerly
        return run(self, particles, target, at, **options)

    def extra_repr(self) -> str:
        learned = isinstance(self.bandwidth, nn.Parameter)
        return f"bandwidth={'learned' if learned else repr(self.bandwidth)}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        algebra_of(self.divergence)


def _estimate(
    estimator: Estimator, particles: Any, target: Any, at: Any, *, calibrate: bool, progress: bool
) -> Estimate:
    given = as_samples("particles", particles).points
    queries = given if at is None else as_samples("at", at).points
    with once(estimator._warned), exact(given.device):  # noqa: SLF001
        # A user's rule must see checked rows, and on a CPU "cv" branches on their values.
        # Otherwise they are checked with the result.
        validates = cross_validation_of(estimator) is not None
        check = callable(estimator.bandwidth) or (validates and on_host(given))
        problem, log_p = problem_of(estimator, particles, target, at, check=check)
        field, bandwidth = estimate_field(
            estimator, problem, calibrate=calibrate, progress=progress
        )
        sources = problem.tensors()
        velocity = tainted(field.velocity, *sources).to(result_dtype(given))

        scalars = field_flags(estimator, field)
        scalars["total"] = checksum(velocity, *sources, log_p if at is None else None)
        if estimator.takes_scores:
            scalars["flat"] = ~problem.target.points.any()
        seen = read_scalars(**scalars)
        if not math.isfinite(seen["total"]) or seen.get("flat"):
            problem_of(estimator, particles, target, at)  # raises if the input is the cause
            require_finite_result(velocity)
        warn_of_field(estimator, seen)
    log_ratio: Tensor | None = tainted(field.log_ratio, *sources)
    if estimator.takes_scores:
        log_ratio = None if log_p is None else tainted(field.log_ratio + log_p, *sources)
    converged = field.converged
    if converged is None:
        converged = torch.ones_like(field.effective_size, dtype=torch.bool)
    parts: list[Any] = [velocity, log_ratio, bandwidth, field.effective_size, converged]
    unbatched = given.ndim == queries.ndim == 2
    return Estimate(*[t.squeeze(0) if unbatched and t is not None else t for t in parts])


_estimate_eagerly = torch.compiler.disable(_estimate)


def require_finite_result(values: Tensor) -> Tensor:
    """Finite inputs can still overflow; say so instead of passing it on. One host sync."""
    if not all_finite(values):
        raise NotFinite(
            "The field is not finite: the data, the bandwidth or the step size is too extreme for "
            "its dtype. Rescale the data, or use a wider dtype or bandwidth."
        )
    return values
