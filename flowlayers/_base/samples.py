"""The input contract: what a sample may be, checked once and brought to one layout."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import readable, widened, working_dtype
from flowlayers._base.syncs import all_finite


class NotFinite(ValueError):
    """NaN or infinity, which a training loop can outlive by skipping a step."""


@dataclass(eq=False, init=False)
class Samples:
    """Points with weights, labels, groups or a context. A bare tensor serves when there are none.

    Args:
        points: (n, d), or (batch, n, d) for independent problems.
        weights: (n,) or (batch, n); relative, so their scale does not matter. A row of weight 0
            is padding: it may hold NaN, it affects nothing, and it does not move. Integer
            weights must be passed by name, as all that follows must.
        labels: integers (n,) or class probabilities (n, classes), with or without the batch
            dimension. Each class is a problem of its own: only equal labels interact.
        context: continuous conditions (n, k), with or without the batch dimension, for
            `FlowLoss`. Rows interact more the nearer their contexts are, and contexts never move.
        groups: integer ids (n,), with or without the batch dimension. Rows with one id come from
            one source, such as a customer, a patient or an image's views. They are left out, held
            out and counted together. An id on both sides of a comparison means the same source.

    Example:
        >>> Samples(torch.zeros(3, 2), labels=torch.tensor([0, 0, 1]))
        Samples(points=(3, 2), labels=(3,))
    """

    points: Tensor
    weights: Tensor | None = None
    labels: Tensor | None = None
    context: Tensor | None = None
    groups: Tensor | None = None

    def __init__(
        self,
        points: Tensor,
        *unnamed: Tensor | None,
        weights: Tensor | None = None,
        labels: Tensor | None = None,
        context: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> None:
        _require_tensor("points", points)
        if unnamed:
            weights = _unnamed_weights(unnamed, weights)
        if weights is not None:
            _check_weights(weights, points)
        if labels is not None:
            _check_labels(labels, points)
        if context is not None:
            _check_context(context, points)
        if groups is not None:
            _check_groups(groups, points)
        self._hold(points, weights, labels, context, groups)

    @classmethod
    def unchecked(
        cls,
        points: Tensor,
        weights: Tensor | None = None,
        labels: Tensor | None = None,
        context: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> "Samples":
        """A sample from the parts of checked ones, with no host sync."""
        sample = cls(points)
        cls._hold(sample, points, weights, labels, context, groups)
        return sample

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Samples":
        """The same sample on another device."""
        return self.map(lambda part: part.to(device, non_blocking=non_blocking))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Samples":
        """The sample with `function`, such as `Tensor.detach`, applied to each of its tensors."""
        rest = (self.weights, self.labels, self.context, self.groups)
        return Samples.unchecked(
            function(self.points), *[None if part is None else function(part) for part in rest]
        )

    def with_points(self, points: Tensor) -> "Samples":
        """Other points for the same rows, which keep their weights, labels, context and groups."""
        return Samples.unchecked(points, self.weights, self.labels, self.context, self.groups)

    def _hold(self, points: Tensor, weights: Any, labels: Any, context: Any, groups: Any) -> None:
        """An absent context or groups is the class's None, and no entry of `vars` or a pickle."""
        self.points = points
        self.weights = weights
        self.labels = labels
        if context is not None:
            self.context = context
        if groups is not None:
            self.groups = groups

    def __repr__(self) -> str:
        shapes = (f"{key}={tuple(t.shape)}" for key, t in vars(self).items() if t is not None)
        return f"Samples({', '.join(shapes)})"


