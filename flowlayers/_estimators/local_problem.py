"""What an estimator is given and what it returns, in coordinates where the bandwidth is 1."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from flowlayers._base.checks import one_of
from flowlayers._base.divergences import Divergence
from flowlayers._base.groups import Group, class_sums, in_bandwidths
from flowlayers._base.samples import Cloud
from flowlayers._ops.local import LocalMoments
from flowlayers._ops.pairs import Queries, rows_of

PROXIMAL_STEP = 3.0  # squared bandwidths. It damps a fit so much that one Newton step is enough.


class Field(NamedTuple):
    """An estimator's result at k queries."""

    velocity: Tensor
    """(batch, k, d)."""
    log_ratio: Tensor
    """(batch, k): log p/q. From scores, minus the particles' log mass; log p is added for you."""
    effective_size: Tensor
    """(batch, k): how many rows each fit rests on."""
    converged: Tensor | None = None
    """(batch, k), or None for a closed form."""


class Request(NamedTuple):
    """How a fit is to be made."""

    step: Tensor | None = None  # (batch, 1, 1): damp the field for a proximal step this long
    tolerance: float | None = None  # of a solver; None is near exact
    linearised: bool = False  # take only the first Newton step, which a damped fit makes do with
    skip_particle: Tensor | None = None  # (entries, k): a row that each query leaves out, or -1
    skip_target: Tensor | None = None


class LocalProblem:
    """Two samples and k queries, centred and divided by the bandwidth. The library builds these.

    Inputs have been checked, and each class of a labelled problem is an entry of the batch.

    Attributes:
        queries: (batch, k, d), where the field is wanted.
        particles: (batch, n, d). Rows may have weights, so take sums through `moments`.
        target: (batch, m, d), or None if the target is a density.
        scores: (batch, n, d), ∇log p at the particles, or None if the target is a sample.
        step: (batch, 1, 1), the length of the proximal step that the field is for; else None.
        tolerance: how exact a solver need be; None for as exact as the dtype allows.
        linearised: whether one Newton step is enough, because `step` damps the fit strongly.
    """

    def __init__(self, group: Group, request: Request, backend: str, scores: bool) -> None:
        self.queries, self.particles = group.queries, group.particles.points
        self.target = None if scores else group.target.points
        self.scores = group.target.points if scores else None
        self.step, self.tolerance, self.linearised = request[:3]
        self._labels, self._backend = group.query_labels, backend
        self._sides = {"particles": (group.particles, request.skip_particle)}
        if not scores:
            self._sides["target"] = group.target, request.skip_target

    def moments(
        self, side: str, values: Tensor | None = None, *, covariance: bool | str = False
    ) -> LocalMoments:
        """One pass over the "particles" or the "target", from every query.

        Args:
            values: (batch, rows, c), what to average; by default the rows themselves.
            covariance: True forms each d × d matrix. "auto" does so if that speeds up solves.
        """
        cloud, skip = self._sides[one_of("side", side, self._sides)]
        at = Queries(self.queries, skip, self._labels)
        return LocalMoments(at, rows_of(cloud), values, covariance, self._backend)

    def local_variance(self) -> Tensor:
        """s² = 1 / (1 + 1/variance), (batch, 1 or k, 1): a column's variance under the kernel.

        The variance is that of the samples pooled, as a mean over the columns.
        """
        sides = [self._spread(cloud) for cloud, _ in self._sides.values()]
        (ours, our_mean), (theirs, their_mean) = sides[0], sides[-1]
        gap = our_mean - their_mean
        doubled = torch.addcmul(ours + theirs, gap, gap, value=0.5)
        doubled = doubled.mean(-1, keepdim=True).clamp_min(2e-20)
        return doubled / (2 + doubled)

    def _spread(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        if cloud.weights is None:
            return torch.var_mean(cloud.points, 1, correction=0, keepdim=True)
        if cloud.labels is None or self._labels is None:
            mean = cloud.average(cloud.points)
            return cloud.average((cloud.points - mean).square()), mean
        weights, labels = cloud.weights[..., None], cloud.labels
        offsets = cloud.points - class_sums(weights * cloud.points, labels, labels)
        parts = offsets.square(), cloud.points
        variance, mean = (class_sums(weights * part, labels, self._labels) for part in parts)
        return variance, mean


class LocalEstimator(Protocol):
    """What the code that runs an estimator needs of it."""

    bandwidth: Any
    backend: str
    subset: int | None
    divergence: str | Divergence

    @property
    def takes_scores(self) -> bool: ...

    def field(self, problem: LocalProblem) -> Field: ...


def fit_group(
    estimator: LocalEstimator, group: Group, bandwidth: Tensor, request: Request
) -> Field:
    """An estimator's field on one group, in the data's units. `bandwidth` is (entries,)."""
    unit, scores = bandwidth[:, None, None], estimator.takes_scores
    if request.step is not None:
        request = request._replace(step=group.spread(request.step) / unit.square())
    scaled = in_bandwidths(group, bandwidth, scores=scores)
    field = estimator.field(LocalProblem(scaled, request, estimator.backend, scores))
    _check_field(estimator, field, group.queries.shape)
    size = field.effective_size
    size = size if group.multiplicity == 1 else size * group.multiplicity
    return Field(field.velocity / unit, field.log_ratio, size, field.converged)


def _check_field(estimator: LocalEstimator, field: Any, shape: torch.Size) -> None:
    wanted = [shape, shape[:2], shape[:2]]
    got = [getattr(part, "shape", None) for part in field[:3]] if isinstance(field, Field) else None
    if got != wanted:
        raise TypeError(
            f"{type(estimator).__name__}.field must return an fl.Field whose velocity, log_ratio "
            f"and effective_size have the shapes {wanted}; got {got or type(field).__name__}."
        )
