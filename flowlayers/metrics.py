"""How far apart two samples are, as functions and as torchmetrics metrics."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import one_of
from flowlayers._base.deferred import checking
from flowlayers._base.devices import exact, result_dtype
from flowlayers._base.divergences import Algebra, Divergence, algebra_of
from flowlayers._base.groups import split
from flowlayers._base.samples import Cloud, Problem, Samples, as_samples, check_cloud, check_problem
from flowlayers._estimators.base import require_finite_result
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._estimators.quality import near_copies, neighbour_accuracies, spread_ratio
from flowlayers._estimators.values import compared, divergence_bound, energy
from flowlayers._training.reservoir import TwoSampleMetric

__all__ = [
    "EnergyDistance",
    "FDivergence",
    "SampleQuality",
    "energy_distance",
    "f_divergence",
    "sample_quality",
]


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

    From n rows a KL bound stays below log n. A row's copies are held out with it. With labels it
    is the mean over the particles' classes. It is differentiable.

    With a bandwidth of "cv" or "median" it is never negative, and the columns' units do not
    matter. Any other bandwidth is a length in those units, and noise can make the bound negative.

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


def energy_distance(
    particles: Tensor | Samples, target: Tensor | Samples, *, unbiased: bool = False
) -> Tensor:
    """2 E|x − y| − E|x − x′| − E|y − y′|, over all pairs: zero for equal samples, never negative.

    With labels it is the mean over the particles' classes. It is differentiable, and takes linear
    memory. Returns a scalar, or (batch,).

    Args:
        unbiased: leave out the pairs of a row with itself or its copies. Two samples of one
            distribution then give zero on average, and so often less, however small their classes.
            A class with only one row on a side is left out.

    Example:
        >>> energy_distance(torch.zeros(3, 1), torch.ones(2, 1))
        tensor(2.)
    """
    return _measure(lambda problem: energy(problem, unbiased), particles, target)


@torch.compiler.disable
@torch.no_grad()
def sample_quality(
    particles: Tensor | Samples, target: Tensor | Samples, *, training_rows: Tensor | None = None
) -> dict[str, Tensor]:
    """What one distance hides: a collapse, missing modes, the wrong spread, and memorised rows.

    The samples may differ in size, and have weights, labels and ties. Memory is linear.

    Args:
        target: real rows, best ones that the particles were not fitted to.
        training_rows: (k, d), the rows that they were fitted to; by default the target's.

    Returns:
        Scalars, or (batch,), without gradients:

        - `particle_accuracy` and `target_accuracy`: how often a row's nearest neighbour in its
          class is on its own side, 0.5 at best. The first rises when the particles clump or
          stray, and the second when they leave gaps. Both fall when they sit on the target's rows.
        - `spread`: the particles' deviation within classes over the target's, 1 at best.
        - `copies`: the share of particles that are three times nearer to one training row than to
          any other.
        - `copies_by_chance`: that share among the target's rows, which is about 3⁻ᵈ.

    Example:
        >>> real, seen = torch.randn(2, 500, 16, generator=torch.Generator().manual_seed(0))
        >>> quality = sample_quality(seen + 0.01, real, training_rows=seen)
        >>> {name: round(float(value), 1) for name, value in quality.items()}
        ... # doctest: +NORMALIZE_WHITESPACE
        {'particle_accuracy': 0.5, 'target_accuracy': 0.5, 'spread': 1.0, 'copies': 1.0,
         'copies_by_chance': 0.0}
    """
    points = as_samples("particles", particles).points
    with checking(), exact(points.device):
        problem = check_problem(particles, target)
        groups = compared(problem, split(problem))
        originals = None
        if training_rows is not None:
            originals = _training_cloud(training_rows, problem.particles)
        accuracies = neighbour_accuracies(groups)
        values = {
            "particle_accuracy": accuracies[:, 0],
            "target_accuracy": accuracies[:, 1],
            "spread": spread_ratio(groups),
            "copies": near_copies(problem.particles, originals or problem.target),
            "copies_by_chance": near_copies(problem.target, originals),
        }
    return {
        k: (v if points.ndim == 3 else v[0]).to(result_dtype(points)) for k, v in values.items()
    }


class FDivergence(TwoSampleMetric):
    """`f_divergence` between all the rows passed to `update(particles, target)`.

    Args:
        max_samples: each rank keeps a uniform sample of at most this many rows of each side.
        gather: in a distributed run, `compute` uses the rows of all ranks, and all must call it.
        kwargs: for `torchmetrics.Metric`. With `process_group`, only its ranks pool their rows.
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

    unbiased = False  # for pickles of format version 1

    def __init__(
        self,
        *,
        unbiased: bool = False,
        max_samples: int = 10_000,
        gather: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(max_samples, gather, **kwargs)
        self.unbiased = unbiased

    def _compare(self, particles: Samples, target: Samples) -> Tensor:
        return energy_distance(particles, target, unbiased=self.unbiased)


class SampleQuality(TwoSampleMetric):
    """`sample_quality` between all the rows passed to `update`; the options are `FDivergence`'s.

    `compute` returns a dict, for `self.log_dict`. The `training_rows` move with the metric, and
    stay out of its state dict.
    """

    higher_is_better: bool | None = None
    training_rows: Tensor | None

    def __init__(
        self,
        training_rows: Tensor | None = None,
        *,
        max_samples: int = 10_000,
        gather: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(max_samples, gather, **kwargs)
        if training_rows is not None:
            check_cloud("training_rows", training_rows)
            training_rows = training_rows.detach()
        self.register_buffer("training_rows", training_rows, persistent=False)

    def _compare(self, particles: Samples, target: Samples) -> dict[str, Tensor]:
        return sample_quality(particles, target, training_rows=self.training_rows)


def _training_cloud(rows: Tensor, particles: Cloud) -> Cloud:
    batch, _, width = particles.points.shape
    cloud = check_cloud("training_rows", rows, particles.points.dtype)
    if cloud.points.shape[-1] != width or len(cloud.points) not in (1, batch):
        raise ValueError(
            f"training_rows must have shape (k, {width}), with the particles' columns; got "
            f"{tuple(as_samples('training_rows', rows).points.shape)}."
        )
    return Cloud(cloud.points.to(particles.points.device).expand(batch, -1, -1))


def _options(
    divergence: str | Divergence, estimator: nn.Module | None, bound: str
) -> tuple[Algebra, SampleEstimator, bool]:
    sharper = one_of("bound", bound, ("variational", "donsker_varadhan")) != "variational"
    kind = algebra_of(divergence)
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
    with checking(), exact(points.device):
        value = function(check_problem(particles, target)).to(result_dtype(points))
        return require_finite_result(value if points.ndim == 3 else value[0])
