"""The paper's estimator: the slope of a local linear fit to h(p/q)."""

from torch import Tensor

from flowlayers._base.checks import positive
from flowlayers._base.divergences import Divergence, algebra_of
from flowlayers._estimators.base import Rule
from flowlayers._estimators.cross_validation import CrossValidation
from flowlayers._estimators.from_samples import SampleEstimator, harmonic_mean, least_ridge
from flowlayers._estimators.local_problem import Field, LocalProblem
from flowlayers._ops.pairs import dot

_LEAST_LINK = 0.01  # A linear fit can imply a negative ratio; its logarithm stops here.
_ROUGH = 3e-3  # the tolerance of a solve that only ranks bandwidths, or takes a damped step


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
            "cv" also deals with column units, outliers and duplicates; the others take the rows as
            they are.
        ridge: 0.0 gives the paper's estimator, whose objective often has no maximum.
        subset: fit to at most this many rows of each side, other ones at each step of a flow.
            Without it, a call over too many pairs of rows is refused.
        backend: "auto", "triton", "fused", "tiled" or "compiled"; the results are the same.
            "auto" takes Triton on CUDA, and otherwise tiles of plain torch operations.

    Example:
        >>> import torch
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
        super().__init__(divergence, bandwidth=bandwidth, subset=subset, backend=backend)
        self.ridge = positive("ridge", ridge, zero=True)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, ridge={self.ridge}"

    def field(self, problem: LocalProblem) -> Field:
        x = problem.queries
        algebra = algebra_of(self.divergence)
        p = problem.moments("target")
        q = problem.moments("particles", covariance="auto")
        size = harmonic_mean(p.effective_size, q.effective_size)
        log_ratio = p.log_mass - q.log_mass
        shift = p.mean - q.mean

        gain, damping = self.gain(log_ratio, problem.step)
        relative_ridge = size[..., None].reciprocal() * (self.ridge * (x.shape[-1] + 2))
        ridge = (relative_ridge + least_ridge(x)) * problem.local_variance()
        if problem.step is not None:
            ridge = ridge + damping

        # u is the line's value at x.
        if algebra.is_power(1) or problem.linearised:
            # The first Newton step. Forward KL's objective is quadratic, so it is the last too.
            rough = problem.linearised or problem.tolerance is not None
            slope = q.solve(shift, ridge, _ROUGH if rough else None)
            converged = None
            offset = x - q.mean
            if algebra.is_power(0):  # less half the variance of u, which normalises exp(u)
                offset = offset.sub(shift.addcmul(ridge, slope, value=-1), alpha=0.5)
            u = dot(slope, offset)
        else:
            slope, intercept, converged = q.fit_line(
                shift, ridge, self.divergence, log_ratio, problem.tolerance
            )
            u = dot(slope, x - q.mean) + intercept

        if self.ridge == 0 and problem.step is None:
            bounded = _has_maximum(slope, shift, ridge)
            converged = bounded if converged is None else converged & bounded
        if not algebra.is_power(0):
            u = algebra.link(x).ratio(u, log_ratio[..., None])[0].clamp_min(_LEAST_LINK).log()
            slope = gain * slope
        return Field(slope, log_ratio + u[..., 0], size, converged)


def _has_maximum(slope: Tensor, shift: Tensor, ridge: Tensor) -> Tensor:
    """False where only the ridge that guards against rounding has stopped the slope growing."""
    return (ridge * slope.square()).sum(-1) <= 1e-3 * (slope * shift).sum(-1).abs()
