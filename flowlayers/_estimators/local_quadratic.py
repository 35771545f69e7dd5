"""The field of the ratio of two local Gaussian fits."""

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
from flowlayers._ops.local import Kernel, Moments

_DENSE_WIDTH = 32  # Wider than for a linear fit, because the log-ratio needs determinants.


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
        super().__init__(divergence, bandwidth, subset, backend)
        self.ridge = positive("ridge", ridge, zero=True)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, ridge={self.ridge}"

    def _fit(self, group: Group, request: Request) -> Field:
        p, q = (
            Kernel(cloud, self.backend, dense_width=_DENSE_WIDTH).moments(
                group.queries, squares=True, skip=skip
            )
            for cloud, skip in request.sides(group)
        )
        variance = local_variance(group)
        size = harmonic_mean(p.effective_size, q.effective_size)
        if request.step is None:
            (score_p, log_p), (score_q, log_q) = (self._gaussian(m, variance, 0) for m in (p, q))
            log_ratio = log_p - log_q
            gain, _ = self._gain(log_ratio, request)
        else:  # The masses' ratio sets the damping, as it does for the linear fit.
            log_ratio = p.log_mass - q.log_mass
            gain, damping = self._gain(log_ratio, request)
            score_p, score_q = (self._gaussian(m, variance, damping)[0] for m in (p, q))
        return Field(gain * (score_p - score_q), log_ratio, size)

    def _gaussian(
        self, moments: Moments, variance: Tensor, damping: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The score and the log-density, at each query, of one side's local Gaussian."""
        assert moments.effective_size is not None
        d = moments.queries.shape[-1]
        prior = self.ridge * 5 * (d + 2) / moments.effective_size[..., None]
        # (C + prior · s²) / (1 + prior) + damping = (C + ridge) / (1 + prior)
        ridge = prior * variance + least_ridge(variance) + damping * (1 + prior)
        offset = moments.mean - moments.queries
        score = moments.solve(offset, ridge) * (1 + prior)
        log_volume = moments.log_determinant(ridge) - d * prior[..., 0].log1p()
        return score, moments.log_mass - (log_volume + (offset * score).sum(-1)) / 2
