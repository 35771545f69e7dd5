"""The coordinates that a step is taken in: features, and those in which a support has no edge."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from flowlayers._base.densities import is_density
from flowlayers._base.devices import readable
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud, Problem, Samples, as_cloud, check_cloud
from flowlayers._base.subsets import pool
from flowlayers._base.syncs import tainted
from flowlayers._estimators.base import Estimator
from flowlayers._estimators.fitting import problem_of
from flowlayers._features.space import FeatureSpace, Pullback, map_of, target_features
from flowlayers._flows.density.support import Support, support_of
from flowlayers._flows.state import State


class Features:
    """The features z = f(x) of the particles, of any query points, and of the target."""

    def __init__(self, space: FeatureSpace, samples: list[Samples], target: Any) -> None:
        feature_map = map_of(space, is_density(target))
        self.target = target_features(feature_map, target, samples[0].points)
        named = zip(("particles", "at"), samples, strict=False)
        self._pullbacks = [Pullback(feature_map, name, sample) for name, sample in named]
        self.samples = [pullback.features for pullback in self._pullbacks]

    def pull_back(self, change: Tensor, *, damped: bool) -> Tensor:
        """A damped step is to move the features by `change`. Any other is the paper's Jᵀw."""
        parts = change.split([sample.points.shape[-2] for sample in self.samples], -2)
        pull = Pullback.pull_step if damped else Pullback.pull
        return torch.cat([pull(*pair) for pair in zip(self._pullbacks, parts, strict=True)])


class Unconstrained:
    """Coordinates in which a bounded support fills the whole space."""

    def __init__(self, support: Support, samples: list[Samples]) -> None:
        self.target = support.log_density
        self.samples = [sample.with_points(support.free(sample)) for sample in samples]
        self._support = support
        self._given = samples

    def pull_back(self, change: Tensor, *, damped: bool) -> Tensor:
        """Exactly, through the transform itself."""
        free = torch.cat([sample.points for sample in self.samples], -2)
        points = torch.cat([sample.points for sample in self._given], -2)
        present = torch.cat([self._support.present(sample) for sample in self._given], -2)
        return (self._support.transform(free + change) - points).where(present, 0)


class Coordinates:
    """Takes a state's rows into a method's coordinates, and brings steps back.

    With `check` it syncs the host, and raises an error that names any invalid value.

    Attributes:
        problem: its queries are the particles, followed by any query points.
        target: as the user gave it, but a density is one of these coordinates.
        log_p: at the particles, if the target is a density that gives it.
    """

    def __init__(
        self,
        state: State,
        target: Any,
        estimator: Estimator,
        space: FeatureSpace | None,
        ranks: Ranks,
        *,
        unconstrained: bool,
        check: bool,
    ) -> None:
        samples = [sample for sample in (state.particles, state.queries) if sample is not None]
        self._transforms: list[Features | Unconstrained] = []
        if space is not None:
            features = Features(space, samples, target)
            self._transforms.append(features)
            samples = features.samples
            target = features.target
        self._given_target = target
        self._width = samples[0].points.shape[-1]
        self._support = support_of(target) if unconstrained else None
        if self._support is not None:
            free = Unconstrained(self._support, samples)
            self._transforms.append(free)
            samples = free.samples
            target = free.target
        self.target = target
        self._batched = samples[0].points.ndim == 3
        self.problem, self.log_p = _problem(estimator, samples, target, ranks, check)

    def pull_back(self, change: Tensor, *, damped: bool) -> Tensor:
        """A `change` of the problem's queries, (batch, k, d), as one of the user's rows."""
        change = tainted(change, *self.problem.tensors())
        if not self._batched:
            change = change[0]
        for transform in reversed(self._transforms):
            change = transform.pull_back(change, damped=damped)
        return change

    def draws(self, count: int) -> Tensor | None:
        """So many rows of a target that is a Distribution, or None if it cannot be sampled.

        They follow from a fixed seed, and leave the global generators as they were.
        """
        target = self._given_target
        points = self.problem.particles.points
        if not isinstance(target, Distribution) or not readable(points):
            return None
        one_row = target.batch_shape + target.event_shape == (self._width,)
        try:
            with _seeded(points.device):
                rows = target.sample((count,) if one_row else (count, self._width))
        except NotImplementedError:
            return None
        rows = rows.reshape(count, self._width).to(points)
        return rows if self._support is None else self._support.free(Samples(rows))

    def place(self, points: Tensor, ends: Tensor) -> Tensor:
        """The user's rows, now `points`, once the problem's queries are at `ends`."""
        queries = self.problem.queries
        if self._transforms:
            return points + self.pull_back(ends - queries.points, damped=True).to(points.dtype)
        # Adding a difference would lose the digits of a target far smaller than the particles.
        ends = self.pull_back(ends, damped=True).to(points.dtype)
        return ends.where(queries.masses().reshape(*ends.shape[:-1], 1) > 0, points)


@contextmanager
def _seeded(device: torch.device) -> Iterator[None]:
    """A Distribution takes no generator, so the global ones are seeded and then put back."""
    accelerators = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(accelerators, device_type=device.type if accelerators else "cuda"):
        torch.default_generator.manual_seed(0)
        if accelerators:
            seeded = torch.Generator(device).manual_seed(0)
            torch.get_device_module(device).set_rng_state(seeded.get_state(), device)
        yield


def problem_with_queries(problem: Problem) -> Problem:
    """With its particles as its first queries, ahead of any query points."""
    particles, _, queries = problem
    if queries is particles:
        return problem
    both = pool(particles, queries)
    if particles.labels is not None and queries.labels is not None:
        both = both._replace(labels=torch.cat([particles.labels, queries.labels], 1))
    return problem._replace(queries=both)


def _problem(
    estimator: Estimator, samples: list[Samples], target: Any, ranks: Ranks, check: bool
) -> tuple[Problem, Tensor | None]:
    if isinstance(target, Cloud):  # `Method.init` has checked it.
        take_in = check_cloud if check else as_cloud
        particles = take_in("particles", samples[0], target.points.dtype)
        return Problem(particles, target, particles), None

    problem, log_p = problem_of(estimator, samples[0], target, *samples[1:], check=check)
    problem = problem_with_queries(problem)
    if estimator.takes_scores and ranks.size > 1:
        # Each rank's log-density may rest on its own mini-batch.
        totals = ranks.all_reduce(*(t for t in (problem.target.points, log_p) if t is not None))
        problem = problem._replace(target=problem.target._replace(points=totals[0] / ranks.size))
        if log_p is not None:
            log_p = totals[1] / ranks.size
    return problem, log_p
