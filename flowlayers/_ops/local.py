"""Local moments as an object, from which estimators build their fields."""

import torch
from torch import Tensor

from flowlayers._base.devices import widened
from flowlayers._base.divergences import Divergence, algebra_of
from flowlayers._ops.backends.choice import forms_covariances
from flowlayers._ops.backends.tiled import DENSE_WIDTH, NARROW_WIDTH, TIGHT
from flowlayers._ops.covariance import covariance_product, covariance_solve
from flowlayers._ops.fit import Goal, local_fit, solve_tolerance
from flowlayers._ops.moments import local_moments
from flowlayers._ops.pairs import Queries, Rows


class LocalMoments:
    """One sample as each of k queries sees it, from `LocalProblem.moments`.

    A row y has the weight a ∝ weight · exp(−|x − y|²/2) at the query x, and C is the covariance
    under those weights. Everything is differentiable once, and takes linear memory.

    Attributes:
        log_mass: (batch, k), log Σ weight · exp(−|x − y|²/2).
        mean: (batch, k, c), Σ a · value.
        effective_size: (batch, k), 1 / Σ a².
        covariance: (batch, k, d, d), or None unless it was asked for.
    """

    def __init__(
        self,
        at: Queries,
        rows: Rows,
        values: Tensor | None = None,
        covariance: bool | str = False,
        backend: str = "auto",
    ) -> None:
        if values is not None and (covariance or values.shape[:-1] != rows.points.shape[:-1]):
            raise ValueError(
                f"values must have shape (batch, rows, c) = ({len(rows.points)}, "
                f"{rows.points.shape[1]}, c), and cannot come with covariance; got "
                f"{tuple(values.shape)}. For the covariance, call moments again without values."
            )
        formed = forms_covariances(backend, rows.points) if covariance == "auto" else covariance
        self._pairs, self._backend, self._of_points = (at, rows), backend, values is None
        self._moments = local_moments(at, rows, values, bool(formed), backend)
        self.log_mass, self.mean, self.effective_size = self._moments[:3]
        self.covariance = self._moments.covariance if formed else None

    def product(self, vectors: Tensor) -> Tensor:
        """C v, for one vector a query, (batch, k, d)."""
        vectors = vectors.expand(self._centre().shape)
        return covariance_product(*self._pairs, self.log_mass, self.mean, vectors, self._backend)[0]

    def solve(self, rhs: Tensor, ridge: Tensor | float, tolerance: float | None = None) -> Tensor:
        """(C + ridge · I)⁻¹ rhs, for rhs (batch, k, d) and a positive ridge, (batch, k, 1).

        `tolerance` is that of conjugate gradients, by default near the dtype's precision.
        """
        rhs, ridge = rhs.expand(self._centre().shape), self._per_query(ridge)
        if self.covariance is not None:
            solution = torch.linalg.solve_ex(self._ridged(ridge), widened(rhs)[..., None])[0]
            return solution[..., 0].to(rhs.dtype)
        options = tolerance or solve_tolerance(rhs.dtype), self._backend
        return covariance_solve(*self._pairs, self.log_mass, self.mean, rhs, ridge, *options)[0]

    def log_determinant(self, ridge: Tensor | float) -> Tensor:
        """Of C + ridge · I, (batch, k). Where C is not formed, of the sphere with its trace."""
        mean, ridge = self._centre(), self._per_query(ridge)
        if self.covariance is not None:
            return torch.linalg.slogdet(self._ridged(ridge))[1].to(mean.dtype)
        at, rows = self._pairs
        squares = rows.points.square().sum(-1, keepdim=True)
        second = local_moments(at, rows, squares, False, self._backend).mean[..., 0]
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
        """The line u = slope · (y − mean) + intercept whose ratio moves the mean by `gap`.

        This is the fit of `LocalLinear`, with `log_ratio`, (batch, k), that of the two masses.
        Returns the slope (batch, k, d), the intercept (batch, k, 1), and where it converged.
        """
        link = algebra_of(divergence).link(self._centre())
        if tolerance is None:
            tolerance = _tolerance(link.is_power(0), gap)
        elif NARROW_WIDTH < gap.shape[-1] <= DENSE_WIDTH:  # Back ends take different paths there.
            tolerance = min(tolerance, TIGHT)
        goal = Goal(gap, self._per_query(ridge), log_ratio[..., None])
        return local_fit(*self._pairs, self._moments, goal, link, tolerance, self._backend)

    def _centre(self) -> Tensor:
        if not self._of_points:
            raise ValueError("These are moments of values. For C, call moments without values.")
        return self.mean

    def _per_query(self, value: Tensor | float) -> Tensor:
        shape = (*self.log_mass.shape, 1)
        return (
            value.expand(shape) if isinstance(value, Tensor) else self.mean.new_full(shape, value)
        )

    def _ridged(self, ridge: Tensor) -> Tensor:
        floor = self._moments.rounding.detach()
        return widened(self._moments.covariance) + torch.diag_embed(ridge.maximum(floor))


def _tolerance(exponential: bool, gap: Tensor) -> float:
    """One that keeps a float32 fit within 1e-3, and its gradient, which magnifies the error."""
    if gap.dtype == torch.float64:
        return 1e-10
    if not exponential:
        return 3e-5
    if gap.shape[-1] <= DENSE_WIDTH:
        return 3e-4
    return 1.5e-4 if gap.requires_grad else 7e-4
