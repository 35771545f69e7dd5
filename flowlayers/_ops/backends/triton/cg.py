"""`solver.conjugate_gradients` inside a kernel, for rows of any width, with the same names.

A program takes Q queries through all their iterations. Their vectors live in memory, and are worked
on C columns at a time, so the registers are free for the passes. The threads of a program read what
the others wrote, so a barrier follows each write, and comes before one that replaces what was read.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from flowlayers._ops import preconditioner, solver
from flowlayers._ops.backends.triton.common import (
    EXACT,
    OVERSHOOT,
    TINY,
    load_cells,
    load_tile,
    locate,
    store_cells,
)

RESTART = tl.constexpr(solver.RESTART)
TINY_STEP = tl.constexpr(solver.TINY_STEP)
MAX_EXTRAPOLATION = tl.constexpr(solver.MAX_EXTRAPOLATION)
FASTEST, SLOWEST = (tl.constexpr(rate) for rate in solver.RATES)
MAX_AXES = tl.constexpr(preconditioner.MAX_AXES)


class Block(NamedTuple):
    """Where a program's queries stand in a matrix with a row for each query."""

    rows: tl.tensor  # (Q,), counted from `first_row`
    mask: tl.tensor  # (Q,): false past the last query
    width: tl.tensor
    first_row: tl.tensor


class Vectors(NamedTuple):
    """Pointers to matrices with a row for each query."""

    point: tl.tensor  # x
    direction: tl.tensor  # p
    gradient: tl.tensor  # g
    start_gradient: tl.tensor  # g₀
    preconditioned: tl.tensor  # z
    along_axes: tl.tensor  # MAX_AXES wide: the preconditioner's working memory


class State(NamedTuple):
    """The numbers of `solver._State`, each (Q,)."""

    value: tl.tensor
    converged: tl.tensor
    slope: tl.tensor
    travelled: tl.tensor
    start_slope: tl.tensor
    start_square: tl.tensor
    energy: tl.tensor


