"""The operations `covariance_product` and `covariance_solve`, which never form the matrix.

Both take the `log_mass` and the `mean` that `local_moments` gave for the same pairs. Their
gradients in the sample are total, so none goes to those two.
"""

from typing import Any, NamedTuple

from torch import Tensor

from flowlayers._base.links import Link
from flowlayers._ops.backends.choice import FLOAT32_GRADIENT_REACH, passes_over
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.moments import SAMPLE
from flowlayers._ops.pairs import Cotangent, Line, Queries, Rows, dot
from flowlayers._ops.registry import operation


class Vectors(NamedTuple):
    """One for each query."""

    values: Tensor  # (batch, k, d)


def _shapes(at: Queries, *_: Any) -> Vectors:
    return Vectors(at.points.new_empty(at.points.shape))


def _product_backward(
    result: Vectors,
    grad: Vectors,
    wanted: set[str],
    at: Queries,
    rows: Rows,
    log_mass: Tensor,
    mean: Tensor,
    v: Tensor,
    backend: str,
) -> dict[str, Tensor]:
    passes, at, log_mass, mean = _for_gradients(rows, at, log_mass, mean, backend, "linked")
    u, v, image = (t.to(mean.dtype) for t in (grad.values, v, result.values))
    found = _form_gradients(passes, at, log_mass, mean, u, v, image, wanted)
    return found | ({"v": passes.product(at, log_mass, mean, u)} if "v" in wanted else {})


@operation(_shapes, _product_backward, (*SAMPLE, "v"))
def covariance_product(
    at: Queries, rows: Rows, log_mass: Tensor, mean: Tensor, v: Tensor, backend: str
) -> Vectors:
    """C v, for the local covariance C."""
    passes, at = passes_over(rows, at, backend, ("linked",))
    given = (t.to(at.points.dtype) for t in (log_mass, mean, v))
    return Vectors(passes.product(at, *given).to(v.dtype))


def _solve_backward(
    result: Vectors,
    grad: Vectors,
    wanted: set[str],
    at: Queries,
    rows: Rows,
    log_mass: Tensor,
    mean: Tensor,
    rhs: Tensor,
    ridge: Tensor,
    tolerance: float,
    backend: str,
) -> dict[str, Tensor]:
    passes, at, log_mass, mean = _for_gradients(rows, at, log_mass, mean, backend, "solve")
    v, rhs, ridge, u = (t.to(mean.dtype) for t in (result.values, rhs, ridge, grad.values))
    u = passes.solve(at, log_mass, mean, u, ridge, tolerance)
    found = _form_gradients(passes, at, log_mass, mean, -u, v, rhs - ridge * v, wanted)
    return found | {"rhs": u, "ridge": -dot(u, v)}


@operation(_shapes, _solve_backward, (*SAMPLE, "rhs", "ridge"))
def covariance_solve(
    at: Queries,
    rows: Rows,
    log_mass: Tensor,
    mean: Tensor,
    rhs: Tensor,
    ridge: Tensor,
    tolerance: float,
    backend: str,
) -> Vectors:
    """(C + ridge)⁻¹ rhs, for a ridge (batch, k, 1). This is the local linear fit of forward KL."""
    passes, at = passes_over(rows, at, backend, ("solve",))
    log_mass, mean, vectors, ridge = (t.to(at.points.dtype) for t in (log_mass, mean, rhs, ridge))
    return Vectors(passes.solve(at, log_mass, mean, vectors, ridge, tolerance).to(rhs.dtype))


def _for_gradients(
    rows: Rows, at: Queries, log_mass: Tensor, mean: Tensor, backend: str, kernel: str
) -> tuple[Tiled, Queries, Tensor, Tensor]:
    """The back end and the queries of a backward pass, with the moments in its precision."""
    passes, at = passes_over(rows, at, backend, (kernel, "gradients"), None, FLOAT32_GRADIENT_REACH)
    if at.points.dtype != mean.dtype:
        log_mass, mean, _ = passes.sums(at)
    return passes, at, log_mass, mean


def _form_gradients(
    passes: Tiled,
    at: Queries,
    log_mass: Tensor,
    mean: Tensor,
    u: Tensor,
    v: Tensor,
    image: Tensor,
    wanted: set[str],
) -> dict[str, Tensor]:
    """Those of uᵀC v = Σ a ((y − mean) · u) ((y − mean) · v), where `image` is C v."""
    if not wanted.intersection(SAMPLE):
        return {}
    intercept = -dot(v, mean)
    cotangent = Cotangent(
        u, -dot(u, mean), -dot(u, image), line=Line(v, intercept, Link("identity"), intercept)
    )
    return passes.gradients(
        at, log_mass, cotangent, bool(wanted.intersection(SAMPLE[1:]))
    ).by_name()
