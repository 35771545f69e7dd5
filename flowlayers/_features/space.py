"""Estimating a field among features, and carrying it back through the map's Jacobian."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from flowlayers._base import linalg
from flowlayers._base.autodiff import vjp
from flowlayers._base.checks import count
from flowlayers._base.densities import is_density
from flowlayers._base.devices import (
    exact,
    noise_like,
    readable,
    result_dtype,
    widened,
    working_dtype,
)
from flowlayers._base.fitted import synchronise
from flowlayers._base.notices import once
from flowlayers._base.ranks import Ranks, alone
from flowlayers._base.samples import (
    NotFinite,
    Samples,
    as_cloud,
    as_samples,
    check_rows_finite,
)
from flowlayers._base.state import VersionedModule
from flowlayers._base.syncs import all_finite, read_scalars
from flowlayers._estimators.base import Estimate, Estimator, require_finite_result
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._features.ratio_map import FoundFeatures, as_used, is_unfitted
from flowlayers._ops.neighbours import weighted_median
from flowlayers._ops.solver import solve_linear

_DAMPING = 0.01  # of the diagonal of J Jᵀ
_ROUNDING = 1e-12  # of that diagonal in each row, or a very steep row has no Cholesky factor
_FEW_FEATURES = 32  # Up to here, J is formed: that takes fewer passes than iterating.
_PROBES = 4  # random directions that estimate the diagonal where it is not
_ITERATIONS = 16
_STEEPEST = 1e4  # times the median of J Jᵀ; one singular row must not damp all the others
_NO_SECOND_DERIVATIVE = (
    f"With more than {_FEW_FEATURES} features, a proximal step needs a feature_map that treats "
    "each row on its own and that autograd can differentiate twice. Use fewer features, replace "
    "the operation that lacks a second derivative, or pass scheme='euler'."
)


class FeatureSpace(VersionedModule):
    """An estimator that works on features z = feature_map(x), where local fits are stronger.

    Called as an estimator it returns the paper's field, Jᵀw, with w the field among the features
    and J the map's Jacobian. A proximal flow takes its step Δz among the features and pulls it back
    by damped least squares, Δx = Jᵀ(J Jᵀ + 0.01 diag)⁻¹ Δz, so the features' scales do not matter.
    Of a fitted `DensityRatioPreservingMap` it uses the directions found, and pulls a step back by
    Δx = Σ S (Sᵀ Σ S)⁻¹ Δz, so that no column which is correlated with them keeps the difference.

    The map runs in evaluation mode, and keeps its own mode and its `.grad`s. The velocity and
    `FlowLayer` are differentiable in the map's parameters; `FlowLoss` is not.

    Args:
        estimator: the estimator among the features, where its bandwidth is measured. None takes
            the default of whatever uses this space. A density target is a density of the features.
        feature_map: any module from rows (n, ...), such as images, to features (n, m). For
            `FlowLoss` it may also return several views, as `docs/losses.md` shows.
        refit_every: in `flow`, `ParticleFlow` and a `FlowLoss` in training mode, call
            `feature_map.fit(particles, target)` before the first step and then every so many steps.

    Example:
        >>> import flowlayers as fl
        >>> first = nn.Linear(2, 1, bias=False).requires_grad_(False)
        >>> _ = first.weight.copy_(torch.tensor([[1.0, 0.0]]))
        >>> space = FeatureSpace(fl.KernelDensity(bandwidth=1.0), first)
        >>> space(torch.zeros(1, 2), torch.ones(1, 2))
        tensor([[1., 0.]])
    """

    _has_found = False  # Once refits have found a difference, finding none means success.

    def __init__(
        self, estimator: nn.Module | None, feature_map: nn.Module, *, refit_every: int | None = None
    ) -> None:
        super().__init__()
        if not (estimator is None or isinstance(estimator, Estimator)):
            raise TypeError(
                f"estimator must be None or an estimator such as fl.LocalLinear(); got "
                f"{estimator!r}. To chain two maps, pass torch.nn.Sequential as feature_map."
            )
        if not isinstance(feature_map, nn.Module):
            raise TypeError(
                f"feature_map must be a torch.nn.Module; got {type(feature_map).__name__}. "
                "Wrap a function in a module's forward."
            )
        if refit_every is not None and not callable(getattr(feature_map, "fit", None)):
            raise TypeError(
                f"refit_every needs a map with a method fit(particles, target), and "
                f"{type(feature_map).__name__} has none. Add one, or leave refit_every out."
            )
        self.estimator = estimator
        self.feature_map = feature_map
        self.refit_every = None if refit_every is None else count("refit_every", refit_every)

    def forward(
        self, particles: Tensor | Samples, target: Any, at: Tensor | Samples | None = None
    ) -> Tensor:
        """The velocity at the particles, or at the points `at`, in their shape and dtype."""
        return self.estimate(particles, target, at).velocity

    @torch.compiler.disable
    def estimate(
        self, particles: Tensor | Samples, target: Any, at: Tensor | Samples | None = None
    ) -> Estimate:
        """The velocity, with the diagnostics of the fit among the features."""
        given = as_samples("particles", particles).points
        estimator = LocalLinear() if self.estimator is None else self.estimator
        with once(self._warned), exact(given.device):
            feature_map = map_of(self, is_density(target))
            goal = target_features(feature_map, target, given)
            if at is None:
                view = Pullback(feature_map, "particles", particles)
                result = estimator.estimate(view.features, goal)
            else:
                view = Pullback(feature_map, "at", at)
                ours = features_of(feature_map, "particles", particles)
                result = estimator.estimate(ours, goal, view.features)
            velocity = view.pull(result.velocity).to(result_dtype(given))
            return result._replace(velocity=require_finite_result(velocity))


def unwrap(estimator: nn.Module | None) -> tuple[FeatureSpace | None, Estimator | None]:
    """The feature space, if there is one, and the estimator that does the fitting."""
    if isinstance(estimator, FeatureSpace):
        return estimator, estimator.estimator
    if estimator is None or isinstance(estimator, Estimator):
        return None, estimator
    raise TypeError(
        "estimator must be None or an instance such as fl.LocalLinear(), fl.NadarayaWatson() or "
        f"fl.FeatureSpace(...); got {estimator!r}."
    )


def map_of(space: FeatureSpace, whole: bool = False) -> nn.Module:
    """The map as it is used now. A density is one of all its features, so it asks for `whole`."""
    feature_map, found = as_used(space.feature_map, space._has_found)  # noqa: SLF001
    if found and space.refit_every:
        space._has_found = True  # noqa: SLF001
    return space.feature_map if whole else feature_map


def is_due(space: FeatureSpace, step: int) -> bool:
    """Whether to `refit` before this step. A ratio map that has never had a fit gets one."""
    if space.refit_every:
        return step % space.refit_every == 0
    return step == 0 and is_unfitted(space.feature_map)


def refit(space: FeatureSpace, particles: Samples, target: Any, ranks: Ranks) -> None:
    """Fit the map to samples that all `ranks` hold, and give each the first one's result."""
    with ranks.guarded(particles.points.device) as ranks:
        with alone(), torch.inference_mode(False), torch.enable_grad():
            space.feature_map.fit(particles, target)  # type: ignore[operator]
        synchronise(space, ranks)


