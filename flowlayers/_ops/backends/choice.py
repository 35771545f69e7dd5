"""Which back end runs an operation, and in which precision."""

from typing import Any

import torch
from torch import Tensor

from flowlayers._base.devices import readable, widened
from flowlayers._ops.backends.attention import Compiled, Fused, Stock
from flowlayers._ops.backends.optional import triton_module, wants_triton
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.pairs import Queries, Rows

_TORCH = {"auto": Stock, "triton": Stock, "fused": Fused, "tiled": Tiled, "compiled": Compiled}
BACKENDS = tuple(_TORCH)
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
    Triton `kernels` that do all of its work: they take differences where products would round.
    """
    module = triton_module("passes", backend, rows.points)
    passes: Any = _TORCH[backend](rows) if module is None else module.Triton(rows)
    if module is not None and kernels and passes.serves(at, kernels, values):
        return passes, at
    if rows.points.dtype == torch.float64 or not _reaches(reach, at.points, rows.points):
        return passes, at
    log_weights = None if rows.log_weights is None else widened(rows.log_weights)
    rows = Rows(widened(rows.points), log_weights, rows.labels)
    return _TORCH[backend](rows), at._replace(points=widened(at.points))


def forms_covariances(backend: str, points: Tensor) -> bool:
    """Whether solves on this sample go faster with each local covariance written out."""
    return Tiled.forms_covariances(points.shape[-1]) and not wants_triton(backend, points)


def _reaches(reach: float, *samples: Tensor) -> bool:
    if not readable(samples[0]):
        return True
    radii = [torch.linalg.vector_norm(points, dim=-1).amax() for points in samples]
    return bool(torch.maximum(*radii) > reach)