@triton.jit
def vectors_of(slopes, scratch, k, width, Q: tl.constexpr):
    """The point is kept in `slopes`, and the rest in `scratch`."""
    size = (tl.num_programs(0) // tl.cdiv(k, Q)).to(tl.int64) * k * width
    return Vectors(
        slopes, scratch, scratch + size, scratch + 2 * size, scratch + 3 * size, scratch + 4 * size
    )


@triton.jit
def block_of(k, width, iteration, Q: tl.constexpr):
    """The rows seem to depend on `iteration`, so the compiler keeps no addresses in registers."""
    entry, place, mask = locate(tl.program_id(0), k, Q)
    first_row = entry * k + tl.program_id(0) % tl.cdiv(k, Q) * Q
    zero = iteration >> 30
    return Block((place - first_row).to(tl.int32) + zero, mask, width, first_row)


@triton.jit
def preconditioner_of(axes, variances, rests, entry, r, width):
    """One entry of a batch of `Preconditioner`s with r axes."""
    return axes + entry * r * width, variances + entry * r, tl.load(rests + entry), r


@triton.jit
def read(vector, block, start, C: tl.constexpr):
    """C columns of each query's vector, from `start`."""
    rows, _mask, width, first_row = block
    return load_cells(vector + first_row * width, rows, start + tl.arange(0, C), width)


@triton.jit
def write(vector, block, start, cells):
    """The inverse of `read`."""
    rows, mask, width, first_row = block
    columns = start + tl.arange(0, cells.shape[1])
    store_cells(vector + first_row * width, rows, columns, width, cells, mask)


@triton.jit
def inner(first, second, block, C: tl.constexpr):
    """first · second at each query."""
    total = tl.zeros(block.rows.shape, tl.float32)
    for start in range(0, block.width, C):
        total += tl.sum(read(first, block, start, C) * read(second, block, start, C), 1)
    return total


@triton.jit
def products(vector, block, matrix, index, m, C: tl.constexpr):
    """Of each query's vector with the rows `index` of a matrix of m rows: (Q, K)."""
    total = tl.zeros([block.rows.shape[0], index.shape[0]], tl.float32)
    for start in range(0, block.width, C):
        tile = load_tile(matrix, index, m, start + tl.arange(0, C), block.width)
        total = tl.dot(read(vector, block, start, C), tl.trans(tile), total, input_precision=EXACT)
    return total


@triton.jit
def combination(factors, block, matrix, m, start, C: tl.constexpr, K: tl.constexpr):
    """C columns of Σ factor · row of the matrix. `factors` points at each query's m numbers."""
    total = tl.zeros([block.rows.shape[0], C], tl.float32)
    for first in range(0, m, K):
        index = first + tl.arange(0, K)
        weights = tl.load(factors[:, None] + index[None, :], index[None, :] < m, 0.0)
        tile = load_tile(matrix, index, m, start + tl.arange(0, C), block.width)
        total = tl.dot(weights, tile, total, input_precision=EXACT)
    return total


@triton.jit
def precondition(vectors, block, preconditioner, ridge, C: tl.constexpr, K: tl.constexpr):
    """Write z = M⁻¹ g, as `Preconditioner.solve` gives it. Returns z·g and z·g₀."""
    axes, variances, rest, r = preconditioner
    elsewhere = 1 / (rest + ridge)
    along_axes = vectors.along_axes + block.first_row * MAX_AXES + block.rows * MAX_AXES
    for first in range(0, r, K):
        index = first + tl.arange(0, K)
        variance = tl.load(variances + index[None, :], index[None, :] < r, 1.0)
        along = products(vectors.gradient, block, axes, index, r, C)
        along *= 1 / (variance + ridge[:, None]) - elsewhere[:, None]
        tl.store(along_axes[:, None] + index[None, :], along, block.mask[:, None])
    tl.debug_barrier()
    square = 0 * elsewhere
    crossed = 0 * elsewhere
    for start in range(0, block.width, C):
        gradient = read(vectors.gradient, block, start, C)
        z = combination(along_axes, block, axes, r, start, C, K) + elsewhere[:, None] * gradient
        write(vectors.preconditioned, block, start, z)
        square += tl.sum(z * gradient, 1)
        crossed += tl.sum(z * read(vectors.start_gradient, block, start, C), 1)
    tl.debug_barrier()
    return square, crossed


@triton.jit
def initial_state(vectors, block, gradients, directions, warm_start, C: tl.constexpr):
    """Write x = 0, with its gradient and the first direction."""
    for start in range(0, block.width, C):
        gradient = read(gradients, block, start, C)
        write(vectors.point, block, start, 0 * gradient)
        write(vectors.direction, block, start, read(directions, block, start, C))
        write(vectors.gradient, block, start, gradient)
        write(vectors.start_gradient, block, start, gradient)
    tl.debug_barrier()
    slope = inner(gradients, directions, block, C)
    zero = tl.zeros(slope.shape, tl.float32)
    square = tl.where(warm_start != 0, float("inf"), slope)
    return State(zero, block.mask == 0, slope, zero, slope, square, zero)


@triton.jit
def take_step(vectors, block, state, curvature, steepest, whole, C: tl.constexpr):
    """x ← x + α p, with α = g·p / `curvature`, or 1 if `whole`. Returns α and its trust ratio.

    `steepest` is the reciprocal of the longest step to be trusted.
    """
    alpha = tl.where(curvature <= 0, 0.0, state.slope / curvature)
    trust_ratio = tl.where(whole, 1.0, steepest * alpha)
    alpha = tl.where(whole, 1.0, alpha / tl.where(trust_ratio > 1, trust_ratio, 1.0))
    alpha = tl.where(alpha < -state.travelled / 2, -state.travelled / 2, alpha)
    alpha = tl.where(state.converged, 0.0, alpha)
    for start in range(0, block.width, C):
        point = read(vectors.point, block, start, C)
        point += alpha[:, None] * read(vectors.direction, block, start, C)
        tl.debug_barrier()
        write(vectors.point, block, start, point)
    tl.debug_barrier()
    return alpha, trust_ratio


@triton.jit
def finish_iteration(
    vectors, block, preconditioner, ridge, state, alpha, trust_ratio, value, iteration, tolerance,
    C: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """The rest of `solver._iterate`, once the new gradient is written. Returns the next state."""
    travelled = state.travelled + alpha
    slope = inner(vectors.gradient, vectors.direction, block, C)
    overshot = slope < -state.start_slope * OVERSHOOT
    stalled = overshot & (alpha > 0) & (trust_ratio < TINY_STEP)

    # β = max(0, z·(g − g₀) / z₀·g₀)
    square, crossed = precondition(vectors, block, preconditioner, ridge, C, K)
    beta = (square - crossed) / tl.maximum(state.start_square, TINY)
    beta = tl.where((beta > 0) & (beta * slope > square * (RESTART - 1)), beta, 0.0)
    next_slope = square + beta * slope

    # `solver._relative_error`
    step_square = 0 * slope
    point_square = 0 * slope
    for start in range(0, block.width, C):
        point = read(vectors.point, block, start, C)
        direction = read(vectors.direction, block, start, C)
        next_direction = read(vectors.preconditioned, block, start, C) + beta[:, None] * direction
        step_square += tl.sum(next_direction * next_direction, 1)
        point_square += tl.sum(point * point, 1)
    energy = state.energy + alpha * state.start_slope
    relative = tl.sqrt(step_square) / tl.maximum(tl.sqrt(point_square), TINY)
    relative = tl.maximum(relative, tl.sqrt(tl.abs(next_slope) / tl.maximum(energy, TINY)))
    rate = tl.minimum(tl.maximum(tl.exp2(tl.log2(relative + TINY) / iteration), FASTEST), SLOWEST)
    fall = tl.maximum(state.start_slope - slope, state.start_slope / MAX_EXTRAPOLATION)
    best_alpha = travelled * state.start_slope / fall
    error = relative * (tl.abs(best_alpha - 1) + best_alpha * rate / (1 - rate))
    unfinished = overshot | (error > tolerance)

    # p ← z + β p, unless the step overshot. A query within the tolerance ends with x ← x + p.
    last_step = (unfinished | state.converged) == 0
    stays = overshot[:, None]
    for start in range(0, block.width, C):
        point = read(vectors.point, block, start, C)
        direction = read(vectors.direction, block, start, C)
        next_direction = read(vectors.preconditioned, block, start, C) + beta[:, None] * direction
        start_gradient = read(vectors.start_gradient, block, start, C)
        start_gradient = tl.where(stays, start_gradient, read(vectors.gradient, block, start, C))
        point = tl.where(last_step[:, None], point + next_direction, point)
        tl.debug_barrier()
        write(vectors.point, block, start, point)
        write(vectors.direction, block, start, tl.where(stays, direction, next_direction))
        write(vectors.start_gradient, block, start, start_gradient)
    tl.debug_barrier()
    return State(
        tl.where(state.converged, state.value, tl.where(last_step, value + next_slope / 2, value)),
        state.converged | stalled | (unfinished == 0),
        tl.where(overshot, slope, next_slope),
        tl.where(overshot, travelled, 0.0),
        tl.where(overshot, state.start_slope, next_slope),
        tl.where(overshot, state.start_square, square),
        energy,
    )


@triton.jit
def store_solution(values, converged, place, mask, state):
    """What `Solution` holds besides the point. A query whose value is NaN has not converged."""
    tl.store(values + place, state.value, mask)
    tl.store(converged + place, state.converged & (state.value == state.value), mask)


@triton.jit
def update_residual(vectors, block, start, image, alpha, ridge):
    """C columns of a linear system's g ← g − α (C + ridge) p, given those of the `image` C p."""
    C: tl.constexpr = image.shape[1]
    image += ridge[:, None] * read(vectors.direction, block, start, C)
    gradient = read(vectors.gradient, block, start, C) - alpha[:, None] * image
    tl.debug_barrier()
    write(vectors.gradient, block, start, gradient)


@triton.jit
def update_tilted(vectors, block, start, mean, means, shifts, ridge, tilted_means):
    """Write C columns of the tilted `mean`, and of `TiltedObjective`'s gradient that follows."""
    C: tl.constexpr = mean.shape[1]
    gradient = read(means, block, start, C) - mean + read(shifts, block, start, C)
    gradient -= ridge[:, None] * read(vectors.point, block, start, C)
    write(vectors.gradient, block, start, gradient)
    write(tilted_means, block, start, mean)


@triton.jit
def quadratic_terms(vectors, block, means, shifts, ridge, C: tl.constexpr):
    """`TiltedObjective`'s value at the point, but for the logarithm of the tilted mass."""
    value = tl.zeros(ridge.shape, tl.float32)
    for start in range(0, block.width, C):
        point = read(vectors.point, block, start, C)
        goal = read(means, block, start, C)
        goal += read(shifts, block, start, C) - ridge[:, None] * point / 2
        value += tl.sum(point * goal, 1)
    return value