class Cloud(NamedTuple):
    """A checked sample: always batched, finite, and in the working dtype."""

    points: Tensor  # (batch, n, d); padding rows hold the sample's mean
    weights: Tensor | None = None  # (batch, n), summing to 1; None means equal
    labels: Tensor | None = None  # (batch, n) integers or (batch, n, classes) probabilities
    groups: Tensor | None = None  # (batch, n) integer ids of any values; None if none were given

    def samples(self) -> Samples:
        """As a user's code takes it."""
        return Samples.unchecked(self.points, self.weights, self.labels, groups=self.groups)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Cloud":
        """The cloud with `function` applied to each of its tensors."""
        rest = [None if part is None else function(part) for part in self[1:]]
        return Cloud(function(self.points), *rest)

    def rows(self, span: slice) -> "Cloud":
        """A run of rows. Their weights keep their values."""
        return self.map(lambda part: part[:, span])

    def repeated(self, copies: int) -> "Cloud":
        """With each entry of the batch so many times in a row."""
        return self.map(lambda part: repeat_entries(part, copies))

    def masses(self) -> Tensor:
        """The weights, (batch, n), written out even when they are equal."""
        if self.weights is not None:
            return self.weights
        return self.points.new_full(self.points.shape[:2], 1 / self.points.shape[1])

    def average(self, values: Tensor) -> Tensor:
        """The weighted mean over rows of `values`: (batch, n, k) to (batch, 1, k)."""
        if self.weights is None:
            return values.mean(1, keepdim=True)
        return (self.weights[..., None] * values).sum(1, keepdim=True)

    def mean(self) -> Tensor:
        """(batch, 1, d), exact in a constant column and accurate far from the origin."""
        rough = self.average(self.points).detach()
        return rough + self.average(self.points - rough)

    def variance(self) -> Tensor:
        """Of each column, (batch, 1, d)."""
        if self.weights is None:
            return self.points.var(1, correction=0, keepdim=True)
        return self.average((self.points - self.mean()).square())

    def units(self) -> Tensor:
        """Each column's deviation, or 1 if it is constant: (batch, 1, d)."""
        variance = self.variance()
        return variance.where(variance > 0, 1).sqrt()

    def reweighed(self, factors: Tensor) -> "Cloud":
        """With its weights times `factors`, (batch, n)."""
        weights = factors if self.weights is None else factors * self.weights
        return self._replace(weights=weights / weights.sum(-1, keepdim=True))


class Problem(NamedTuple):
    """The two samples of a problem, and the points at which its field is wanted."""

    particles: Cloud
    target: Cloud  # for a target known by its density: its scores at the particles
    queries: Cloud

    def tensors(self) -> list[Any]:
        """Every part of its three clouds, for a check that they are finite."""
        return [*self.particles, *self.target, *self.queries]


def repeat_entries(values: Tensor, copies: int) -> Tensor:
    """(batch, ...) to (batch · copies, ...). For a batch of one this is a view."""
    return values[:, None].expand(-1, copies, *values.shape[1:]).flatten(0, 1)


def as_samples(name: str, value: Any, *, with_context: bool = False) -> Samples:
    """Wrap a bare tensor; `name` is the argument that an error blames.

    A context is refused unless the caller honours it, and says so by `with_context`.
    """
    if isinstance(value, Samples):
        if value.context is not None and not with_context:
            raise ValueError(
                f"{name} has a context, which only fl.FlowLoss with its default field can honour. "
                "Here, drop it, or cut it into bins and pass those as labels=...."
            )
        return value
    _require_tensor(name, value)
    return Samples(value)


def row_dtype(*points: Tensor) -> torch.dtype:
    """The dtype to compute on a user's rows in. Float32 would round an integer time stamp."""
    if any(t.dtype in (torch.int32, torch.int64) for t in points):
        return widened(points[0].new_empty(0, dtype=torch.float32)).dtype
    return working_dtype(*points)


def as_cloud(name: str, value: Any, dtype: torch.dtype | None = None) -> Cloud:
    """One sample in the layout of a `Cloud`, with no host sync: only its shapes are checked.

    Invalid values show as NaN in the result, and `require_valid` names them.
    """
    sample = as_samples(name, value)
    _check_shape(name, sample.points)
    points = sample.points.to(dtype or row_dtype(sample.points))
    if points.ndim == 2:
        points = points[None]
    rows = points.shape[:2]
    _check_batch_rows(name, sample, rows)

    weights = None
    if sample.weights is not None:
        weights = _relative_weights(sample.weights, points.dtype).expand(rows)
        points = torch.where(weights[..., None] > 0, points, 0)
        points = torch.where(weights[..., None] > 0, points, Cloud(points, weights).mean().detach())

    labels = sample.labels
    if labels is not None and labels.is_floating_point():
        labels = _probabilities(labels.to(points.dtype).expand(*rows, -1), weights)
    elif labels is not None:
        labels = labels.long().expand(rows)
    groups = None if sample.groups is None else sample.groups.long().expand(rows)
    return Cloud(points, weights, labels, groups)


