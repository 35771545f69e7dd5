"""`FlowLoss`: its arguments, and the way from what a user passes to a value with a gradient."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowlayers._base.checks import count, one_of
from flowlayers._base.densities import is_density
from flowlayers._base.devices import TRACEABLE, exact, result_dtype, transformed, working_dtype
from flowlayers._base.gathering import gather_together
from flowlayers._base.notices import once
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._base.samples import Samples, as_samples
from flowlayers._base.state import FORMAT_VERSION, VersionedModule, check_version
from flowlayers._features.space import FeatureSpace, is_due, map_of, refit, unwrap
from flowlayers._legacy.loss import upgraded_loss
from flowlayers._loss.density import draws_like, seed_from, towards_density
from flowlayers._loss.queue import Queue
from flowlayers._loss.routes import Route, towards_sample
from flowlayers._loss.views import Features, features_of_both, without_context
from flowlayers._ops.backends.choice import BACKENDS
from flowlayers._ops.registry import operation


class FlowLoss(VersionedModule):
    """A loss that trains a generator, or aligns features, with no discriminator.

        value = 2 E|x − y| − E|x − x'| − E|y − y'|,    gradient at x = −V(x) / n

    The value is the unbiased energy distance between the generated rows x and the target's rows y.
    The gradient is not the value's: V is a step of a flow towards the target, and its expectation
    vanishes when the two sides agree. It reaches `generated` alone: not the target, a context or
    a feature map. Both arguments may be `Samples`, and the target may be a density. Columns whose
    sizes differ widely in the target are first brought to their geometric mean, for the value too.
    `docs/losses.md` has the method.

    Args:
        estimator: None takes the default field, which trains generators best. Otherwise V comes
            from the estimator's proximal step. In a `FeatureSpace`, x stands for the features,
            and the map may return several views: a list of tensors, or one with places.
        gather: with a process group, use the rows of all ranks. Every rank must then call the
            loss; each gets the same value, and DDP's averaged gradient is that of one process.
        queue_size: in training mode, add recent target rows to each batch, up to this many in all.
        save_queue: put those rows in state dicts and pickles, so that a run resumes bit for bit.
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

    def __init__(
        self,
        estimator: nn.Module | None = None,
        *,
        gather: bool = True,
        queue_size: int = 0,
        save_queue: bool = False,
        normalize: bool = False,
        backend: str = "auto",
        process_group: Any = None,
    ) -> None:
        super().__init__()
        unwrap(estimator)  # checks its type
        self.estimator = estimator
        self.gather = gather
        self.normalize = normalize
        self.backend = one_of("backend", backend, BACKENDS)
        self.queue = None
        if count("queue_size", queue_size, least=0):
            self.queue = Queue(queue_size, save_queue)
        self._group = Ranks.of(True, process_group)
        self._calls = 0  # in training, of those whose result depends on their number
        self._seed: int | None = None  # of the draws from a Distribution

    def forward(self, generated: Tensor | Samples, target: Any) -> Tensor:
        """A scalar; for a batch of problems, their mean."""
        stateless = self.estimator is None and self.queue is None and not is_density(target)
        if torch.compiler.is_compiling() and not (
            TRACEABLE and stateless and self._ranks.size == 1
        ):
            return self._loss_eagerly(generated, target)
        return self._loss(generated, target)

    def _loss(self, generated: Tensor | Samples, target: Any) -> Tensor:
        given = generated.points if isinstance(generated, Samples) else generated
        device = given.device if isinstance(given, Tensor) else torch.device("cpu")
        autocast = device.type != "meta" and torch.is_autocast_enabled(device.type)
        swapped = _is_swapped(generated, target)
        with once(self._warned), exact(device), torch.no_grad():
            # Until the rows are gathered, one rank can fail alone, and must tell the others.
            with self._ranks.guarded(device, final_check=False) as ranks:
                if swapped:
                    raise ValueError(
                        "FlowLoss passes gradients to its first argument alone, but only the "
                        "second has any. The order is loss(generated, target). If that is your "
                        "order, and you want only the value, pass target.detach()."
                    )
                features = self._features(generated, target, ranks)
                ours, theirs, own_rows = _gathered(features.generated, features.target, ranks)
            ranks = ranks.unguarded()
            value, gradient = self._value_and_gradient(ours, theirs, features.shapes, ranks)
            gradient = gradient[:, own_rows]
            if ranks.size > 1:  # DDP averages over the ranks what should be summed.
                gradient = gradient * ranks.size
            if isinstance(self.estimator, FeatureSpace):
                with ranks.guarded(device):
                    gradient = features.pull(gradient)

        if self.training and (self.estimator is not None or is_density(target)):
            self._calls += 1
        value = value.to(working_dtype(given) if autocast else result_dtype(given))
        loss = given_gradient(value[None], given[None], gradient.reshape(1, *given.shape)).value[0]
        if ranks.size > 1:  # DDP fails on a parameter that gets no gradient at all.
            loss = loss + sum(0 * p.sum() for p in self.parameters() if p.requires_grad)
        return loss

    _loss_eagerly = torch.compiler.disable(_loss)

    @property
    def _ranks(self) -> Ranks:
        return self._group if self.gather else ALONE

    def _features(self, generated: Any, target: Any, ranks: Ranks) -> Features:
        """This rank's rows of both sides, as they are compared."""
        generated = as_samples("generated", generated, with_context=True).map(torch.detach)
        if not is_density(target):
            target = as_samples("target", target, with_context=True).map(torch.detach)
        space = self.estimator
        if not isinstance(space, FeatureSpace):
            return Features(generated, target, [], None)
        if self.training and is_due(space, self._calls):
            images = generated.points.ndim > 3
            sides = without_context(generated), without_context(target)
            ours, theirs, _ = _gathered(*sides, ranks, images=images)
            refit(space, ours, theirs, self._ranks)
            if self.queue is not None:  # Its rows are the features of the earlier map.
                self.queue.clear()
        feature_map = map_of(space, is_density(target))
        return features_of_both(feature_map, generated, target, allow_empty=ranks.size > 1)

    def _value_and_gradient(
        self, generated: Samples, target: Any, shapes: list[tuple[int, int]], ranks: Ranks
    ) -> tuple[Tensor, Tensor]:
        """For the rows of all ranks: a scalar, and (batch, n, d)."""
        estimator = unwrap(self.estimator)[1]
        call = self._calls if self.training else 0
        route = Route(estimator, shapes, self.normalize, self.backend, ranks, call)
        if is_density(target):
            if shapes:
                raise ValueError(
                    "A density cannot be the target of several views. Pass a sample as the target, "
                    "or let feature_map return one tensor of shape (n, features)."
                )
            drawn = None if estimator is not None else self._draws(target, generated, call)
            if drawn is None:
                return towards_density(generated, target, route)
            return towards_sample(generated, drawn, route)
        if self.queue is None or not self.training:
            return towards_sample(generated, target, route)
        target = self.queue.with_batch(target)
        value, gradient = towards_sample(generated, target, route)
        self.queue.keep(target, value)
        return value, gradient

    def _draws(self, target: Any, generated: Samples, call: int) -> Samples | None:
        seed = seed_from(generated) if self._seed is None else self._seed
        if self.training:
            self._seed = seed
        return draws_like(target, generated, (seed or 0) + call)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_loss(state))

    @property
    def progress(self) -> Tensor:
        """The state dict's entry for resuming: the format, the calls in training, and a seed."""
        seed = -1 if self._seed is None else self._seed
        return torch.tensor([FORMAT_VERSION, self._calls, seed], device="cpu")

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._calls:  # So a loss that counts none can join a model without changing its keys.
            state[prefix + "progress"] = self.progress

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "progress" in state:
            version, calls, seed = map(int, state.pop(prefix + "progress").tolist()[:3])
            check_version({"format_version": version}, "FlowLoss")
            self._calls = calls
            self._seed = None if seed < 0 else seed
        super()._load_from_state_dict(state, prefix, *rest)


