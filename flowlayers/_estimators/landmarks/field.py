"""A velocity field that is fitted once, in linear time, and kept."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from flowlayers._base.devices import result_dtype
from flowlayers._base.divergences import Divergence, algebra_of
from flowlayers._base.fitted import FittedModule
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Samples, as_samples, check_cloud
from flowlayers._estimators.landmarks.fit import fit_log_ratios
from flowlayers._estimators.landmarks.model import LogRatio
from flowlayers._estimators.landmarks.stream import class_proportions, is_stream


class LandmarkField(FittedModule):
    """The velocity ∇h(p/q) and the log-ratio, from local fits at landmarks that are kept.

    The log-ratio is a sum of stages. Each is a Newton step of the local logistic fit of Liu et al.
    (ICML 2024) at the centres of a soft k-means partition, and held-out rows keep or drop it. So
    there is nothing to tune, and between like samples the field is zero. A fit takes time linear in
    the rows, and keeps none of them.

    Args:
        divergence: a name or a `Divergence`. It scales the velocity, and plays no part in the fit.

    Example:
        >>> import torch
        >>> particles, target = torch.randn(2, 3000, 2, generator=torch.Generator().manual_seed(0))
        >>> field = LandmarkField().fit(particles, target + torch.tensor([1.0, 0.0]))
        >>> field(torch.zeros(1, 2)).abs().round()  # ∇log(p/q) is the shift
        tensor([[1., 0.]])
    """

    def __init__(self, divergence: str | Divergence = "backward_kl") -> None:
        super().__init__()
        algebra_of(divergence)
        self.divergence = divergence

    def fit(
        self,
        particles: Tensor | Samples | Iterable,
        target: Tensor | Samples | Iterable,
        *,
        gather: bool = True,
        process_group: Any = None,
        progress: bool = False,
    ) -> "LandmarkField":
        """Fit the field in place, and return it. The result depends on no random state.

        Args:
            particles: (n, d), `Samples` with weights, labels or groups, or a DataLoader or other
                iterable of such batches. That is read once, and what does not fit in memory goes to
                a temporary file. Batches move to this module's GPU, if it is on one.
            target: likewise, with any number of rows.
            gather: in a distributed run, fit the rows of all ranks, which must all call `fit`. They
                exchange only sums, and end with the same field.
            process_group: the ranks to fit with, if not all.
            progress: show a progress bar.
        """
        device = self._device
        for source in (particles, target):
            if isinstance(source, Tensor | Samples):
                device = as_samples("", source, with_context=True).points.device
        moves = device.type != "cpu" and (is_stream(particles) or is_stream(target))
        with Ranks.of(gather, process_group).guarded(device) as ranks:
            fits = fit_log_ratios(
                particles, target, ranks=ranks, device=device if moves else None, progress=progress
            )
            models = [fit.model for fit in fits.values()]
            parts = {"labels": list(fits), "models": [model.stored() for model in models]}
            self._keep(parts, ranks, models[0].constant.device)
        return self

    def forward(self, points: Tensor | Samples) -> Tensor:
        """The velocity, (..., d) to (..., d), differentiable in the points.

        After a fit with labels, pass `Samples` with labels. A class that either sample lacked has
        the velocity 0.
        """
        algebra = algebra_of(self.divergence)

        def velocity(model: LogRatio, rows: Tensor) -> Tensor:
            if algebra.is_power(0):
                return algebra.unit_gain * model.gradient(rows)
            log_ratio = model.log_ratio(rows).clamp(-model.reach, model.reach)
            return algebra.log_gain(log_ratio).exp()[:, None] * model.gradient(rows)

        return self._evaluate(velocity, points)

    def log_ratio(self, points: Tensor | Samples) -> Tensor:
        """log target/particles, (..., d) to (...), within each class. It is differentiable."""
        return self._evaluate(lambda model, rows: model.log_ratio(rows)[:, None], points)[..., 0]

    def extra_repr(self) -> str:
        return f"divergence={self.divergence!r}"

    def _evaluate(self, function: Callable[[LogRatio, Tensor], Tensor], points: Any) -> Tensor:
        """`function`, from rows (n, d) to (n, k), of each class's model at that class's points."""
        labels = self._parts["labels"]
        models = [LogRatio.from_stored(model) for model in self._parts["models"]]
        sample = as_samples("points", points)
        given = sample.points
        self._check_points(sample, len(models[0].coordinates.origin), labels != [None])
        if not isinstance(points, Samples):
            sample = Samples(given.reshape(-1, given.shape[-1]))
        if not given.numel():
            result = function(models[0], given.flatten(0, -2).float())
        else:
            cloud = check_cloud("points", sample)
            rows = cloud.points.flatten(0, 1)
            if cloud.labels is None:
                result = function(models[0], rows)
            else:
                result = _by_class(function, labels, models, rows, cloud.labels.flatten(0, 1))
            if cloud.weights is not None:
                result = result * (cloud.weights.reshape(-1, 1) > 0)
        return result.reshape(*given.shape[:-1], result.shape[-1]).to(result_dtype(given))

    def _check_points(self, sample: Samples, width: int, labelled: bool) -> None:
        if sample.points.shape[-1:] != (width,):
            raise ValueError(
                f"points must have shape (..., {width}), as the fitted rows had; got "
                f"{tuple(sample.points.shape)}."
            )
        if sample.points.device != self._device:
            raise ValueError(
                f"points is on device {sample.points.device} but the field is on {self._device}. "
                "Move the field with .to(points.device)."
            )
        if labelled != (sample.labels is not None):
            raise ValueError(
                "points must have labels if the fitted rows had some, and not otherwise. Pass "
                "fl.Samples(points, labels=...) to both calls, or to neither."
            )


def _by_class(
    function: Callable[[LogRatio, Tensor], Tensor],
    classes: list[int],
    models: list[LogRatio],
    rows: Tensor,
    labels: Tensor,
) -> Tensor:
    """Each row's result from its class's model, or their mean under its class probabilities."""
    result = function(models[0], rows[:0])
    result = result.new_zeros(len(rows), result.shape[1])
    for label, model in zip(classes, models, strict=True):
        proportions = class_proportions(labels, label)
        members = proportions.nonzero()[:, 0]
        part = proportions[members, None] * function(model, rows[members])
        result = result.index_add(0, members, part.to(result.dtype))
    return result