def target_features(feature_map: nn.Module, target: Any, particles: Tensor) -> Any:
    """A sample's features, once its rows match those of `particles`. A density stays itself."""
    if is_density(target):
        return target
    points = as_samples("target", target).points
    row = points.shape[1:] if points.ndim > 3 or particles.ndim > 3 else points.shape[-1:]
    has_rows = min(points.ndim, particles.ndim) > 1  # If not, a later check says so.
    if points.device != particles.device or (has_rows and particles.shape[-len(row) :] != row):
        raise ValueError(
            f"target has shape {tuple(points.shape)} on device {points.device}, but particles "
            f"has {tuple(particles.shape)} on {particles.device}. Their rows must have the "
            "same width and be on one device."
        )
    return features_of(feature_map, "target", target)


def features_of(feature_map: nn.Module, name: str, value: Any) -> Samples:
    """A sample's features, with its weights and labels."""
    sample = as_samples(name, value)
    features = _mapped(feature_map, _inputs_of(name, sample))
    return sample.with_points(_require_finite(name, features))


class Pullback:
    """A sample's features, and the way back from them."""

    def __init__(self, feature_map: nn.Module, name: str, value: Any) -> None:
        sample = as_samples(name, value)
        self._map = feature_map
        self._inputs = _inputs_of(name, sample)
        features, self._transposed = vjp(lambda x: _mapped(feature_map, x), self._inputs)
        self.features = sample.with_points(_require_finite(name, features))

    def pull(self, change: Tensor) -> Tensor:
        """Jᵀ change."""
        features = self.features.points
        pulled = self._transposed(change.to(features.dtype))
        if not readable(pulled):
            return pulled
        largest = float(torch.linalg.vector_norm(pulled.detach(), math.inf))
        if not math.isfinite(largest) and all_finite(change):
            raise NotFinite(
                "feature_map has a gradient that is not finite at some rows. Keep its roots, "
                "logarithms and quotients away from zero, or use a wider dtype."
            )
        if largest == 0 and not self._transposed(noise_like(features, 0)).any():
            raise ValueError(
                "feature_map passes no gradient to its input, so nothing could move. Remove any "
                "detach, no_grad or rounding from it; freeze it with requires_grad_(False) instead."
            )
        return pulled

    def pull_step(self, step: Tensor) -> Tensor:
        """A change of the inputs that moves their features by about `step`."""
        step = step.to(self.features.points.dtype)
        if isinstance(self._map, FoundFeatures):
            return self._map.lifted(step).view_as(self._inputs)
        solve = self._solve_directly if step.shape[-1] <= _FEW_FEATURES else self._solve_iteratively
        return self.pull(solve(step))

    def _solve_directly(self, step: Tensor) -> Tensor:
        """(J Jᵀ + damping)⁻¹ step, with one backward pass for each feature."""
        axes = torch.eye(step.shape[-1], dtype=step.dtype, device=step.device)
        rows = [self._flat(self._transposed(axis.expand_as(step))) for axis in axes]
        jacobian = linalg.precise(torch.stack(rows, -2))  # (..., n, features, inputs)
        gram = (jacobian @ jacobian.mT).nan_to_num(0, 0, 0)  # `pull` names the cause.
        scale = self._typical(linalg.cast_like(gram.diagonal(0, -2, -1), step)).rsqrt()
        outer = linalg.precise(scale)[..., None] * linalg.precise(scale)[..., None, :]
        gram = gram * outer
        damping = _DAMPING + _ROUNDING * gram.diagonal(0, -2, -1).detach()
        solution = linalg.solve_positive(gram + damping.diag_embed(), (scale * step)[..., None])
        return scale * solution[..., 0]

    def _solve_iteratively(self, step: Tensor) -> Tensor:
        """The same by conjugate gradients, at a cost that does not grow with the features."""
        one_row = self._inputs[(slice(1),) * (step.ndim - 1)]
        probes = [noise_like(one_row, seed).expand_as(self._inputs) for seed in range(_PROBES)]
        _, forward = vjp(self._transposed, torch.zeros_like(step))  # v -> J v
        try:
            images = torch.stack([forward(probe) for probe in probes])
        except NotImplementedError as error:
            raise ValueError(_NO_SECOND_DERIVATIVE) from error
        diagonal = self._typical(images.square().mean(0).nan_to_num(0, 0, 0))
        # Autograd takes a missing second derivative for zero. Then u · Jv is not Jᵀu · v.
        with torch.no_grad():
            u = noise_like(step, _PROBES) * diagonal.rsqrt()
            first = (u * images[0]).sum(-1)
            second = self._flat(self._transposed(u) * probes[0]).sum(-1)
            unequal = widened(first - second).norm() > widened(first).norm() / 4
        if read_scalars(unequal=unequal)["unequal"]:
            raise ValueError(_NO_SECOND_DERIVATIVE)

        scale = diagonal.rsqrt()

        def product(u: Tensor) -> Tensor:
            image = scale * forward(self._transposed(scale * u.view_as(step)))
            return image.view_as(u) + _DAMPING * u

        rhs = (scale * step).reshape(-1, *step.shape[-2:])
        return scale * solve_linear(product, rhs, 1e-5, _ITERATIONS).view_as(step)

    def _flat(self, inputs: Tensor) -> Tensor:
        return inputs.flatten(self.features.points.ndim - 1)

    def _typical(self, squares: Tensor) -> Tensor:
        """The mean over rows, (..., 1, m); 1 for a feature that nothing changes."""
        cloud = as_cloud("particles", Samples.unchecked(squares, self.features.weights))
        columns = cloud.points.detach().mT
        masses = cloud.masses().detach()[:, None].expand_as(columns).flatten(0, 1)
        median = weighted_median(columns.masked_fill(columns == 0, torch.nan).flatten(0, 1), masses)
        cap = _STEEPEST * median[0].nan_to_num().view(len(columns), 1, -1)
        mean = cloud.average(cloud.points.minimum(cap)).reshape(*squares.shape[:-2], 1, -1)
        return torch.where(mean > 0, mean, 1)


