"""How far apart two samples are, as functions and as torchmetrics metrics."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import one_of
from flowlayers._base.devices import exact, result_dtype
from flowlayers._base.divergences import Divergence, as_divergence
from flowlayers._base.samples import Problem, Samples, as_samples, check_problem
from flowlayers._estimators.base import require_finite_result
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._estimators.values import divergence_bound, energy
from flowlayers._training.reservoir import TwoSampleMetric

__all__ = ["EnergyDistance", "FDivergence", "energy_distance", "f_divergence"]


def f_divergence(
    particles: Tensor | Samples,
    target: Tensor | Samples,
    divergence: str | Divergence = "backward_kl",
    *,
    estimator: nn.Module | None = None,
    bound: str = "variational",
) -> Tensor:
    """A lower bound on an f-divergence, from the ratio r that local fits give at held-out rows.

        D(p, q) ≥ E_p[f′(r)] − E_q[r f′(r) − f(r)]

    Sampling noise can make it slightly negative, and from n rows a KL bound stays below log n.
    With labels it is the mean over the particles' classes. It is differentiable.

    Args:
        divergence: as for `fl.LocalLinear`. "backward_kl" is KL(particles‖target).
        estimator: what fits the ratio; by default `fl.LocalLinear()`, with a bandwidth by "cv".
        bound: "variational", or "donsker_varadhan" for the two KL divergences.

    Returns:
        A scalar, or (batch,).

    Example:
        >>> x, y = torch.randn(2, 1000, 1, generator=torch.Generator().manual_seed(0))
        >>> round(float(f_divergence(x, y + 1)), 1)  # the truth is 0.5
        0.5
    """
    kind, fitter, sharper = _options(divergence, estimator, bound)
    return _measure(
        lambda problem: divergence_bound(problem, kind, fitter, sharper), particles, target
    )


def energy_distance(particles: Tensor | Samples, target: Tensor | Samples) -> Tensor:
    """2 E|x − y| − E|x − x′| − E|y − y′|, over all pairs: zero for equal samples, never negative.

    With labels it is the mean over the particles' classes. It is differentiable, and takes linear
    memory. Returns a scalar, or (batch,).

    Example:
        >>> energy_distance(torch.zeros(3, 1), torch.ones(2, 1))
        tensor(2.)
    """
    return _measure(energy, particles, target)


class FDivergence(TwoSampleMetric):
    """`f_divergence` between all the rows passed to `update(particles, target)`.

    Args:
        max_samples: each rank keeps a uniform sample of at most this many rows of each side.
        gather: with a process group, `compute` uses the rows of all ranks, and all must call it.
        kwargs: for `torchmetrics.Metric`.
    """

    def __init__(
        self,
        divergence: str | Divergence = "backward_kl",
        *,
        estimator: nn.Module | None = None,
        bound: str = "variational",
        max_samples: int = 10_000,
        gather: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(max_samples, gather, **kwargs)
        _options(divergence, estimator, bound)
        self.divergence, self.estimator, self.bound = divergence, estimator, bound

    @torch.no_grad()
    def _compare(self, particles: Samples, target: Samples) -> Tensor:
        options: dict[str, Any] = {"estimator": self.estimator, "bound": self.bound}
        return f_divergence(particles, target, self.divergence, **options)


class EnergyDistance(TwoSampleMetric):
    """`energy_distance` between all the rows passed to `update`; the options are `FDivergence`'s.

    Example:
        >>> metric = EnergyDistance()
        >>> metric.update(torch.zeros(3, 1), torch.ones(2, 1))
        >>> metric.compute()
        tensor(2.)
    """

    def __init__(self, *, max_samples: int = 10_000, gather: bool = True, **kwargs: Any) -> None:
        super().__init__(max_samples, gather, **kwargs)

    def _compare(self, particles: Samples, target: Samples) -> Tensor:
        return energy_distance(particles, target)


def _options(
    divergence: str | Divergence, estimator: nn.Module | None, bound: str
) -> tuple[Divergence, SampleEstimator, bool]:
    sharper = one_of("bound", bound, ("variational", "donsker_varadhan")) != "variational"
    kind = as_divergence(divergence)
    if sharper and divergence not in ("backward_kl", "forward_kl"):
        raise ValueError(
            "The Donsker-Varadhan bound exists only for 'backward_kl' and 'forward_kl'; got "
            f"{divergence!r}. Use bound='variational'."
        )
    if not (estimator is None or isinstance(estimator, SampleEstimator)):
        raise TypeError(
            "estimator must be fl.LocalLinear, fl.LocalQuadratic or fl.KernelDensity; got "
            f"{estimator!r}. For a feature space, pass the features as the samples."
        )
    return kind, LocalLinear() if estimator is None else estimator, sharper


@torch.compiler.disable
def _measure(
    function: Callable[[Problem], Tensor], particles: Tensor | Samples, target: Tensor | Samples
) -> Tensor:
    points = as_samples("particles", particles).points
    with exact(points.device):
        value = function(check_problem(particles, target)).to(result_dtype(points))
    return require_finite_result(value if points.ndim == 3 else value[0])