def as_problem(particles: Any, target: Any, at: Any = None) -> Problem:
    """Two samples whose shapes agree, with no host sync. An unbatched target serves a batch."""
    samples = {"particles": as_samples("particles", particles)}
    samples["target"] = as_samples("target", target)
    if at is not None:
        samples["at"] = as_samples("at", at)
    for name, sample in samples.items():
        _check_shape(name, sample.points)
        _check_match(name, sample, samples["particles"])
    dtype = row_dtype(*(sample.points for sample in samples.values()))
    clouds = [as_cloud(name, sample, dtype) for name, sample in samples.items()]
    batch = len(clouds[0].points)
    clouds = [_broadcast(cloud, batch) for cloud in clouds]
    return Problem(clouds[0], clouds[1], clouds[0] if at is None else clouds[2])


def as_pair(generated: Samples, target: Samples, name: str = "generated") -> tuple[Cloud, Cloud]:
    """Two samples whose shapes agree, the first called `name`, with no host sync.

    A context becomes their last columns.
    """
    samples = {name: generated, "target": target}
    for side, sample in samples.items():
        _check_shape(side, sample.points)
    _check_match("target", target, generated, name)
    widths = [0 if s.context is None else s.context.shape[-1] for s in samples.values()]
    if widths[0] != widths[1]:
        raise ValueError(
            f"generated has a context of width {widths[0]}, but target one of width {widths[1]}. "
            "Give both fl.Samples(..., context=...) with the same columns."
        )
    dtype = row_dtype(generated.points, target.points)
    first, second = (_with_context(name, sample, dtype) for name, sample in samples.items())
    return first, _broadcast(second, len(first.points))


def check_cloud(name: str, value: Any, dtype: torch.dtype | None = None) -> Cloud:
    """`as_cloud`, with its values checked in one host sync."""
    cloud = as_cloud(name, value, dtype)
    if not all_finite(*cloud):
        require_valid(**{name: value})
    return cloud


def check_problem(particles: Any, target: Any, at: Any = None) -> Problem:
    """`as_problem`, with its values checked in one host sync."""
    problem = as_problem(particles, target, at)
    if not all_finite(*problem.tensors()):
        require_valid(particles=particles, target=target, at=at)
    return problem


def check_pair(generated: Samples, target: Samples, name: str = "generated") -> tuple[Cloud, Cloud]:
    """`as_pair`, with its values checked in one host sync."""
    first, second = as_pair(generated, target, name)
    if not all_finite(*first, *second):
        require_valid(**{name: generated, "target": target})
    return first, second


def check_rows_finite(name: str, sample: Samples) -> Tensor:
    """Check a sample whose rows may be images. Returns its points, with padding rows at zero."""
    if sample.points.ndim < 2 or sample.points.numel() == 0:
        _check_shape(name, sample.points)
    points = _without_padding(sample.points.to(row_dtype(sample.points)), sample.weights)
    require_finite(name, points.flatten(1) if points.ndim > 3 else points)
    return points


