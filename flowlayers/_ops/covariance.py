"""The operations `covariance_product` and `covariance_solve`, which never form the matrix.

Both take the `log_mass` and the `mean` that `local_moments` gave for the same pairs. Their
gradients in the sample are total, so none goes to those two.
"""

from typing import Any, NamedTuple

from torch import Tensor

from flowlayers._base.linalg import cast_like
from flowlayers._base.links import Link
from flowlayers._base.samples import Cloud
from flowlayers._ops.backends.choice import Plan, passes_over
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.pairs import PAIRS, SAMPLE, Cotangent, Line, dot
from flowlayers._ops.registry import operation


class Vectors(NamedTuple):
    """One for each query."""

    values: Tensor  # (batch, k, d)


def _shapes(at: Cloud, *_: Any) -> Vectors:
    return Vectors(at.points.new_empty(at.points.shape))


def _product_backward(
    result: Vectors,
    grad: Vectors,
    wanted: set[str],
    at: Cloud,
    rows: Cloud,
    log_mass: Tensor,
    mean: Tensor,
    v: Tensor,
    plan: Plan,
) -> dict[str, Tensor]:
    passes, at, log_mass, mean = _prepare_backward(rows, at, log_mass, mean, plan, "linked")
    u, v, image = passes.cast(grad.values, v, result.values)
    found = _bilinear_gradients(passes, at, log_mass, mean, u, v, image, wanted)
    if "v" in wanted:
        found["v"] = passes.product(at, log_mass, mean, u)
    return found


@operation(_shapes, _product_backward, (*PAIRS, "v"))
def covariance_product(
    at: Cloud, rows: Cloud, log_mass: Tensor, mean: Tensor, v: Tensor, plan: Plan
) -> Vectors:
    """C v, for the local covariance C."""
    passes, at = passes_over(rows, at, plan, ("linked",))
    return Vectors(cast_like(passes.product(at, *passes.cast(log_mass, mean, v)), mean))


def _solve_backward(
    result: Vectors,
    grad: Vectors,
    wanted: set[str],
    at: Cloud,
    rows: Cloud,
    log_mass: Tensor,
    mean: Tensor,
    rhs: Tensor,
    ridge: Tensor,
    tolerance: float,
    plan: Plan,
) -> dict[str, Tensor]:
    """With v the solution and u = (C + ridge)⁻¹ grad, the gradient is that of −uᵀ(C + ridge) v."""
    passes, at, log_mass, mean = _prepare_backward(rows, at, log_mass, mean, plan, "solve")
    v, rhs, ridge, d_v = passes.cast(result.values, rhs, ridge, grad.values)
    u = passes.solve(at, log_mass, mean, d_v, ridge, tolerance)
    found = _bilinear_gradients(passes, at, log_mass, mean, -u, v, rhs - ridge * v, wanted)
    return found | {"rhs": u, "ridge": -dot(u, v)}


@operation(_shapes, _solve_backward, (*PAIRS, "rhs", "ridge"))
def covariance_solve(
    at: Cloud,
    rows: Cloud,
    log_mass: Tensor,
    mean: Tensor,
    rhs: Tensor,
    ridge: Tensor,
    tolerance: float,
    plan: Plan,
) -> Vectors:
    """(C + ridge)⁻¹ rhs, for a ridge (batch, k, 1). This is the local linear fit of forward KL."""
    like = mean
    passes, at = passes_over(rows, at, plan, ("solve",))
    log_mass, mean, rhs, ridge = passes.cast(log_mass, mean, rhs, ridge)
    return Vectors(cast_like(passes.solve(at, log_mass, mean, rhs, ridge, tolerance), like))


def _prepare_backward(
    rows: Cloud, at: Cloud, log_mass: Tensor, mean: Tensor, plan: Plan, job: str
) -> tuple[Tiled, Cloud, Tensor, Tensor]:
    """The back end and the queries of a backward pass, with the moments in its precision."""
    passes, at = passes_over(rows, at, plan, (job, "gradients"), backward=True)
    if at.points.dtype != mean.dtype:
        log_mass, mean, _ = passes.sums(at)
    return passes, at, log_mass, mean


def _bilinear_gradients(
    passes: Tiled,
    at: Cloud,
    log_mass: Tensor,
    mean: Tensor,
    u: Tensor,
    v: Tensor,
    image: Tensor,
    wanted: set[str],
) -> dict[str, Tensor]:
    """Those of uᵀC v = Σ a ((y − mean) · u) ((y − mean) · v), where `image` is C v."""
    if wanted.isdisjoint(PAIRS):
        return {}
    intercept = -dot(v, mean)
    line = Line(v, intercept, Link("identity"), intercept)
    cotangent = Cotangent(u, -dot(u, mean), -dot(u, image), line=line)
    found = passes.gradients(at, log_mass, cotangent, of_rows=not wanted.isdisjoint(SAMPLE))
    return found.by_name(passes.rows)
