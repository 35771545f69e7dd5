"""Targets known by their density, reduced to scores ∇log p."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from flowlayers._base.autodiff import vjp
from flowlayers._base.placement import placed
from flowlayers._base.samples import NotFinite, Samples
from flowlayers._base.syncs import all_finite, checksum, read_scalars

_SUPPORT = (
    "If the density has bounded support, pass it as a torch Distribution, or use fl.posterior with "
    "constraints; if it overflows, start the particles nearer to its mode."
)


class Score:
    """A target given by its score function, ∇log p: (n, d) -> (n, d).

    Example:
        >>> standard_normal = Score(lambda x: -x)
        >>> standard_normal(torch.ones(1, 2))
        tensor([[-1., -1.]])
    """

    def __init__(self, fn: Callable[[Tensor], Tensor]) -> None:
        if not callable(fn):
            raise TypeError(f"Score takes a function (n, d) -> (n, d); got {type(fn).__name__}.")
        self.fn = fn

    def __call__(self, points: Tensor) -> Tensor:
        return self.fn(points)


def is_density(target: Any) -> bool:
    """Whether `target` is a distribution, a log-density or a score, rather than a sample."""
    return isinstance(target, Distribution) or callable(target)


def scores_at(target: Any, points: Tensor, *, check: bool = True) -> tuple[Tensor, Tensor | None]:
    """∇log p at `points`, (batch, n, d), and log p, (batch, n), where the target gives it.

    `check` costs one host sync. Without it, call again with it if either is not finite, or if all
    scores are zero.
    """
    if not is_density(target):
        way_out = (
            "For a sample of the target, use fl.LocalLinear()."
            if isinstance(target, (Tensor, Samples))
            else "Wrap a score function in fl.Score."
        )
        raise TypeError(
            "target must be a torch Distribution, a log-density (n, d) -> (n,) or an fl.Score "
            f"for this estimator; got {type(target).__name__}. {way_out}"
        )
    rows = points.flatten(0, 1)
    if isinstance(target, Score):
        scores, log_p = _with_shape("score", target(rows), rows.shape), None
    else:
        log_p, pull = vjp(
            lambda x: _with_shape("log-density", log_p_at(target, x), x.shape[:1]), rows
        )
        scores = _with_shape("log-density's gradient", pull(torch.ones_like(log_p)), rows.shape)
        log_p = log_p.to(points.dtype).reshape(points.shape[:2])
    if check:
        _check_values(target, rows, scores, log_p)
    return scores.to(points.dtype).reshape(points.shape), log_p


def log_density_at(target: Any, points: Tensor) -> Tensor:
    """log p at `points`, (batch, n), for a target that `scores_at` has accepted."""
    return log_p_at(target, points.flatten(0, 1)).to(points.dtype).reshape(points.shape[:2])


def _check_values(target: Any, rows: Tensor, scores: Tensor, log_p: Tensor | None) -> None:
    seen = read_scalars(total=checksum(scores, log_p), flat=~scores.any())
    if not math.isfinite(seen["total"]) and not all_finite(scores, log_p):
        what = "score"
        if log_p is not None:
            what = "log-density's gradient" if all_finite(log_p) else "log-density"
        raise NotFinite(f"The target's {what} is NaN or infinite at some particles. {_SUPPORT}")
    if seen["flat"] and log_p is not None:
        _require_gradient(target, rows)


def _require_gradient(target: Any, rows: Tensor) -> None:
    """Tell a density whose score happens to vanish at `rows` from one that has none."""
    nearby = rows.detach() + 1e-3 * (1 + rows.detach().abs())
    log_p, pull = vjp(lambda x: log_p_at(target, x), nearby)
    if not pull(torch.ones_like(log_p)).any():
        raise ValueError(
            "The target's log-density passes no gradient to its input. Write it in "
            "differentiable torch operations, without detach, or pass fl.Score(its gradient). "
            "If it is the density itself, take its logarithm."
        )


def log_p_at(target: Any, rows: Tensor) -> Any:
    """What a Distribution or a log-density gives for `rows`, (n, d)."""
    if not isinstance(target, Distribution):
        return target(rows)
    check_width(target, rows.shape[1])
    log_p = placed(target, rows.device).log_prob(rows)
    return log_p if target.event_shape else log_p.sum(-1)  # over independent coordinates


def check_width(target: Distribution, width: int) -> None:
    """Refuse a distribution that is not one over rows of this width."""
    if target.event_shape == (width,) and target.batch_shape == ():
        return
    if target.event_shape == () and target.batch_shape in ((), (1,), (width,)):
        return
    raise ValueError(
        f"The target distribution has batch shape {tuple(target.batch_shape)} and event shape "
        f"{tuple(target.event_shape)}, but particles has width {width}. Pass one distribution "
        f"over {width} coordinates."
    )


def _with_shape(what: str, values: Any, shape: torch.Size) -> Tensor:
    if not isinstance(values, Tensor) or values.shape != shape:
        got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
        raise ValueError(
            f"The target's {what} must return a tensor of shape {tuple(shape)}; got {got}. A "
            "log-density gives one number a row (sum over coordinates with .sum(-1)); a function "
            "that gives ∇log p goes in fl.Score."
        )
    return values