def require_valid(**samples: Any) -> None:
    """Raise an error that names the first invalid value in the samples, if there is one.

    It syncs often, so call it once a result has failed its check. Densities and None are skipped.
    """
    for name, value in samples.items():
        if not isinstance(value, Tensor | Samples):
            continue
        sample = as_samples(name, value, with_context=True)
        if sample.weights is not None and not (sample.weights > 0).any(-1).all():
            raise ValueError(f"{name} is empty: all its weights are zero. Give some row a weight.")
        check_rows_finite(name, sample)
        if sample.context is not None:
            context = _without_padding(sample.context, sample.weights)
            require_finite(f"The context of {name}", context)
        labels = sample.labels
        soft = labels is not None and labels.is_floating_point()
        if labels is not None and soft and not all_finite(_probabilities(labels, sample.weights)):
            raise ValueError(
                f"The labels of {name} must be class probabilities, but a row is negative, NaN or "
                "all zero. If they are logits, pass labels.softmax(-1); if continuous conditions, "
                "context=...."
            )


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity in `values`, (..., n, d), naming the first bad row. One host sync."""
    if all_finite(values):
        return
    bad = ~values.isfinite()
    first = tuple(bad.nonzero()[0].tolist())
    raise NotFinite(
        f"{name} must be finite, but {int(bad.any(-1).sum())} row(s) hold NaN or infinity, the "
        f"first being {float(values.detach()[first])} in row {first[-2]}, column {first[-1]}. "
        "Drop those rows, or give them weight 0 in fl.Samples."
    )


def _with_context(name: str, sample: Samples, dtype: torch.dtype) -> Cloud:
    bare = Samples.unchecked(sample.points, sample.weights, sample.labels, groups=sample.groups)
    cloud = as_cloud(name, bare, dtype)
    if sample.context is None:
        return cloud
    rows = Samples.unchecked(sample.context.expand(*cloud.points.shape[:2], -1), sample.weights)
    context = as_cloud(f"The context of {name}", rows, dtype).points
    return cloud._replace(points=torch.cat([cloud.points, context], -1))


def _without_padding(rows: Tensor, weights: Tensor | None) -> Tensor:
    """With zeros in the rows of weight 0. A row may be an image."""
    if weights is None:
        return rows
    batched = weights.ndim == 2 or (rows.ndim == 3 and weights.shape[-1] == rows.shape[1])
    trailing = (None,) * (1 if batched else rows.ndim - 1)
    return torch.where(weights[(..., *trailing)] > 0, rows, 0)


def _require_tensor(name: str, value: Any) -> None:
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real; split it with torch.view_as_real({name}).")
        return
    if callable(value) or isinstance(value, torch.distributions.Distribution):
        way_out = "A target known by its density needs fl.NadarayaWatson() or fl.SVGD()."
        if name in ("generated", "particles"):
            way_out = "Only the target may be a density, and it is the second argument."
    elif hasattr(value, "to_numpy"):
        way_out = f"Convert it with torch.tensor({name}.to_numpy(float))."
    elif isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        way_out = f"If it is a batch of a TensorDataset, pass {name}[0]; if rows, torch.stack them."
    else:
        way_out = f"Convert it with torch.as_tensor({name}), or torch.from_numpy for NumPy arrays."
    raise TypeError(f"{name} must be a torch.Tensor; got {type(value).__name__}. {way_out}")


def _check_shape(name: str, points: Tensor) -> None:
    shape = tuple(points.shape)
    if points.ndim not in (2, 3):
        way_out = (
            f"For points on a line, pass {name}.unsqueeze(-1)."
            if points.ndim < 2
            else f"For images, pass {name}.flatten(1), or use fl.FeatureSpace with an encoder."
        )
        raise ValueError(f"{name} must have shape (n, d) or (batch, n, d); got {shape}. {way_out}")
    if points.numel() == 0:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one row and column.")


def _check_match(name: str, sample: Samples, particles: Samples, first: str = "particles") -> None:
    ours, theirs = sample.points, particles.points
    if ours.device != theirs.device:
        raise ValueError(
            f"{name} is on device {ours.device} but {first} is on {theirs.device}. "
            f"Move it with {name}.to({first}.device)."
        )
    if ours.shape[-1] != theirs.shape[-1]:
        raise ValueError(
            f"{name} has width {ours.shape[-1]} but {first} has width {theirs.shape[-1]}. "
            "Both must have the same columns in their last dimension."
        )
    if ours.ndim == 3 and (theirs.ndim == 2 or len(ours) not in (1, len(theirs))):
        raise ValueError(
            f"{name} has shape {tuple(ours.shape)}, a batch of {len(ours)}, but {first} has "
            f"shape {tuple(theirs.shape)}. Give both the same batch size, or pass {name} as (n, d)."
        )
    if (sample.labels is None) != (particles.labels is None):
        having, lacking = (first, name) if sample.labels is None else (name, first)
        raise ValueError(
            f"{having} has labels but {lacking} has none. "
            f"Pass fl.Samples({lacking}, labels=...) too, or drop the labels."
        )


def _check_rows(name: str, part: Tensor, rows: torch.Size, points: Tensor) -> None:
    allowed = [points.shape[1:2], points.shape[:2]] if points.ndim == 3 else [points.shape[:1]]
    # Three dimensions may also be rows of sequences or grey images, for a feature map.
    if rows not in [*allowed, points.shape[:1]]:
        raise ValueError(
            f"{name} must have one entry for each row of points, shape {tuple(allowed[-1])}; got "
            f"{tuple(part.shape)} for points of shape {tuple(points.shape)}."
        )
    if part.device != points.device:
        raise ValueError(
            f"{name} is on device {part.device} but points is on {points.device}. "
            f"Move it with {name}.to(points.device)."
        )


def _check_batch_rows(name: str, sample: Samples, rows: torch.Size) -> None:
    for part in (sample.weights, sample.labels, sample.groups):
        soft = part is sample.labels and part is not None and part.is_floating_point()
        if part is not None and part.shape[-2 if soft else -1] != rows[1]:
            raise ValueError(
                f"The weights, labels and groups of {name} need one entry for each of its "
                f"{rows[1]} rows; got {tuple(part.shape)} for points of shape "
                f"{tuple(sample.points.shape)}."
            )


def _unnamed_weights(unnamed: tuple[Any, ...], named: Tensor | None) -> Tensor | None:
    """Labels in the place of weights would turn class 0 into padding, so integers are refused."""
    if len(unnamed) > 1 or named is not None:
        raise TypeError(
            "fl.Samples takes only points and weights by position. Name the others: labels=..., "
            "context=... or groups=...."
        )
    (weights,) = unnamed
    is_tensor = isinstance(weights, Tensor)
    if is_tensor and not weights.is_floating_point() and weights.dtype != torch.bool:
        raise TypeError(
            "The second argument of fl.Samples holds weights, but these are integers. If they are "
            "classes, pass them as labels=...; if they are counts, as weights=...."
        )
    return weights


def _check_weights(weights: Tensor, points: Tensor) -> None:
    _require_tensor("weights", weights)
    _check_rows("weights", weights, weights.shape, points)
    if readable(weights) and not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(
            "weights must be finite and non-negative; got a negative, NaN or infinite weight. "
            "Use 0 for a row that should not count."
        )


def _check_labels(labels: Tensor, points: Tensor) -> None:
    _require_tensor("labels", labels)
    if labels.is_floating_point() and labels.ndim < 2:
        raise ValueError(
            "labels must be integers (n,) or class probabilities (n, classes); got floats of "
            f"shape {tuple(labels.shape)}. If they are classes, pass labels.long(); if they are "
            "continuous conditions, pass context=labels[:, None]."
        )
    if not labels.is_floating_point() and labels.ndim == points.ndim == 2:
        raise ValueError(
            f"Integer labels must have one entry for each row, shape {tuple(points.shape[:1])}; "
            f"got {tuple(labels.shape)}. If they are one-hot, pass labels.argmax(1); if they are a "
            "column, labels[:, 0]."
        )
    rows = labels.shape[:-1] if labels.is_floating_point() else labels.shape
    _check_rows("labels", labels, rows, points)
    one_column = labels.is_floating_point() and labels.shape[-1] == 1
    if one_column and readable(labels) and not ((labels == 1) | (labels == 0)).all():
        raise ValueError(
            f"labels of shape {tuple(labels.shape)} are the probabilities of a single class, which "
            "can only be 1. If they are continuous conditions, pass them as context=...; if they "
            "are classes, pass labels[:, 0].long()."
        )


def _check_context(context: Tensor, points: Tensor) -> None:
    _require_tensor("context", context)
    if context.ndim < 2 or context.shape[-1] == 0:
        raise ValueError(
            f"context must have shape (n, k); got {tuple(context.shape)}. For one condition a row, "
            "pass context[:, None]; for classes, pass labels=...."
        )
    _check_rows("context", context, context.shape[:-1], points)


def _check_groups(groups: Tensor, points: Tensor) -> None:
    _require_tensor("groups", groups)
    if groups.is_floating_point():
        raise TypeError(
            f"groups must be integer ids, one for each row; got {groups.dtype}. Number them with "
            "groups.unique(return_inverse=True)[1]."
        )
    _check_rows("groups", groups, groups.shape, points)


def _relative_weights(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """Summing to 1, or NaN if all are zero."""
    weights = weights.to(working_dtype(weights))
    weights = (weights / weights.detach().amax(-1, keepdim=True)).to(dtype)
    return weights / weights.sum(-1, keepdim=True)


def _probabilities(labels: Tensor, weights: Tensor | None) -> Tensor:
    """Summing to 1 in each row, or NaN if the row is negative or all zero."""
    if weights is not None:
        labels = torch.where(weights[..., None] > 0, labels, 1)
    labels = labels.where(labels >= 0, torch.nan)
    return labels / labels.sum(-1, keepdim=True)


def _broadcast(cloud: Cloud, batch: int) -> Cloud:
    if len(cloud.points) == batch:
        return cloud
    return cloud.map(lambda part: part.expand(batch, *part.shape[1:]))
