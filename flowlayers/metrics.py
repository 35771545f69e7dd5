"""How far apart two samples are, as functions and as torchmetrics metrics."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count, one_of
from flowlayers._base.deferred import checking, tainted
from flowlayers._base.devices import exact, readable, result_dtype, working_dtype
from flowlayers._base.divergences import Algebra, Divergence, algebra_of
from flowlayers._base.groups import split
from flowlayers._base.samples import Cloud, Problem, Samples, as_samples, check_cloud, check_problem
from flowlayers._estimators.base import require_finite_result
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._estimators.permutation import permutation_test
from flowlayers._estimators.quality import near_copies, neighbour_accuracies, spread_ratio
from flowlayers._estimators.values import compared, divergence_bound, energy
from flowlayers._training.reservoir import TwoSampleMetric

__all__ = [
    "EnergyDistance",
    "FDivergence",
    "SampleQuality",
    "TwoSampleTest",
    "energy_distance",
    "f_divergence",
    "sample_quality",
    "two_sample_test",
]

_PARTS = ("points", "weights", "labels")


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
    values = {k: tainted(v, *problem.particles, *problem.target) for k, v in values.items()}
    return {
        k: (v if points.ndim == 3 else v[0]).to(result_dtype(points)) for k, v in values.items()
    }


@torch.compiler.disable
@torch.no_grad()
def two_sample_test(
    particles: Tensor | Samples, target: Tensor | Samples, permutations: int = 199, seed: int = 0
) -> dict[str, Tensor]:
    """Whether two samples differ, by an exact permutation test, and at which rows.

    Local fits predict each row's side from the other rows, in several coordinates and at several
    bandwidths, and their agreements are fused into one statistic. Memory is linear. With labels,
    rows are permuted within their class. Weights may only mark padding.

    Args:
        permutations: the smallest p-value is 1 / (permutations + 1).
        seed: of the permutations. No global random state is involved.

    Returns:
        With a leading dimension for a batch, and without gradients:

        - `p_value`: for samples of one distribution it is below α with a chance of at most α.
        - `particle_scores`, (n,), and `target_scores`, (m,): positive where the target has more
          such rows than the particles have, and negative where it has fewer.

    Example:
        >>> x, y = torch.randn(2, 200, 5, generator=torch.Generator().manual_seed(0))
        >>> x[:20] += 3
        >>> result = two_sample_test(x, y)
        >>> result["p_value"], bool(result["particle_scores"].argmin() < 20)
        (tensor(0.0050), True)
    """
    permutations, seed = count("permutations", permutations), count("seed", seed, least=0)
    points = as_samples("particles", particles).points
    if not readable(points):
        raise ValueError("two_sample_test reads its samples. Call it on real tensors, untraced.")
    with exact(points.device):
        with checking():
            ours, theirs, _ = check_problem(particles, target)
        labels = _require_exchangeable(ours, theirs)
        rows, n = torch.cat([ours.points, theirs.points], 1), ours.points.shape[1]
        present = torch.cat([ours.masses(), theirs.masses()], 1) > 0
        sides = torch.arange(rows.shape[1], device=rows.device) >= n
        p_values, scores = rows.new_empty(len(rows)), torch.zeros_like(rows[..., 0])
        for i, kept in enumerate(present):
            classes = None if labels is None else labels[i, kept]
            outcome = permutation_test(
                rows[i, kept], sides[kept], classes, permutations, seed, True
            )
            p_values[i], scores[i, kept] = outcome[:2]
    values = {"p_value": p_values, "particle_scores": scores[:, :n], "target_scores": scores[:, n:]}
    dtype = working_dtype(points)  # Half precision would round a p-value across its level.
    return {k: (v if points.ndim == 3 else v[0]).to(dtype) for k, v in values.items()}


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


class TwoSampleTest(TwoSampleMetric):
    """`two_sample_test` on all the rows passed to `update`; the options are `FDivergence`'s.

    `compute` returns the function's dict, so log its `"p_value"`. The scores are in the order in
    which the rows came, rank after rank. Beyond `max_samples` they are those of the rows kept.

    Args:
        reference: a fixed target, the same on every rank. Then `update` takes the particles
            alone. It moves with the metric, and stays out of its state dict.
    """

    higher_is_better: bool | None = None
    plot_upper_bound = 1.0
    _weighs_ranks = False

    def __init__(
        self,
        reference: Tensor | Samples | None = None,
        *,
        permutations: int = 199,
        seed: int = 0,
        max_samples: int = 10_000,
        gather: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(max_samples, gather, **kwargs)
        self.permutations, self.seed = count("permutations", permutations), seed
        sample = None
        if reference is not None:
            check_cloud("reference", reference)
            sample = as_samples("reference", reference).map(torch.detach)
        for part in _PARTS:
            self.register_buffer(f"reference_{part}", getattr(sample, part, None), persistent=False)

    def update(self, particles: Tensor | Samples, target: Tensor | Samples | None = None) -> None:
        """Add rows of both sides; or with a reference, of the particles alone."""
        reference = self._reference()
        if (target is None) == (reference is None):
            raise ValueError(
                "TwoSampleTest needs one target. Call update(particles) if it has a reference, and "
                "update(particles, target) if it has none."
            )
        super().update(particles, target if reference is None else reference.points[:0])  # type: ignore[arg-type]

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot the p-value of one result or a sequence of them, by default the current one."""
        val = self.compute() if val is None else val
        return self._plot(
            val["p_value"] if isinstance(val, dict) else [v["p_value"] for v in val], ax
        )

    def _reference(self) -> Samples | None:
        points, weights, labels = (getattr(self, f"reference_{part}") for part in _PARTS)
        return None if points is None else Samples.unchecked(points, weights, labels)

    def _all_rows(self, side: str) -> Samples:
        reference = self._reference() if side == "target" else None
        return super()._all_rows(side) if reference is None else reference

    def _compare(self, particles: Samples, target: Samples) -> dict[str, Tensor]:
        return two_sample_test(particles, target, self.permutations, self.seed)


def _require_exchangeable(*sides: Cloud) -> Tensor | None:
    """The labels of both sides, side by side."""
    for name, cloud in zip(("particles", "target"), sides, strict=True):
        masses = cloud.masses()
        if ((masses > 0) & (masses < 0.9999 * masses.amax(1, keepdim=True))).any():
            raise ValueError(
                f"{name} has unequal weights, so its rows are not exchangeable and no permutation "
                "test is exact. Pass the rows without weights, or keep each with a chance in "
                "proportion to its weight."
            )
        if cloud.labels is not None and cloud.labels.is_floating_point():
            raise ValueError(
                f"Rows are permuted within their class, so {name} needs integer labels. Pass "
                "labels.argmax(-1)."
            )
    labels = [cloud.labels for cloud in sides if cloud.labels is not None]
    return torch.cat(labels, 1) if labels else None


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
        problem = check_problem(particles, target)
        value = tainted(function(problem), *problem.particles, *problem.target).to(
            result_dtype(points)
        )
        return require_finite_result(value if points.ndim == 3 else value[0])
