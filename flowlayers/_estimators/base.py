"""What all estimators share: checking, labels, units and diagnostics around one `_fit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.checks import one_of
from flowlayers._base.deferred import raising, unless_finite
from flowlayers._base.devices import exact, readable, result_dtype
from flowlayers._base.groups import Group, merge, split, typical
from flowlayers._base.notices import warn
from flowlayers._base.samples import Cloud, NotFinite, Problem, Samples, as_samples
from flowlayers._base.state import VersionedModule
from flowlayers._estimators.bandwidth import check_length, per_batch
from flowlayers._ops.attention import BACKENDS
from flowlayers._ops.local import in_bandwidths


class Estimate(NamedTuple):
    """A field and its diagnostics. Batched input adds a leading dimension to each."""

    velocity: Tensor
    """(n, d): ∇h(p/q) at each point."""
    log_ratio: Tensor | None
    """(n,): log p/q. For a density, up to its normaliser; None for an `fl.Score`."""
    bandwidth: Tensor
    """(): the kernel's standard deviation."""
    effective_size: Tensor
    """(n,): how many rows each fit rests on, 1/Σa², as a harmonic mean over the two sides."""
    converged: Tensor
    """(n,): whether the solver reached its tolerance."""


class Request(NamedTuple):
    """How a fit is to be made."""

    step: Tensor | None = None  # (batch, 1, 1): damp the field for a proximal step this long
    tolerance: float | None = None  # of a solver; None is near exact
    linearised: bool = False  # take only the first Newton step, which a damped fit makes do with
    skip_particle: Tensor | None = None  # (batch, k): a row that each query leaves out, or -1
    skip_target: Tensor | None = None

    def sides(self, group: Group) -> list[tuple[Cloud, Tensor | None]]:
        """The target, then the particles, each with the rows to leave out."""
        return [(group.target, self.skip_target), (group.particles, self.skip_particle)]


class Field(NamedTuple):
    """A fit at k queries."""

    velocity: Tensor  # (batch, k, d)
    log_ratio: Tensor  # (batch, k)
    effective_size: Tensor  # (batch, k)
    converged: Tensor | None = None  # (batch, k); None for a closed form


class Estimator(VersionedModule):
    """A module that estimates the velocity which moves particles towards a target."""

    _rules: tuple[str, ...]
    _uses_scores = False

    def __init__(self, bandwidth: Any, backend: str) -> None:
        super().__init__()
        if isinstance(bandwidth, str):
            one_of("bandwidth", bandwidth, self._rules, also="a positive number or a rule")
        elif not self._is_rule(bandwidth):
            bandwidth = check_length("bandwidth", bandwidth)
        self.bandwidth = bandwidth
        self.backend = one_of("backend", backend, BACKENDS)

    def forward(
        self, particles: Tensor | Samples, target: Any, at: Tensor | Samples | None = None
    ) -> Tensor:
        """The velocity at the particles, or at the points `at`, in their shape and dtype."""
        return self.estimate(particles, target, at).velocity

    @torch.compiler.disable
    def estimate(
        self, particles: Tensor | Samples, target: Any, at: Tensor | Samples | None = None
    ) -> Estimate:
        """The velocity with its diagnostics."""
        given = as_samples("particles", particles).points
        queries = given if at is None else as_samples("at", at).points
        with exact(given.device):
            problem, log_p = self._pair(particles, target, at)
            groups = self._groups(problem)
            bandwidth = self._choose_bandwidth(problem, groups, progress=1.0)
            field = self._field(problem, groups, bandwidth, Request())
        dtype = result_dtype(given)
        velocity = require_finite_result(field.velocity.to(dtype))
        log_ratio: Tensor | None = field.log_ratio
        if self._uses_scores:
            log_ratio = None if log_p is None else field.log_ratio + log_p
        parts: list[Any] = [velocity, log_ratio, bandwidth, field.effective_size, field.converged]
        unbatched = given.ndim == queries.ndim == 2
        return Estimate(*(t[0] if unbatched and t is not None else t for t in parts))

    def extra_repr(self) -> str:
        learned = isinstance(self.bandwidth, nn.Parameter)
        return f"bandwidth={'learned' if learned else repr(self.bandwidth)}"

    def _fit(self, group: Group, request: Request) -> Field:
        """The field of one class, in coordinates where the bandwidth is 1."""
        raise NotImplementedError

    def _pair(self, particles: Any, target: Any, at: Any) -> tuple[Problem, Tensor | None]:
        """The checked problem, and log p at its queries if the target gives that."""
        raise NotImplementedError

    def _median(self, group: Group) -> Tensor:
        raise NotImplementedError

    def _is_rule(self, bandwidth: Any) -> bool:
        return callable(bandwidth)

    def _groups(self, problem: Problem, draw: int = 0) -> list[Group]:
        return split(problem)

    def _choose_bandwidth(self, problem: Problem, groups: list[Group], progress: float) -> Tensor:
        """(batch,), shared by all classes."""
        points, rule = problem.particles.points, self.bandwidth
        if isinstance(rule, str):
            return typical(groups, [self._median(group) for group in groups], points)
        if callable(rule):
            target = None if self._uses_scores else Samples(*problem.target)
            rule = rule(Samples(*problem.particles), target, progress)
            rule = check_length("The bandwidth that the rule gave", rule)
        return per_batch("bandwidth", rule, points)

    def _fit_group(self, group: Group, bandwidth: Tensor, request: Request) -> Field:
        """`_fit` in the data's units and dtype."""
        unit, dtype = bandwidth[:, None, None], group.queries.dtype
        if request.step is not None:
            request = request._replace(step=group.spread(request.step) / unit.square())
        field = self._fit(in_bandwidths(group, bandwidth, scores=self._uses_scores), request)
        return Field(
            (field.velocity / unit).to(dtype),
            field.log_ratio.to(dtype),
            field.effective_size.to(dtype) * group.multiplicity,
            field.converged,
        )

    def _field(
        self, problem: Problem, groups: list[Group], bandwidth: Tensor, request: Request
    ) -> Field:
        """The field at all of the problem's queries. It is zero at those in no group."""
        groups = [group for group in groups if group.queries.shape[1]]
        parts = []
        for group in groups:
            velocity, log_ratio, size, converged = self._fit_group(
                group, group.spread(bandwidth), request
            )
            failed = torch.zeros_like(size) if converged is None else (~converged).to(size.dtype)
            parts.append(torch.cat([velocity, torch.stack([log_ratio, size, failed], -1)], -1))
        batch, k, d = problem.queries.points.shape
        total = merge(groups, parts, problem.queries.points.new_zeros(batch, k, d + 3))
        field = Field(total[..., :d], total[..., d], total[..., d + 1], total[..., d + 2] == 0)
        if readable(total) and k:
            self._warn(field)
        return field

    def _warn(self, field: Field) -> None:
        assert field.converged is not None
        if not bool(field.converged.all()):
            warn(
                "convergence",
                f"{type(self).__name__}'s fit did not converge at some points, where its objective "
                "may have no maximum; estimate() marks them. Use a ridge, or a larger bandwidth.",
            )


Rule = Callable[[Samples, Samples | None, float], float | Tensor]


def require_finite_result(values: Tensor) -> Tensor:
    """Finite inputs can still overflow; say so instead of passing it on."""
    message = (
        "The field is not finite: the data, the bandwidth or the step size is too extreme for its "
        "dtype. Rescale the data, or use a wider dtype or bandwidth."
    )
    unless_finite(values, raising(NotFinite, message))
    return values
