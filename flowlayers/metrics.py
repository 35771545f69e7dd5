"""How far apart two samples are, as functions and as torchmetrics metrics."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count, one_of
from flowlayers._base.devices import exact, readable, result_dtype, working_dtype
from flowlayers._base.divergences import Algebra, Divergence, algebra_of
from flowlayers._base.samples import (
    Cloud,
    Problem,
    Samples,
    as_cloud,
    as_problem,
    as_samples,
    check_cloud,
    check_problem,
)
from flowlayers._base.syncs import tainted
from flowlayers._estimators.base import require_finite_result
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._estimators.quality import near_copies, neighbour_accuracies, spread_ratio
from flowlayers._estimators.values import compared, divergence_bound, effect_size, energy
from flowlayers._stats.outliers import without_outliers
from flowlayers._stats.permutation.procedure import ALL_PAIRS, Reference, two_sample
from flowlayers._stats.scales import column_scales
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

    From n rows a KL bound stays below log n. A row's group or duplicates are held out with it.
    With labels it is the mean over the particles' classes. It is differentiable, in linear time.

    With a bandwidth of "cv" or "median" it is never negative, and the columns' units do not
    matter. Any other bandwidth is a length in those units, and noise can make the bound negative.

    Args:
        divergence: as for `fl.LocalLinear`. "backward_kl" is KL(particles‖target).
        estimator: what fits the ratio; by default `fl.LocalLinear()`, with a bandwidth by "cv",
            or for large samples the model of `fl.LandmarkField`.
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
    particles: Tensor | Samples, target: Tensor | Samples, *, unbiased: bool = True
) -> Tensor:
    """2 E|x − y| − E|x − x′| − E|y − y′|, in the data's units: zero on average for like samples.

    No row is paired with itself, its group or its exact duplicates, so the value may be slightly
    negative. With labels it is the mean over the particles' classes that have two rows a side. It
    is differentiable. Beyond about 11,000 rows a side it takes a part of the pairs, in linear time.
    Returns a scalar, or (batch,).

    Args:
        unbiased: False pairs each row with itself too. The value is then never negative, but too
            large for small samples or classes, and lower for a sample that has shrunk.

    Example:
        >>> energy_distance(torch.zeros(3, 1), torch.ones(2, 1))
        tensor(2.)
    """
    return _measure(lambda problem: energy(problem, unbiased=unbiased), particles, target)


@torch.compiler.disable
@torch.no_grad()
def sample_quality(
    particles: Tensor | Samples, target: Tensor | Samples, *, training_rows: Tensor | None = None
) -> dict[str, Tensor]:
    """What one distance hides: a collapse, missing modes, the wrong spread, and memorised rows.

    The samples may differ in size, and have weights, labels, groups and ties. Distances are in the
    target's column scales. Time and memory are linear in large samples.

    Args:
        target: real rows, best ones that the particles were not fitted to.
        training_rows: (k, d), the rows that they were fitted to; by default the target's.

    Returns:
        Scalars, or (batch,), without gradients:

        - `particle_accuracy` and `target_accuracy`: how often a row's nearest neighbour in its
          class is on its own side, 0.5 at best. The first rises when the particles clump or
          stray, and the second when they miss a region. Both fall when they copy its rows.
        - `spread`: the particles' standard deviation within classes over the target's, 1 at best.
        - `copies`: the proportion of particles that are three times nearer to one training row
          than to any other.
        - `copies_by_chance`: that proportion among the target's rows, which is about 3⁻ᵈ.

    Example:
        >>> real, seen = torch.randn(2, 500, 16, generator=torch.Generator().manual_seed(0))
        >>> quality = sample_quality(seen + 0.01, real, training_rows=seen)
        >>> {name: round(float(value), 1) for name, value in quality.items()}
        ... # doctest: +NORMALIZE_WHITESPACE
        {'particle_accuracy': 0.5, 'target_accuracy': 0.5, 'spread': 1.0, 'copies': 1.0,
         'copies_by_chance': 0.0}
    """
    points = as_samples("particles", particles).points
    with exact(points.device):
        given = check_problem(particles, target)
        scales = column_scales(given.target)

        def standardised(cloud: Cloud) -> Cloud:
            cloud = without_outliers(cloud, clip=True)
            return cloud._replace(points=scales.standardise(cloud.points))

        ours, theirs = standardised(given.particles), standardised(given.target)
        batches = compared(Problem(ours, theirs, ours))
        originals = None
        if training_rows is not None:
            originals = standardised(_training_cloud(training_rows, ours))
        accuracies = neighbour_accuracies(batches)
        values = {
            "particle_accuracy": accuracies[:, 0],
            "target_accuracy": accuracies[:, 1],
            "spread": spread_ratio(batches),
            "copies": near_copies(ours, originals or theirs),
            "copies_by_chance": near_copies(theirs, originals),
        }
    values = {k: tainted(v, *given.particles, *given.target) for k, v in values.items()}
    return {
        k: (v if points.ndim == 3 else v[0]).to(result_dtype(points)) for k, v in values.items()
    }


def two_sample_test(
    particles: Tensor | Samples, target: Tensor | Samples, permutations: int = 199, seed: int = 0
) -> dict[str, Tensor]:
    """Whether two samples differ, by how much, and at which rows: a permutation test.

    It fuses a few views of the rows, from their means down to their nearest neighbours. Large
    samples take linear time. Given groups are permuted whole, and a group on both sides is a pair.
    Without groups, duplicates and serial dependence are found and allowed for. With labels, rows
    are permuted within their class. Weights may only mark padding.

    Args:
        permutations: the smallest p-value is 1 / (permutations + 1).
        seed: of the permutations. No global random state is involved.

    Returns:
        With a leading dimension for a batch, and without gradients:

        - `p_value`: for samples of one distribution it is below α with a chance of at most α.
        - `effect_size`: the energy distance over twice the mean distance between the sides, in
          standard units. It is about 0 for like samples and 1 for far ones, whatever their sizes.
        - `particle_scores`, (n,), and `target_scores`, (m,): positive where the target has more
          such rows than the particles have, and negative where it has fewer.

    Example:
        >>> x, y = torch.randn(2, 200, 5, generator=torch.Generator().manual_seed(0))
        >>> x[:20] += 3
        >>> result = two_sample_test(x, y)
        >>> result["p_value"], bool(result["particle_scores"].argmin() < 20)
        (tensor(0.0050), True)
    """
    return _test(particles, target, permutations, seed, None)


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

    unbiased = False  # what a pickle of format 1 means, which lacks it

    def __init__(
        self,
        *,
        unbiased: bool = True,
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

    def __init__(
        self,
        training_rows: Tensor | None = None,
        *,
        max_samples: int = 10_000,
        gather: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(max_samples, gather, **kwargs)
        self._fix("training_rows", training_rows)

    @property
    def training_rows(self) -> Tensor | None:
        """As they were given."""
        return None if self._fixed is None else self._fixed.points

    def _compare(self, particles: Samples, target: Samples) -> dict[str, Tensor]:
        return sample_quality(particles, target, training_rows=self.training_rows)


class TwoSampleTest(TwoSampleMetric):
    """`two_sample_test` on all the rows passed to `update`; the options are `FDivergence`'s.

    `compute` returns the function's dict, so log its `"p_value"` and `"effect_size"`. There is one
    score for each row seen, in the order seen, rank after rank.

    Args:
        reference: a fixed target, the same on every rank. Then `update` takes the particles
            alone. A large one is prepared at the first `compute`, so that later ones cost little.
            It moves with the metric, and stays out of its state dict.
        max_samples: by default all rows are kept. With a bound, the rows beyond it score NaN.
    """

    higher_is_better: bool | None = None
    plot_upper_bound = 1.0
    _weighs_ranks = False
    _prepared: tuple[Samples, Reference] | None = None  # the reference, and what was made of it

    def __init__(
        self,
        reference: Tensor | Samples | None = None,
        *,
        permutations: int = 199,
        seed: int = 0,
        max_samples: int | None = None,
        gather: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(max_samples, gather, **kwargs)
        self.permutations = count("permutations", permutations)
        self.seed = seed
        self._fix("reference", reference)

    def update(self, particles: Tensor | Samples, target: Tensor | Samples | None = None) -> None:
        """Add rows of both sides; or with a reference, of the particles alone."""
        reference = self._fixed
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

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_prepared": None}

    def _all_rows(self, side: str) -> Samples:
        if side == "target" and self._fixed is not None:
            return self._fixed
        return super()._all_rows(side)

    def _compare(self, particles: Samples, target: Samples) -> dict[str, Tensor]:
        result = _test(particles, target, self.permutations, self.seed, self._reference())
        result["particle_scores"] = self._as_seen("particles", result["particle_scores"])
        if self._fixed is None:
            result["target_scores"] = self._as_seen("target", result["target_scores"])
        return result

    @torch.no_grad()
    def _reference(self) -> Reference | None:
        """The prepared reference, if it is large. A move to another device prepares it again."""
        fixed = self._fixed
        if fixed is None or fixed.points.ndim != 2 or len(fixed.points) <= ALL_PAIRS // 2:
            return None
        if self._prepared is None or self._prepared[0].points is not fixed.points:
            with exact(fixed.points.device):
                rows = _testable("reference", as_cloud("reference", fixed))[0][0]
                self._prepared = fixed, Reference(rows)
        return self._prepared[1]


@torch.compiler.disable
@torch.no_grad()
def _test(
    particles: Any, target: Any, permutations: int, seed: int, reference: Reference | None
) -> dict[str, Tensor]:
    """`two_sample_test`, where `reference` may be the `target` as it was prepared."""
    count("permutations", permutations)
    count("seed", seed, least=0)
    points = as_samples("particles", particles).points
    if not readable(points):
        raise ValueError("two_sample_test reads its samples. Call it on real tensors, untraced.")
    with exact(points.device):
        problem = (check_problem if reference is None else as_problem)(particles, target)
        ours = _testable("particles", problem.particles)
        theirs = _testable("target", problem.target)
        results = []
        for (x, x_present), (y, y_present) in zip(ours, theirs, strict=True):
            if reference is None:
                outcome = two_sample(x, y, permutations, seed)
            else:
                outcome = reference.test(x, permutations, seed)
            scores = [
                part.new_zeros(len(present)).masked_scatter(present, part)
                for part, present in zip(outcome.scores, (x_present, y_present), strict=True)
            ]
            p_value = torch.tensor(
                outcome.p_value, dtype=working_dtype(points), device=points.device
            )
            results.append([p_value, effect_size(*outcome.standardised), *scores])
    names = ("p_value", "effect_size", "particle_scores", "target_scores")
    # Half precision would round a p-value across its level.
    values = [torch.stack(parts).to(working_dtype(points)) for parts in zip(*results, strict=True)]
    return {k: v if points.ndim == 3 else v[0] for k, v in zip(names, values, strict=True)}


def _testable(name: str, cloud: Cloud) -> list[tuple[Samples, Tensor]]:
    """Each entry of the batch without its padding, and which rows those are."""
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
    entries = []
    for entry, present in enumerate(masses > 0):
        rows = entry, slice(None) if cloud.weights is None else present
        entries.append((cloud._replace(weights=None).map(itemgetter(rows)).samples(), present))
    return entries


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
) -> tuple[Algebra, SampleEstimator | None, bool]:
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
    return kind, estimator, sharper


@torch.compiler.disable
def _measure(
    function: Callable[[Problem], Tensor], particles: Tensor | Samples, target: Tensor | Samples
) -> Tensor:
    points = as_samples("particles", particles).points
    with exact(points.device):
        problem = check_problem(particles, target)
        value = tainted(function(problem), *problem.particles, *problem.target).to(
            result_dtype(points)
        )
        return require_finite_result(value if points.ndim == 3 else value[0])
