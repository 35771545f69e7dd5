"""Local moments as an object, from which estimators build their fields."""

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.divergences import Divergence, algebra_of
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.choice import Plan, forms_covariances, measured, takes_differences
from flowlayers._ops.backends.tiled import DENSE_WIDTH, NARROW_WIDTH, TIGHT_TOLERANCE
from flowlayers._ops.covariance import covariance_product, covariance_solve
from flowlayers._ops.fit import Goal, local_fit, solve_tolerance
from flowlayers._ops.moments import local_moments
from flowlayers._ops.newton import solve_formed


class LocalMoments:
    """One sample as each of k queries sees it, from `LocalProblem.moments`.

    A row y has the weight a ∝ weight · exp(−|x − y|²/2) at the query x, and C is the covariance
    under those weights. Everything is differentiable once, and takes linear memory.

    Args:
        queries: (batch, k, d), in bandwidths, like the sample's rows.
        values: (batch, rows, c), what to average; by default the rows themselves.
        covariance: True forms each d × d matrix. "auto" does so if that speeds up solves.
        skip: (batch, k), a row that each query leaves out, with the rest of its group; or −1.
        labels: (batch, k). Each query then sees only the rows with its label.

    Attributes:
        log_mass: (batch, k), log Σ weight · exp(−|x − y|²/2).
        mean: (batch, k, c), Σ a · value.
        effective_size: (batch, k), 1 / Σ a².
        covariance: (batch, k, d, d), or None unless it was asked for.
    """

    def __init__(
        self,
        queries: Tensor,
        sample: Cloud,
        values: Tensor | None = None,
        covariance: bool | str = False,
        backend: str = "auto",
        *,
        skip: Tensor | None = None,
        labels: Tensor | None = None,
    ) -> None:
        if values is not None and (covariance or values.shape[:-1] != sample.points.shape[:-1]):
            raise ValueError(
                f"values must have shape (batch, rows, c) = ({len(sample.points)}, "
                f"{sample.points.shape[1]}, c), and cannot come with covariance; got "
                f"{tuple(values.shape)}. For the covariance, call moments again without values."
            )
        if covariance == "auto":
            covariance = forms_covariances(backend, sample.points)
        self._pairs = _clouds(queries, sample, skip, labels)
        self._of_points = values is None
        self._plan = Plan(backend)
        if covariance or not takes_differences(backend, sample.points, values):
            self._plan = measured(self._plan, *self._pairs)
        self._moments = local_moments(*self._pairs, values, bool(covariance), self._plan)
        self.log_mass = self._moments.log_mass
        self.mean = self._moments.mean
        self.effective_size = self._moments.effective_size
        self.covariance = self._moments.covariance if covariance else None

    def product(self, vectors: Tensor) -> Tensor:
        """C v, for one vector a query, (batch, k, d)."""
        vectors = vectors.expand(self._local_mean().shape)
        return covariance_product(*self._pairs, self.log_mass, self.mean, vectors, self._plan)[0]

    def solve(self, rhs: Tensor, ridge: Tensor | float, tolerance: float | None = None) -> Tensor:
        """(C + ridge · I)⁻¹ rhs, for rhs (batch, k, d) and a positive ridge, (batch, k, 1).

        `tolerance` is that of conjugate gradients, by default near the dtype's precision.
        """
        rhs = rhs.expand(self._local_mean().shape)
        ridge = self._per_query(ridge)
        if self.covariance is None:
            tolerance = tolerance or solve_tolerance(rhs.dtype)
            system = self.log_mass, self.mean, rhs, ridge
            return covariance_solve(*self._pairs, *system, tolerance, self._plan)[0]
        return solve_formed(self._with_ridge(ridge), rhs)

    def log_determinant(self, ridge: Tensor | float) -> Tensor:
        """Of C + ridge · I, (batch, k). Where C is not formed, of the sphere with its trace."""
        mean = self._local_mean()
        ridge = self._per_query(ridge)
        if self.covariance is not None:
            matrix = self._with_ridge(ridge)
            if mean.shape[-1] <= linalg.WIDEST_BATCHED_LU:
                return linalg.cast_like(torch.linalg.slogdet(matrix).logabsdet, mean)
            return linalg.cast_like(linalg.log_determinant(matrix), mean)
        at, rows = self._pairs
        squares = rows.points.square().sum(-1, keepdim=True)
        second = local_moments(at, rows, squares, False, self._plan).mean[..., 0]
        trace = (second - mean.square().sum(-1)).clamp_min(0)
        return mean.shape[-1] * (trace / mean.shape[-1] + ridge[..., 0]).log()

    def fit_line(
        self,
        gap: Tensor,
        ridge: Tensor | float,
        divergence: str | Divergence,
        log_ratio: Tensor,
        tolerance: float | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The line u = slope · (y − mean) + intercept whose ratio shifts the mean by `gap`.

        This is the fit of `LocalLinear`, with `log_ratio`, (batch, k), that of the two masses.
        Returns the slope (batch, k, d), the intercept (batch, k, 1), and where it converged.
        """
        shift = gap.expand(self._local_mean().shape)
        link = algebra_of(divergence).link(self.mean)
        if tolerance is None:
            tolerance = _fit_tolerance(link.is_power(0), shift)
        elif NARROW_WIDTH < shift.shape[-1] <= DENSE_WIDTH:  # Back ends take different paths there.
            tolerance = min(tolerance, TIGHT_TOLERANCE)
        if not link.is_power(0):  # Newton's method then runs in torch, on every back end.
            self._plan = measured(self._plan, *self._pairs)
        goal = Goal(shift, self._per_query(ridge), self._per_query(log_ratio[..., None]))
        return local_fit(*self._pairs, self._moments, goal, link, tolerance, self._plan)

    def _local_mean(self) -> Tensor:
        if not self._of_points:
            raise ValueError("These are moments of values. For C, call moments without values.")
        return self.mean

    def _per_query(self, value: Tensor | float) -> Tensor:
        """As (batch, k, 1). A kernel does not broadcast, and would read past a smaller tensor."""
        shape = (*self.log_mass.shape, 1)
        if isinstance(value, Tensor):
            return value.expand(shape)
        return self.mean.new_full(shape, value)

    def _with_ridge(self, ridge: Tensor) -> Tensor:
        """C + ridge · I in float64, with a ridge that at least makes up for rounding."""
        d = self.mean.shape[-1]
        floor = self._moments.rounding.detach()
        if d > linalg.WIDEST_BATCHED_LU:  # Cholesky fails unless it outweighs a whole row's.
            floor = d * floor
        diagonal = torch.diag_embed(ridge.maximum(floor))
        return linalg.precise(self._moments.covariance) + linalg.precise(diagonal)


def _clouds(
    queries: Tensor, sample: Cloud, skip: Tensor | None, labels: Tensor | None
) -> tuple[Cloud, Cloud]:
    """The queries and the rows as `pairs` describes them, with nothing left to broadcast."""
    batch, _, d = sample.points.shape
    at = Cloud(queries.expand(batch, -1, d))
    rows = Cloud(sample.points)
    if sample.weights is not None:
        rows = rows._replace(weights=sample.weights.expand(rows.points.shape[:2]))
    if labels is not None and sample.labels is not None:
        at = at._replace(labels=labels.expand(at.points.shape[:2]))
        rows = rows._replace(labels=sample.labels.expand(rows.points.shape[:2]))
    if skip is not None:
        skip = skip.expand(at.points.shape[:2])
        if sample.groups is not None:
            groups = sample.groups.expand(rows.points.shape[:2]).contiguous()
            ids, order = groups.sort(dim=-1, stable=True)
            first_rows = order.gather(1, torch.searchsorted(ids, groups))
            rows = rows._replace(groups=first_rows)
            skip = first_rows.gather(1, skip.clamp_min(0)).where(skip >= 0, -1)
        at = at._replace(groups=skip)
    return at, rows


def _fit_tolerance(exponential: bool, shift: Tensor) -> float:
    """One that keeps a float32 fit within 1e-3, and its gradient, which magnifies the error."""
    if shift.dtype == torch.float64:
        return 1e-10
    if not exponential:
        return 3e-5
    if shift.shape[-1] <= DENSE_WIDTH:
        return 3e-4
    return 1.5e-4 if shift.requires_grad else 7e-4
