"""The base of estimators whose target is a sample."""

from typing import ClassVar

import torch
from torch import Tensor

from flowlayers._base.checks import count
from flowlayers._base.divergences import Divergence, algebra_of
from flowlayers._estimators.base import Estimator, Rule
from flowlayers._estimators.cross_validation import CrossValidation

_LARGEST_LOG_GAIN = 40.0  # keeps the field finite in float32


class SampleEstimator(Estimator):
    """The base class of an estimator from samples of the target. Write its `field`.

    Checks, weights, labels, batches, bandwidth rules, "cv" and every kind of flow then come with
    it. The arguments are those of `LocalLinear`. `docs/extending.md` has an example.

    Attributes:
        noisy_when_narrow: set it if the field's noise grows quickly as the bandwidth falls, as
            that of a difference of means does. "cv" then chooses wider bandwidths.
    """

    takes_scores = False
    noisy_when_narrow: ClassVar[bool] = False

    def __init__(
        self,
        divergence: str | Divergence = "backward_kl",
        *,
        bandwidth: float | str | Tensor | CrossValidation | Rule = "auto",
        subset: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(bandwidth, backend)
        algebra_of(divergence)  # refuses a misspelt one now
        self.divergence = divergence
        self.subset = None if subset is None else count("subset", subset, least=2)

    def gain(self, log_ratio: Tensor, step: Tensor | None) -> tuple[Tensor | float, Tensor | float]:
        """g(r) = r h′(r), which turns ∇log r into the velocity, and the damping of a `step`.

        The damping is to be added to the local covariance. It grows with the gain, so no
        divergence steps further than backward KL does. Each is (batch, k, 1), or broadcasts to it.
        """
        algebra = algebra_of(self.divergence)
        if algebra.is_power(0):
            return 1.0, 0.0 if step is None else step
        log_gain = algebra.log_gain(log_ratio[..., None])
        gain = log_gain.clamp(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN).exp()
        return gain, 0.0 if step is None else step * gain.clamp_min(algebra.unit_gain)

    def extra_repr(self) -> str:
        return f"{self.divergence!r}, {super().extra_repr()}"


def harmonic_mean(first: Tensor, second: Tensor) -> Tensor:
    """Of the two sides' effective sizes."""
    return first * second / first.lerp(second, 0.5)


def least_ridge(like: Tensor) -> float:
    """In local variances. It keeps a singular covariance solvable, and is too small to matter."""
    return 8 * torch.finfo(like.dtype).eps
