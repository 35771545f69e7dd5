"""Training a module by pushing its outputs along a frozen field."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from flowlayers._base.checks import count
from flowlayers._base.densities import is_density
from flowlayers._base.devices import exact, result_dtype, working_dtype
from flowlayers._base.groups import Group, merge, split, typical
from flowlayers._base.notices import once, warn
from flowlayers._base.queue import latest, restored, stored
from flowlayers._base.ranks import (
    even_shares,
    gather_rows,
    gather_samples,
    own,
    world_size,
)
from flowlayers._base.samples import Problem, Samples, as_samples, check_cloud, check_problem
from flowlayers._base.state import FORMAT_VERSION, VersionedModule, check_version
from flowlayers._base.subsets import subset
from flowlayers._estimators.bandwidth import length_of
from flowlayers._estimators.base import require_finite_result
from flowlayers._estimators.fitting import field_of, groups_of
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._features.space import Pullback
from flowlayers._flows.schedules import Constant
from flowlayers._flows.state import State
from flowlayers._flows.stepper import Stepper, is_auto, unwrap
from flowlayers._flows.to_sample import default_step
from flowlayers._ops.balanced import balanced_displacement
from flowlayers._ops.neighbours import median_square_distance

# Bandwidths, times the median rule between the two samples. An estimator's are wider: without
# balancing, a narrow kernel sees little but the particle itself, and shrinks the sample.
_SCALES, _ESTIMATOR_SCALES = (0.4, 0.2, 0.1, 0.05), (0.8, 0.4, 0.2)
_MEDIAN_ROWS = 64


class FlowLoss(VersionedModule):
    """A loss that trains a generator, or aligns features, with no discriminator.

        loss = ½ mean |x − stopgrad(x + V(x))|²

    V is one step of a flow from the generated rows x towards the target, so the loss falls as the
    fit improves. Its gradient, −V / n, reaches `generated` alone: not the target, and not a
    feature map. Both arguments may be `Samples` with weights or labels. Distances are taken as
    they are, so give the columns comparable scales.

    Args:
        estimator: None takes differences of balanced kernel means, which train generators best.
            Otherwise V is the estimator's proximal step. The default, and the bandwidth "auto",
            average several bandwidths that follow the distance between the samples. In a
            `FeatureSpace`, x stands for the features.
        gather: with a process group, use the rows of all ranks. Every rank must then call the
            loss; each gets the same value, and DDP's averaged gradient is that of one process.
        queue_size: in training mode, add recent target rows to each batch, up to this many in all.

    Example:
        >>> shift = torch.zeros(1, requires_grad=True)
        >>> target = torch.linspace(2, 3, 50)[:, None]
        >>> FlowLoss()(target - 2 + shift, target).backward()
        >>> bool(shift.grad < 0)
        True
    """

    def __init__(
        self, estimator: nn.Module | None = None, *, gather: bool = True, queue_size: int = 0
    ) -> None:
        super().__init__()
        unwrap(estimator)
        self.estimator, self.gather = estimator, gather
        self.queue = _Queue(queue_size) if count("queue_size", queue_size, least=0) else None
        self._warned: set[str] = set()

    @torch.compiler.disable
    def forward(self, generated: Tensor | Samples, target: Any) -> Tensor:
        """A scalar; for a batch of problems, their mean."""
        given = generated.points if isinstance(generated, Samples) else generated
        device = given.device if isinstance(given, Tensor) else torch.device("cpu")
        ranks, space = world_size(self.gather), unwrap(self.estimator)[0]
        views: list[Pullback] = []

        def ours() -> Samples:
            sample = as_samples("generated", generated)
            if space is not None and (ranks == 1 or sample.points.numel()):
                views.append(Pullback(space.feature_map, "generated", sample))
                return views[0].features
            return sample

        def theirs() -> Samples:
            sample = as_samples("target", target)
            if space is not None and (ranks == 1 or sample.points.numel()):
                return space._target_features(sample, as_samples("generated", generated).points)
            return sample

        swapped = torch.is_grad_enabled() and _is_trained(target) and not _is_trained(generated)
        with torch.no_grad(), exact(device), once(self._warned):
            if swapped:
                warn(
                    "swapped",
                    "FlowLoss passes gradients to its first argument alone, but only the second "
                    "has any. The order is loss(generated, target).",
                )
            particles, shares = self._everyone("generated", ours, device)
            cloud = check_cloud("generated", particles)
            goal = target if is_density(target) else self._everyone("target", theirs, device)[0]
            push = self._displacement(particles, goal)
            weights = cloud.masses()[..., None] / len(push)
            value = (weights * push.square()).sum() / 2
            # DDP averages over the ranks what should be summed.
            gradient = (-ranks * weights * push)[:, own(shares)]
            if views:
                gradient = views[0].pull(gradient.reshape(views[0].features.points.shape))

        points = as_samples("generated", generated).points
        autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(
            device.type
        )
        value = value.to(working_dtype(points) if autocast else result_dtype(points))
        loss = _WithGradient.apply(require_finite_result(value), points, gradient)
        if ranks > 1:  # DDP fails on a parameter that gets no gradient at all.
            loss = loss + sum(0 * p.sum() for p in self.parameters() if p.requires_grad)
        return loss

    def _everyone(
        self, name: str, produce: Callable[[], Samples], device: torch.device
    ) -> tuple[Samples, list[slice]]:
        if world_size(self.gather) == 1:
            return produce(), [slice(None)]
        sample, shares = gather_samples(name, produce, device)
        if sample is None:
            raise ValueError(f"{name} is empty on every rank. Pass at least one row on some rank.")
        return sample, shares

    def _displacement(self, particles: Samples, target: Any) -> Tensor:
        """V at the rows of all ranks, (batch, n, d)."""
        estimator = unwrap(self.estimator)[1]
        if self.queue is not None and self.training and isinstance(target, Samples):
            check_problem(particles, target)  # A bad batch must not enter the queue.
            target = self.queue(target)
        if not is_density(target) and (
            estimator is None or (isinstance(estimator, SampleEstimator) and is_auto(estimator))
        ):
            return _over_scales(estimator, check_problem(particles, target), self.gather)
        schedule = Constant(0.0 if estimator is None or is_auto(estimator) else 1.0)
        stepper = Stepper(estimator, schedule=schedule, shared=self.gather)
        push = stepper.step(State(particles, steps=1), target)[1].displacement
        return push if push.ndim == 3 else push[None]


def _is_trained(sample: Any) -> bool:
    return bool(getattr(getattr(sample, "points", sample), "requires_grad", False))


def _over_scales(estimator: SampleEstimator | None, problem: Problem, shared: bool) -> Tensor:
    shares = even_shares(problem.queries.points.shape[1], shared)
    problem = problem._replace(queries=problem.queries.rows(own(shares)))
    groups = split(problem) if estimator is None else groups_of(estimator, problem)
    median = typical(groups, [_median_between(group) for group in groups], problem.particles.points)
    if estimator is None:
        parts = [
            balanced_displacement(group, group.spread(median), _SCALES, shared) for group in groups
        ]
        push = merge(groups, parts, torch.zeros_like(problem.queries.points))
    else:
        steps = []
        for bandwidth in (scale * median for scale in _ESTIMATOR_SCALES):
            step, request = default_step(estimator, bandwidth)
            steps.append(field_of(estimator, problem, groups, bandwidth, request).velocity * step)
        push = torch.stack(steps).mean(0)
    return gather_rows(push, shares)


def _median_between(group: Group) -> Tensor:
    sides = (subset(cloud, _MEDIAN_ROWS)[0] for cloud in (group.particles, group.target))
    return length_of(median_square_distance(*sides))


class _Queue(nn.Module):
    """Recent target rows. They are extra state, because DDP would overwrite a buffer."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.rows: Samples | None = None

    def forward(self, batch: Samples) -> Samples:
        self.rows = latest(self.rows, batch, self.size, dim=batch.points.ndim - 2)
        return self.rows

    def get_extra_state(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "rows": stored(self.rows)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_version(state, "FlowLoss")
        self.rows = restored(state["rows"])

    def extra_repr(self) -> str:
        return f"size={self.size}"


class _WithGradient(torch.autograd.Function):
    """`value`, whose gradient in `points` is `gradient`."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, points: Tensor, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient.reshape(points.shape)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        return None, grad * ctx.gradient, None
