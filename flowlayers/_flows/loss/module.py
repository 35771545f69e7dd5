"""`FlowLoss`: its arguments, and the way from what a user passes to a value with a gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count, one_of
from flowlayers._base.deferred import checking, when_read
from flowlayers._base.densities import is_density
from flowlayers._base.devices import TRACEABLE, exact, result_dtype, traced, working_dtype
from flowlayers._base.notices import once, warn
from flowlayers._base.ranks import Ranks, gather_samples, own, ranks_of, world_size
from flowlayers._base.samples import Cloud, Samples, as_samples, check_cloud, check_pair
from flowlayers._base.state import VersionedModule
from flowlayers._estimators.base import require_finite_result
from flowlayers._features.space import Pullback, features_of, target_features
from flowlayers._flows.loss.draws import draws_like
from flowlayers._flows.loss.estimated import towards_density
from flowlayers._flows.loss.gradient import with_gradient
from flowlayers._flows.loss.push import Route
from flowlayers._flows.loss.queue import Queue
from flowlayers._flows.loss.views import Views
from flowlayers._flows.stepper import unwrap
from flowlayers._ops.backends.choice import BACKENDS


class FlowLoss(VersionedModule):
    """A loss that trains a generator, or aligns features, with no discriminator.

        value = 2 E|x − y| − E|x − x'| − E|y − y'|,    gradient at x = −V(x) / n

    The value is the unbiased energy distance between the generated rows x and the target's rows y.
    The gradient is not the value's: V is a step of a flow towards the target, and its expectation
    vanishes when the two sides agree. It reaches `generated` alone: not the target, a context or
    a feature map. Both arguments may be `Samples`, and the target may be a density. Distances are
    taken as they are, so give the columns comparable scales. `docs/losses.md` has the method.

    Args:
        estimator: None takes the default field, which trains generators best. Otherwise V comes
            from the estimator's proximal step. In a `FeatureSpace`, x stands for the features,
            and the map may return several views: a list of tensors, or one with places.
        gather: with a process group, use the rows of all ranks. Every rank must then call the
            loss; each gets the same value, and DDP's averaged gradient is that of one process.
        queue_size: in training mode, add recent target rows to each batch, up to this many in all.
        normalize: measure lengths in the target's radius, so that neither the value nor the
            gradient of a generator's weights depends on the data's unit. Views always are.
        backend: as for `LocalLinear`. "auto" takes the Triton kernel on CUDA.
        process_group: the ranks that `gather` means; by default, all.

    Example:
        >>> shift = torch.zeros(1, requires_grad=True)
        >>> target = torch.linspace(2, 3, 50)[:, None]
        >>> FlowLoss()(target - 2 + shift, target).backward()
        >>> bool(shift.grad < 0)
        True
    """

    # Pickles of format version 1 lack these.
    normalize, backend = False, "auto"
    _group: Ranks = True
    _calls = 0

    def __init__(
        self,
        estimator: nn.Module | None = None,
        *,
        gather: bool = True,
        queue_size: int = 0,
        normalize: bool = False,
        backend: str = "auto",
        process_group: Any = None,
    ) -> None:
        super().__init__()
        unwrap(estimator)
        self.estimator, self.gather, self.normalize = estimator, gather, normalize
        self.backend = one_of("backend", backend, BACKENDS)
        self.queue = Queue(queue_size) if count("queue_size", queue_size, least=0) else None
        self._group = ranks_of(True, process_group)
        self._warned: set[str] = set()

    def forward(self, generated: Tensor | Samples, target: Any) -> Tensor:
        """A scalar; for a batch of problems, their mean."""
        plain = self.estimator is None and self.queue is None and not is_density(target)
        if plain and TRACEABLE and traced() and world_size(self.gather and self._group) == 1:
            return self._loss(generated, target)
        return self._eager_loss(generated, target)

    @torch.compiler.disable
    def _eager_loss(self, generated: Tensor | Samples, target: Any) -> Tensor:
        with once(self._warned), checking():
            if torch.is_grad_enabled() and _is_trained(target) and not _is_trained(generated):
                warn(
                    "swapped",
                    "FlowLoss passes gradients to its first argument alone, but only the second "
                    "has any. The order is loss(generated, target).",
                )
            loss = self._loss(generated, target)
        if self.training and (self.estimator is not None or is_density(target)):
            self._calls += 1
        if world_size(self.gather and self._group) > 1:
            # DDP fails on a parameter that gets no gradient at all.
            loss = loss + sum(0 * p.sum() for p in self.parameters() if p.requires_grad)
        return loss

    def _loss(self, generated: Tensor | Samples, target: Any) -> Tensor:
        given = generated.points if isinstance(generated, Samples) else generated
        device = given.device if isinstance(given, Tensor) else torch.device("cpu")
        with exact(device), torch.no_grad():
            value, gradient = self._value_and_gradient(generated, target, device)
        autocast = device.type != "meta" and torch.is_autocast_enabled(device.type)
        value = value.to(working_dtype(given) if autocast else result_dtype(given))
        return with_gradient(require_finite_result(value), given, require_finite_result(gradient))

    def _value_and_gradient(
        self, generated: Any, target: Any, device: torch.device
    ) -> tuple[Tensor, Tensor]:
        ranks, (space, estimator) = self.gather and self._group, unwrap(self.estimator)
        views = None if space is None else Views(space.feature_map)
        pullbacks: list[Pullback] = []

        def ours() -> Samples:
            sample = _detached("generated", generated)
            if views is None:
                return sample
            if world_size(ranks) > 1 and not sample.points.numel():
                _learn_shapes(views, sample.points)
                return sample
            pullbacks.append(Pullback(views, "generated", _without_context(sample)))
            return sample.with_points(pullbacks[0].features.points)

        def theirs() -> Samples:
            sample = _detached("target", target)
            if views is None or (world_size(ranks) > 1 and not sample.points.numel()):
                return sample
            rows = _detached("generated", generated).points
            return sample.with_points(target_features(views, _without_context(sample), rows).points)

        particles, shares = _everyone("generated", ours, device, ranks)
        goal = target if is_density(target) else _everyone("target", theirs, device, ranks)[0]
        shapes = [] if views is None else views.shapes
        field, value, cloud = self._push(particles, goal, estimator, shapes, ranks)
        # DDP averages over the ranks what should be summed.
        gradient = (field * (-world_size(ranks) * cloud.masses())[..., None])[:, own(shares, ranks)]
        if pullbacks:
            gradient = pullbacks[0].pull(gradient.reshape(pullbacks[0].features.points.shape))
        return value, gradient

    def _push(
        self, particles: Samples, target: Any, estimator: Any, shapes: list, ranks: Ranks
    ) -> tuple[Tensor, Tensor, Cloud]:
        """V at the rows of all ranks, the value, and those rows."""
        call, queue = self._calls * self.training, self.queue if self.training else None
        if is_density(target):
            if shapes:
                raise ValueError(
                    "A density cannot be the target of several views. Pass a sample as the target, "
                    "or let feature_map return one tensor of shape (n, features)."
                )
            cloud = check_cloud("generated", _without_context(particles))
            drawn = None if estimator is not None else draws_like(target, cloud.points, call)
            if drawn is None:
                as_samples("generated", particles)  # A flow's step cannot honour a context.
                field, value = towards_density(estimator, cloud, target, ranks)
                if self.normalize:
                    field = field / cloud.variance().sum(-1, keepdim=True).clamp_min(1e-30)
                return field / len(field), value.mean(), cloud
            target, queue = particles.with_points(drawn.view(particles.points.shape)), None
        if estimator is not None:
            as_samples("generated", particles)
        generated, goal = check_pair(particles, target)
        if queue is not None:
            target = queue.with_batch(target)
            goal = check_pair(particles, target)[1]

        conditions = 0 if particles.context is None else particles.context.shape[-1]
        route = Route(estimator, conditions, self.backend, ranks, call)
        if shapes:
            field, value = route.push_views(generated, goal, shapes)
        else:
            field, value = route.push(generated, goal, self.normalize)
        if queue is not None:  # After the checks, which keep a bad batch out.
            when_read(value, lambda _: setattr(queue, "rows", target))
        return field, value, generated


def _everyone(
    name: str, produce: Callable[[], Samples], device: torch.device, ranks: Ranks
) -> tuple[Samples, list[slice]]:
    if world_size(ranks) == 1:
        return produce(), [slice(None)]
    sample, shares = gather_samples(name, produce, device, ranks=ranks)
    if sample is None:
        raise ValueError(f"{name} is empty on every rank. Pass at least one row on some rank.")
    return sample, shares


def _learn_shapes(views: Views, no_rows: Tensor) -> None:
    """A rank without rows still does its share of each view's work."""
    features_of(views, "generated", no_rows.new_ones(1, *no_rows.shape[1:]))


def _detached(name: str, value: Any) -> Samples:
    return as_samples(name, value, with_context=True).map(torch.detach)


def _without_context(sample: Samples) -> Samples:
    return Samples.unchecked(sample.points, sample.weights, sample.labels)


def _is_trained(sample: Any) -> bool:
    return bool(getattr(getattr(sample, "points", sample), "requires_grad", False))
