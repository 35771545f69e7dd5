"""The field of the ratio of two local Gaussian fits."""

from typing import NamedTuple

from torch import Tensor

from flowlayers._base.checks import positive
from flowlayers._base.divergences import Divergence
from flowlayers._estimators.base import Rule
from flowlayers._estimators.cross_validation import CrossValidation
from flowlayers._estimators.from_samples import SampleEstimator, harmonic_mean, least_ridge
from flowlayers._estimators.local_problem import Field, LocalProblem
from flowlayers._ops.local import LocalMoments

_DENSE_WIDTH = 32  # Wider than for a linear fit, because the log-ratio needs determinants.


class _Gaussian(NamedTuple):
    """A local Gaussian fit, whose covariance is (C + ridge) / shrinkage."""

    score: Tensor  # ∇log of its density at the query
    ridge: Tensor
    shrinkage: Tensor


class LocalQuadratic(SampleEstimator):
    """The velocity from a local Gaussian fit to each side.

        ∇log r = C_p⁻¹(m_p − x) − C_q⁻¹(m_q − x),    velocity = r h′(r) ∇log r

    m and C are the kernel means and covariances. It is exact for two Gaussians at any bandwidth,
    so it suits samples that differ in scale or shape. Each C is shrunk towards a sphere as if by
    `ridge` · 5 (d + 2) more rows. Above 32 dimensions the ratio r takes each C's determinant from
    its trace. The other arguments and the gradients are those of `LocalLinear`.

    Example:
        >>> import torch
        >>> x = torch.randn(4000, 1, generator=torch.Generator().manual_seed(0))
        >>> LocalQuadratic(bandwidth=3.0)(x, 2 * x, at=torch.tensor([[2.0]])).round(decimals=1)
        tensor([[1.5000]])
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
        variance = problem.local_variance()
        formed = x.shape[-1] <= _DENSE_WIDTH
        p = problem.moments("target", covariance=formed)
        q = problem.moments("particles", covariance=formed)
        # The masses' ratio sets a step's damping, as it does for the linear fit.
        log_ratio = p.log_mass - q.log_mass
        gain, damping = self.gain(log_ratio, problem.step)
        theirs = self._gaussian(x, p, variance, damping)
        ours = self._gaussian(x, q, variance, damping)
        if problem.step is None:
            log_ratio = _log_density(x, p, theirs) - _log_density(x, q, ours)
            gain, _ = self.gain(log_ratio, None)
        size = harmonic_mean(p.effective_size, q.effective_size)
        return Field(gain * (theirs.score - ours.score), log_ratio, size)

    def _gaussian(
        self, x: Tensor, side: LocalMoments, variance: Tensor, damping: Tensor | float
    ) -> _Gaussian:
        """One side's local Gaussian, with covariance (C + prior · s²) / (1 + prior) + damping."""
        prior = self.ridge * 5 * (x.shape[-1] + 2) / side.effective_size[..., None]
        ridge = (prior + least_ridge(x)) * variance + damping * (1 + prior)
        return _Gaussian(side.solve(side.mean - x, ridge) * (1 + prior), ridge, 1 + prior)


def _log_density(x: Tensor, side: LocalMoments, fit: _Gaussian) -> Tensor:
    log_volume = side.log_determinant(fit.ridge) - x.shape[-1] * fit.shrinkage[..., 0].log()
    return side.log_mass - (log_volume + ((side.mean - x) * fit.score).sum(-1)) / 2