def _is_swapped(generated: Any, target: Any) -> bool:
    """Whether the target takes gradients, and the generated rows do not."""
    if not torch.is_grad_enabled() or transformed():  # Inside vmap, requires_grad is not reliable.
        return False
    ours = getattr(generated, "points", generated)
    theirs = getattr(target, "points", target)
    if not (isinstance(ours, Tensor) and isinstance(theirs, Tensor)):
        return False
    return theirs.requires_grad and not ours.requires_grad and ours.numel() > 0


def _gathered(
    generated: Samples, target: Any, ranks: Ranks, *, images: bool = False
) -> tuple[Samples, Any, slice]:
    """Both sides with the rows of all ranks, and where this rank's generated rows stand."""
    if ranks.size == 1:
        return generated, target, slice(None)
    sides: dict[str, Samples | None] = {"generated": generated}
    if not is_density(target):
        sides["target"] = target
    gathered = dict(zip(sides, gather_together(sides, ranks, images=images), strict=True))
    for name, (sample, _) in gathered.items():
        if sample is None:
            raise ValueError(f"{name} is empty on every rank. Pass at least one row on some rank.")
    ours, shares = gathered["generated"]
    assert ours is not None
    theirs = target if is_density(target) else gathered["target"][0]
    return ours, theirs, shares[ranks.rank]


class _Value(NamedTuple):
    value: Tensor  # (batch,)


def _backward(
    _: Any, grad: _Value, wanted: set[str], value: Tensor, points: Tensor, gradient: Tensor
) -> dict[str, Tensor]:
    return {"points": grad.value.view(-1, *(1,) * (gradient.ndim - 1)) * gradient}


@operation(lambda value, *_: [value.new_empty(value.shape)], _backward, ("points",))
def given_gradient(value: Tensor, points: Tensor, gradient: Tensor) -> _Value:
    """`value`, whose gradient in `points` is `gradient`. A second derivative raises."""
    return _Value(value)
