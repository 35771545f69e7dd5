"""`FlowLoss`: its arguments, and the way from what a user passes to a value with a gradient."""

from typing import Any

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count, one_of
from flowlayers._base.deferred import checking, raising, tainted, unless
from flowlayers._base.densities import is_density
from flowlayers._base.devices import (
    TRACEABLE,
    exact,
    on_host,
    readable,
    result_dtype,
    traced,
    working_dtype,
)
from flowlayers._base.gathering import gather_samples
from flowlayers._base.notices import once, warn
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Cloud, Samples, as_samples, check_cloud, check_pair
from flowlayers._base.state import FORMAT_VERSION, VersionedModule, check_version
from flowlayers._estimators.base import require_finite_result
from flowlayers._features.space import (
    FeatureSpace,
    Pullback,
    features_of,
    map_of,
    refit,
    target_features,
    unwrap,
)
from flowlayers._loss.draws import draws_like, seed_from
from flowlayers._loss.estimated import towards_density
from flowlayers._loss.gradient import with_gradient
from flowlayers._loss.queue import Queue
from flowlayers._loss.routes import Route
from flowlayers._loss.twins import may_repeat, mention_views
from flowlayers._loss.views import Views
from flowlayers._ops.backends.choice import BACKENDS

_FIRST_LOOK = 8


