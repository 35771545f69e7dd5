"""Which back end runs an operation, and in which precision."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import readable, widened
from flowlayers._ops.attraction import Attraction
from flowlayers._ops.backends.compiled import Compiled
from flowlayers._ops.backends.fused import Fused
from flowlayers._ops.backends.optional import passes_check, triton_module, wants_triton
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.pairs import Queries, Rows

BACKENDS = ("auto", "triton", "fused", "tiled", "compiled")
# In bandwidths. Logits that come from products have rounding errors that grow with its square.
FLOAT32_REACH, FLOAT32_GRADIENT_REACH = 100.0, 25.0


def passes_over(
    rows: Rows,
    at: Queries,
    backend: str,
    kernels: tuple[str, ...],
    values: Tensor | None = None,
    reach: float = FLOAT32_REACH,
) -> tuple[Tiled, Queries]:
    """The back end for a sample, and the queries in its dtype.

    A problem that spans more than `reach` bandwidths moves to float64, unless the operation names
    Triton `kernels` that do all of its work: up to 128 columns they take differences where
    products would round. Where nothing can be read, only the kernels stay in float32.
    """
    module = triton_module("passes", backend, rows.points)
    passes: Any = _torch_passes(backend, rows) if module is None else module.passes_of(rows)
    served = module is not None and bool(kernels) and passes.serves(at, kernels, values)
    if rows.points.dtype == torch.float64 or (served and passes.takes_differences):
        return passes, at
    if _within(reach, at.points, rows.points) if readable(rows.points) else served:
        return passes, at
    log_weights = None if rows.log_weights is None else widened(rows.log_weights)
    rows = Rows(widened(rows.points), log_weights, rows.labels)
    return _torch_passes(backend, rows), at._replace(points=widened(at.points))


def attraction_for(backend: str, keys: Tensor) -> type[Attraction]:
    """The back end of the loss's sums, for keys (batch, k, d)."""
    module = triton_module("attraction", backend, keys) if keys.shape[1] else None
    if module is None:
        return Attraction
    trial = partial(module.trial_results, keys.shape[-1], keys.device)
    variant = "attraction", module.variant_for(keys.shape[-1])[0].constants, keys.device
    ours, reference = (
        partial(trial, module.TritonAttraction),
        partial(trial, Attraction, torch.float64),
    )
    return module.TritonAttraction if passes_check(variant, ours, reference) else Attraction


def forms_covariances(backend: str, points: Tensor) -> bool:
    """Whether solves on this sample go faster with each local covariance written out."""
    return Tiled.forms_covariances(points.shape[-1]) and not wants_triton(backend, points)


def _torch_passes(backend: str, rows: Rows) -> Tiled:
    if backend == "compiled":
        return Compiled(rows)
    if backend == "fused" or (backend != "tiled" and rows.points.is_cuda):
        return Fused(rows)
    return Tiled(rows)


def _within(reach: float, queries: Tensor, rows: Tensor) -> bool:
    theirs = torch.linalg.vector_norm(rows, dim=-1).amax()
    ours = torch.linalg.vector_norm(queries, dim=-1).amax().maximum(theirs)
    return not bool(ours * theirs > reach**2)