def _inputs_of(name: str, sample: Samples) -> Tensor:
    """The checked points. Padding holds a copy of a real row, at which the map is defined."""
    points = check_rows_finite(name, sample)
    weights = sample.weights
    if weights is None:
        return points
    batched = points.ndim == 3 and weights.shape[-1] == points.shape[1]
    weights = weights.expand(points.shape[: 1 + batched]).reshape(-1)
    rows = points.reshape(len(weights), -1)
    stand_in = rows.detach()[weights.to(rows.dtype).argmax(0, keepdim=True)]
    return torch.where(weights[:, None] > 0, rows, stand_in).reshape(points.shape)


def _mapped(feature_map: nn.Module, points: Tensor) -> Tensor:
    state = (*feature_map.parameters(), *feature_map.buffers())
    dtype = next((t.dtype for t in state if t.is_floating_point()), points.dtype)
    # Fused attention has no second derivative, which products with J need.
    with _evaluating(feature_map), sdpa_kernel(SDPBackend.MATH), _plain_recurrence(feature_map):
        features = feature_map(points.to(dtype, copy=True))  # It may work in place.
    rows = [points.shape[:1], points.shape[:2]] if points.ndim == 3 else [points.shape[:1]]
    if not isinstance(features, Tensor) or features.shape[:-1] not in rows or not features.numel():
        got = f"shape {tuple(features.shape)}" if isinstance(features, Tensor) else type(features)
        raise ValueError(
            f"feature_map must return one tensor of shape (n, features) for n = {len(points)} "
            f"rows; got {got}. End it with torch.nn.Flatten(), or pick one of its outputs. Only "
            "fl.FlowLoss takes several views."
        )
    return features.to(working_dtype(features, points))


def _require_finite(name: str, features: Tensor) -> Tensor:
    if not all_finite(features):
        raise NotFinite(
            f"feature_map returned NaN or infinity for finite rows of {name}. Check its weights, "
            "and that it is defined wherever the particles can go."
        )
    return features


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@contextmanager
def _plain_recurrence(module: nn.Module) -> Iterator[None]:
    """cuDNN's recurrent layers have no backward pass in evaluation mode, and no second one ever."""
    recurrent = any(
        isinstance(part, nn.RNNBase) or getattr(part, "original_name", "") in ("RNN", "LSTM", "GRU")
        for part in module.modules()  # A scripted layer keeps only its name.
    )
    enabled = torch.backends.cudnn.enabled
    if not (recurrent and enabled):
        yield
        return
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = True