class _Twins(Exception):
    """The generated rows turn out to repeat."""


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
    _group: Ranks | bool = True
    _calls = 0  # in training, of those whose result depends on their number
    _seed: int | None = None  # of a prior's draws
    _seen, _expects_twins = 0, False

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
        self._group = Ranks.of(True, process_group)

    def forward(self, generated: Tensor | Samples, target: Any) -> Tensor:
        """A scalar; for a batch of problems, their mean."""
        plain = self.estimator is None and self.queue is None and not is_density(target)
        traceable = plain and TRACEABLE and self._ranks.size == 1
        compiled = torch.compiler.is_compiling() and not traceable
        loss = self._loss_eagerly if compiled else self._loss
        try:
            return loss(generated, target)
        except _Twins:
            self._expects_twins = True
            return loss(generated, target)

    def _has_twins(self, generated: Cloud) -> bool:
        """One card is not kept waiting: the call goes on, and starts again if there were some."""
        if self._expects_twins or not readable(generated.points):
            return self._expects_twins
        if on_host(generated.points) or self._ranks.size > 1:
            return bool(may_repeat(generated))
        unless(~may_repeat(generated), raising(_Twins, ""))
        return False

    @property
    def _ranks(self) -> Ranks:
        group = self._group if isinstance(self._group, Ranks) else Ranks(True)
        return group if self.gather else ALONE

    def _loss(self, generated: Tensor | Samples, target: Any) -> Tensor:
        given = generated.points if isinstance(generated, Samples) else generated
        device = given.device if isinstance(given, Tensor) else torch.device("cpu")
        swapped = torch.is_grad_enabled() and _is_trained(target) and not _is_trained(generated)
        autocast = device.type != "meta" and torch.is_autocast_enabled(device.type)
        with self._ranks.guarded(device) as ranks, once(self._warned), checking():
            if swapped:
                warn(
                    "swapped",
                    "FlowLoss passes gradients to its first argument alone, but only the second "
                    "has any. The order is loss(generated, target).",
                )
            with exact(device), torch.no_grad():
                particles, goal, shapes, pullback = self._features(generated, target, ranks)
                particles, shares = _everyone("generated", particles, ranks)
                goal = goal if is_density(goal) else _everyone("target", goal, ranks)[0]
                field, value, cloud = self._field(particles, goal, shapes, ranks)
                # DDP averages over the ranks what should be summed.
                gradient = (field * (-ranks.size * cloud.masses())[..., None])[
                    :, shares[ranks.rank]
                ]
                if pullback is not None:
                    gradient = pullback.pull(gradient.reshape(pullback.features.points.shape))
            value = value.to(working_dtype(given) if autocast else result_dtype(given))
            loss = with_gradient(
                require_finite_result(value), given, require_finite_result(gradient)
            )
        if self.training and (self.estimator is not None or is_density(target)):
            self._calls += 1
        if ranks.size > 1:  # DDP fails on a parameter that gets no gradient at all.
            loss = loss + sum(0 * p.sum() for p in self.parameters() if p.requires_grad)
        return loss

    _loss_eagerly = torch.compiler.disable(_loss)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """A loss that counts no calls adds no entry."""
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._calls:
            numbers = [FORMAT_VERSION, self._calls, -1 if self._seed is None else self._seed]
            state[prefix + "progress"] = torch.tensor(numbers, device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "progress" in state:
            version, calls, seed = map(int, state.pop(prefix + "progress").tolist()[:3])
            check_version({"format_version": version}, "FlowLoss")
            self._calls, self._seed = calls, None if seed < 0 else seed
        super()._load_from_state_dict(state, prefix, *rest)

    def _features(
        self, generated: Any, target: Any, ranks: Ranks
    ) -> tuple[Samples, Any, list, Pullback | None]:
        """This rank's rows of both sides as they are compared; the views' shapes; the way back."""
        ours, space = _detached("generated", generated), unwrap(self.estimator)[0]
        theirs = target if is_density(target) else _detached("target", target)
        if space is None:
            return ours, theirs, [], None
        if self.training and space.refit_every and self._calls % space.refit_every == 0:
            self._refit(space, ours, theirs, ranks)
        views, rows, pullback = Views(map_of(space, is_density(target))), ours.points, None
        if ranks.size > 1 and not rows.numel():  # It still does its share of each view's work.
            features_of(views, "generated", rows.new_ones(1, *rows.shape[1:]))
        else:
            pullback = Pullback(views, "generated", _without_context(ours))
            ours = ours.with_points(pullback.features.points)
        if isinstance(theirs, Samples) and (ranks.size == 1 or theirs.points.numel()):
            theirs = theirs.with_points(
                target_features(views, _without_context(theirs), rows).points
            )
        return ours, theirs, views.shapes, pullback

    def _draws(self, target: Any, points: Tensor, call: int) -> Tensor | None:
        seed = seed_from(points) if self._seed is None else self._seed
        if self.training and readable(points):
            self._seed = seed
        return draws_like(target, points, seed + call)

    def _refit(self, space: FeatureSpace, ours: Samples, theirs: Any, ranks: Ranks) -> None:
        """On the rows of all ranks. The queue's features are then those of another map."""
        images = ours.points.ndim > 3
        sides = [
            side if is_density(side) else _everyone(name, _without_context(side), ranks, images)[0]
            for name, side in (("generated", ours), ("target", theirs))
        ]
        refit(space, sides[0], sides[1], self._ranks)
        if self.queue is not None:
            self.queue.clear()

    def _field(
        self, particles: Samples, target: Any, shapes: list, ranks: Ranks
    ) -> tuple[Tensor, Tensor, Cloud]:
        """V at the rows of all ranks, the value, and those rows."""
        estimator: Any = unwrap(self.estimator)[1]
        call, queue = self._calls * self.training, self.queue if self.training else None
        if is_density(target):
            if shapes:
                raise ValueError(
                    "A density cannot be the target of several views. Pass a sample as the target, "
                    "or let feature_map return one tensor of shape (n, features)."
                )
            cloud = check_cloud("generated", _without_context(particles))
            drawn = None if estimator is not None else self._draws(target, cloud.points, call)
            if drawn is None:
                as_samples("generated", particles)  # A flow's step cannot honour a context.
                field, value = towards_density(estimator, cloud, target, ranks)
                if self.normalize:
                    field = field / cloud.variance().sum(-1, keepdim=True).clamp_min(1e-30)
                return tainted(field / len(field), *cloud), tainted(value, *cloud).mean(), cloud
            target, queue = particles.with_points(drawn.view(particles.points.shape)), None
        if estimator is not None:
            as_samples("generated", particles)
        generated, goal = check_pair(particles, target)
        if queue is not None:
            target = queue.with_batch(target)
            goal = check_pair(particles, target)[1]

        conditions = 0 if particles.context is None else particles.context.shape[-1]
        if self.training and not traced():
            # A look makes a card wait, so it gets ever rarer, and a card's first call has none.
            self._seen += 1
            if self._seen.bit_count() == 1 and (self._seen > _FIRST_LOOK or on_host(goal.points)):
                mention_views(generated, goal, conditions)
        route = Route(estimator, conditions, self.backend, ranks, call, self._has_twins)
        field, value = route.field(generated, goal, shapes, self.normalize)
        given = *generated, *goal
        field, value = tainted(field, *given), tainted(value.expand(len(field)), *given).mean()
        if queue is not None:
            queue.keep(target, value)
        return field, value, generated


def _everyone(
    name: str, ours: Samples, ranks: Ranks, images: bool = False
) -> tuple[Samples, list[slice]]:
    if ranks.size == 1:
        return ours, [slice(None)]
    sample, shares = gather_samples(name, ours, ranks, images=images)
    if sample is None:
        raise ValueError(f"{name} is empty on every rank. Pass at least one row on some rank.")
    return sample, shares


def _detached(name: str, value: Any) -> Samples:
    return as_samples(name, value, with_context=True).map(torch.detach)


def _without_context(sample: Samples) -> Samples:
    return Samples.unchecked(sample.points, sample.weights, sample.labels)


def _is_trained(sample: Any) -> bool:
    return bool(getattr(getattr(sample, "points", sample), "requires_grad", False))
