"""Which back end runs an operation, and in which precision.

Logits that come from products have rounding errors that grow with the square of the sample's span,
in bandwidths. So a sample that spans many moves to float64, unless Triton kernels that take
differences do all the work.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flowlayers._base.devices import on_host, readable
from flowlayers._base.linalg import precise
from flowlayers._base.samples import Cloud
from flowlayers._ops.attraction import Attraction
from flowlayers._ops.backends.compiled import Compiled
from flowlayers._ops.backends.fused import Fused
from flowlayers._ops.backends.optional import passes_check, triton_module, wants_triton
from flowlayers._ops.backends.tiled import STREAMED_WIDTH, Tiled

BACKENDS = ("auto", "triton", "fused", "tiled", "compiled")
FLOAT32_SPAN = 100.0  # bandwidths. Beyond this, float32 logits are wrong by 1e-3.
FLOAT32_GRADIENT_SPAN = 25.0  # Gradients magnify that error.
_UNKNOWN = -1.0


class Plan(NamedTuple):
    """How the operations on one set of pairs are to run."""

    backend: str
    span: float = _UNKNOWN  # A CPU finds it inside each operation, where that costs no sync.


def measured(plan: Plan, at: Cloud, rows: Cloud) -> Plan:
    """The plan with its span. That is one host sync, which all later operations share."""
    points = rows.points
    if plan.span != _UNKNOWN or points.dtype == torch.float64:
        return plan
    if on_host(points) or not readable(points):
        return plan
    return Plan(plan.backend, _span(at, rows))


def passes_over(
    rows: Cloud,
    at: Cloud,
    plan: Plan,
    jobs: tuple[str, ...],
    values: Tensor | None = None,
    *,
    backward: bool = False,
) -> tuple[Tiled, Cloud]:
    """The back end for a sample, and the queries in its dtype and on its device.

    `jobs` names the Triton kernels that would do all of the operation's work; if there are none,
    some of it is torch's. Where the span is unknown, only those kernels stay in float32.
    """
    module = triton_module("passes", plan.backend, rows.points)
    passes: Any = _torch_passes(plan.backend, rows) if module is None else module.passes_of(rows)
    served = module is not None and bool(jobs) and passes.serves(at, jobs, values)
    if rows.points.dtype == torch.float64 or (served and rows.points.shape[-1] <= STREAMED_WIDTH):
        return passes, at
    span = _span(at, rows) if on_host(rows.points) else plan.span
    limit = FLOAT32_GRADIENT_SPAN if backward else FLOAT32_SPAN
    if span > limit or (span == _UNKNOWN and not served):
        return _torch_passes(plan.backend, _in_float64(rows)), _in_float64(at)
    return passes, at


def attraction_for(backend: str, keys: Tensor) -> type[Attraction]:
    """The back end of the loss's sums, for keys (batch, k, d)."""
    module = triton_module("attraction", backend, keys) if keys.shape[1] else None
    if module is None:
        return Attraction
    trial = partial(module.trial_results, keys.shape[-1], keys.device)
    variant = "attraction", module.variant_for(keys.shape[-1])[0].constants, keys.device
    ours = partial(trial, module.TritonAttraction)
    reference = partial(trial, Attraction, torch.float64)
    return module.TritonAttraction if passes_check(variant, ours, reference) else Attraction


def forms_covariances(backend: str, points: Tensor) -> bool:
    """Whether solves on this sample go faster with each local covariance written out."""
    return Tiled.forms_covariances(points.shape[-1]) and not wants_triton(backend, points)


def takes_differences(backend: str, points: Tensor, values: Tensor | None) -> bool:
    """Whether this sample goes to the kernels that are accurate at any span."""
    narrow_values = values is None or values.shape[-1] <= STREAMED_WIDTH
    return points.shape[-1] <= STREAMED_WIDTH and narrow_values and wants_triton(backend, points)


def _torch_passes(backend: str, rows: Cloud) -> Tiled:
    if backend == "compiled":
        return Compiled(rows)
    if backend == "fused" or (backend != "tiled" and rows.points.is_cuda):
        return Fused(rows)
    return Tiled(rows)


def _span(at: Cloud, rows: Cloud) -> float:
    """The root of the largest product in a logit, |x| |y| or |y|²."""
    theirs = torch.linalg.vector_norm(rows.points.detach(), dim=-1).amax()
    ours = torch.linalg.vector_norm(at.points.detach(), dim=-1).amax()
    return float(ours.maximum(theirs) * theirs) ** 0.5


def _in_float64(cloud: Cloud) -> Cloud:
    points = precise(cloud.points)
    cloud = cloud._replace(points=points).map(lambda part: part.to(points.device))
    if cloud.weights is None:
        return cloud
    return cloud._replace(weights=cloud.weights.double())
