"""The paper's estimator: the slope of a local linear fit to h(p/q)."""

import torch
from torch import Tensor

from flowlayers._base.checks import positive
from flowlayers._base.divergences import Divergence
from flowlayers._base.groups import Group
from flowlayers._estimators.base import Field, Request, Rule
from flowlayers._estimators.cross_validation import CrossValidation
from flowlayers._estimators.from_samples import (
    SampleEstimator,
    harmonic_mean,
    least_ridge,
    local_variance,
)
from flowlayers._estimators.newton import Objective, maximise
from flowlayers._ops.local import Kernel

_LEAST_LINK = 0.01  # A linear fit can imply a negative ratio; its logarithm stops here.


class LocalLinear(SampleEstimator):
    """The velocity ∇h(p/q) as the slope of a local linear fit (Liu et al., ICML 2024).

    At each point x, with k the Gaussian kernel around x and ψ the mirror divergence, w maximises

        E_p[k · (w·y + b)] − E_q[k · ψ*(w·y + b)] − a ridge on w.

    The ridge follows the evidence, λ = ridge · (d + 2) s² / n_eff, so it matters only where few
    rows are near. Gradients reach the points, the weights and the bandwidth by implicit
    differentiation, in linear memory; there are no second derivatives.

    Args:
        divergence: "backward_kl" is KL(q‖p) and "forward_kl" is KL(p‖q), for particles q and
            target p. Also "pearson", "neyman", "jensen_shannon", "hellinger", "total_variation"
            (smoothed), or an `fl.Divergence`.
        bandwidth: the kernel's standard deviation in the data's units (a number, tensor or
            `Parameter`), "median", "cv", `fl.CrossValidation`, `fl.Anneal`, or a function of
            (particles, target, progress). "auto" anneals in a flow and is "cv" in a single call.
        ridge: 0.0 gives the paper's estimator, whose objective often has no maximum.
        subset: fit to at most this many rows of each side, other ones at each step of a flow.
        backend: "auto", "fused", "tiled" or "compiled"; the results are the same.

    Example:
        >>> particles = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
        >>> velocity = LocalLinear()(particles, particles + torch.tensor([0.5, 0.0]))
        >>> round(float(velocity[:, 0].mean()), 1)  # ∇log(p/q) is the shift
        0.5
    """

    def __init__(
        self,
        divergence: str | Divergence = "backward_kl",
        *,
        bandwidth: float | str | Tensor | CrossValidation | Rule = "auto",
        ridge: float = 1.0,
        subset: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(divergence, bandwidth, subset, backend)
        self.ridge = positive("ridge", ridge, zero=True)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, ridge={self.ridge}"

    def _fit(self, group: Group, request: Request) -> Field:
        x, kernel = group.queries, Kernel(group.particles, self.backend)
        p = Kernel(group.target, self.backend).average(x, squares=True, skip=request.skip_target)
        q = kernel.moments(x, squares=True, skip=request.skip_particle)
        size, log_ratio = harmonic_mean(p.effective_size, q.effective_size), p.log_mass - q.log_mass
        gain, damping = self._gain(log_ratio, request)
        variance = local_variance(group)
        ridge = self.ridge * (x.shape[-1] + 2) * variance / size[..., None]
        ridge = ridge + least_ridge(variance) + damping

        exponent = getattr(self._divergence, "exponent", None)
        tolerance = request.tolerance
        if exponent == 1 or request.linearised:
            # The first Newton step. Forward KL's objective is quadratic, so it is the last too.
            slope, converged = (
                q.solve(p.mean - q.mean, ridge, 1e-3 if tolerance or request.linearised else None),
                None,
            )
            u = (slope * (x - q.mean)).sum(-1, keepdim=True)
            if exponent == 0:  # less half the variance of u, which normalises exp(u)
                u = u - (slope * (p.mean - q.mean - ridge * slope)).sum(-1, keepdim=True) / 2
        else:
            if tolerance is None:
                tolerance = 1e-10 if x.dtype == torch.float64 else 3e-4 if exponent == 0 else 3e-5
            masses = log_ratio[..., None], q.log_mass[..., None]
            objective = Objective(
                self._divergence, kernel, exponent == 0, x, p.mean, ridge, *masses, q.skip
            )
            theta, converged = maximise(objective, q, tolerance)
            slope = theta[..., :-1]
            u = (slope * x).sum(-1, keepdim=True) + theta[..., -1:]
        if self.ridge == 0 and request.step is None:
            bounded = _has_maximum(slope, p.mean - q.mean, ridge)
            converged = bounded if converged is None else converged & bounded
        if exponent != 0:
            u = self._divergence._link(u, log_ratio[..., None])[0].clamp_min(_LEAST_LINK).log()
        return Field(gain * slope, log_ratio + u[..., 0], size, converged)


def _has_maximum(slope: Tensor, gap: Tensor, ridge: Tensor) -> Tensor:
    """False where only the ridge that guards against rounding has stopped the slope growing."""
    return (ridge * slope.square()).sum(-1) <= 1e-3 * (slope * gap).sum(-1).abs()
