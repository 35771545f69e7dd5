"""`solver.climb` inside a kernel, for rows of any width.

A program takes Q queries through all their steps. Their vectors live in memory, and are worked on
C columns at a time, so the registers are free for the passes. The threads of a program read what
the others wrote, so a barrier follows each write, and comes before one that replaces what was read.

A `home` is (rows, real, width, first): the queries' rows, counted from the program's first; which
are real; their number of columns; and where that first row stands among all.
"""

import triton
import triton.language as tl

from flowlayers._ops import preconditioner, solver
from flowlayers._ops.backends.triton.common import (
    EXACT,
    OVERSHOOT,
    load_cells,
    load_tile,
    locate,
    store_cells,
)

STEEP, STRAIGHT = tl.constexpr(solver.RESTART), tl.constexpr(solver.TINY_STEP)
FASTEST, SLOWEST = (tl.constexpr(rate) for rate in solver.RATES)
MOST_AXES = tl.constexpr(preconditioner.MOST_AXES)


@triton.jit
def vectors_of(slopes, scratch, total, width):
    """The point, direction, gradient, earlier gradient and scaled gradient; and the axes' parts."""
    size = total * width
    return (
        slopes,
        scratch,
        scratch + size,
        scratch + 2 * size,
        scratch + 3 * size,
        scratch + 4 * size,
    )


@triton.jit
def home_of(k, width, count, Q: tl.constexpr):
    """It seems to depend on the steps' `count`, so that no addresses are kept in registers."""
    entry, place, real = locate(tl.program_id(0), k, Q)
    first = entry * k + tl.program_id(0) % tl.cdiv(k, Q) * Q
    return (place - first).to(tl.int32) + (count >> 30), real, width, first


@triton.jit
def read(vector, home, start, C: tl.constexpr):
    return load_cells(vector + home[3] * home[2], home[0], start + tl.arange(0, C), home[2])


@triton.jit
def write(vector, home, start, cells):
    columns = start + tl.arange(0, cells.shape[1])
    store_cells(vector + home[3] * home[2], home[0], columns, home[2], cells, home[1])


@triton.jit
def products(vector, home, rows, index, m, C: tl.constexpr):
    """Of each query's vector with the `rows` at `index`: (Q, K)."""
    total = tl.zeros([home[0].shape[0], index.shape[0]], tl.float32)
    for start in range(0, home[2], C):
        tile = load_tile(rows, index, m, start + tl.arange(0, C), home[2])
        total = tl.dot(read(vector, home, start, C), tl.trans(tile), total, input_precision=EXACT)
    return total


@triton.jit
def combination(factors, home, rows, m, start, C: tl.constexpr, K: tl.constexpr):
    """C columns of Σ factor · row. `factors` points at each query's m numbers."""
    total = tl.zeros([home[0].shape[0], C], tl.float32)
    for first in range(0, m, K):
        index = first + tl.arange(0, K)
        weights = tl.load(factors[:, None] + index[None, :], index[None, :] < m, 0.0)
        tile = load_tile(rows, index, m, start + tl.arange(0, C), home[2])
        total = tl.dot(weights, tile, total, input_precision=EXACT)
    return total


@triton.jit
def precondition(vectors, home, axes, ridge, C: tl.constexpr, K: tl.constexpr):
    """`Axes.inverse` of the gradient. Returns its products with that, and with the earlier one."""
    directions, variances, rest, r = axes
    plain, parts = 1 / (rest + ridge), vectors[5] + home[3] * MOST_AXES + home[0] * MOST_AXES
    for first in range(0, r, K):
        index = first + tl.arange(0, K)
        variance = tl.load(variances + index[None, :], index[None, :] < r, 1.0)
        part = products(vectors[2], home, directions, index, r, C)
        part *= 1 / (variance + ridge[:, None]) - plain[:, None]
        tl.store(parts[:, None] + index[None, :], part, home[1][:, None])
    tl.debug_barrier()
    square, crossed = 0 * plain, 0 * plain
    for start in range(0, home[2], C):
        gradient = read(vectors[2], home, start, C)
        scaled = combination(parts, home, directions, r, start, C, K) + plain[:, None] * gradient
        write(vectors[4], home, start, scaled)
        square += tl.sum(scaled * gradient, 1)
        crossed += tl.sum(scaled * read(vectors[3], home, start, C), 1)
    tl.debug_barrier()
    return square, crossed


@triton.jit
def inner(first, second, home, C: tl.constexpr):
    total = tl.zeros(home[0].shape, tl.float32)
    for start in range(0, home[2], C):
        total += tl.sum(read(first, home, start, C) * read(second, home, start, C), 1)
    return total


@triton.jit
def begin(vectors, home, gaps, firsts, C: tl.constexpr):
    """Stand at 0, facing the first direction. Returns the slope along it."""
    for start in range(0, home[2], C):
        gap = read(gaps, home, start, C)
        write(vectors[0], home, start, 0 * gap)
        write(vectors[1], home, start, read(firsts, home, start, C))
        write(vectors[2], home, start, gap)
        write(vectors[3], home, start, gap)
    tl.debug_barrier()
    return inner(gaps, firsts, home, C)


@triton.jit
def step(vectors, home, slope, curvature, steepest, covered, done, whole, C: tl.constexpr):
    """Move along the direction, by all of it if `whole`. Returns the length and the strain."""
    length = tl.where(curvature <= 0, 0.0, slope / curvature)
    strain = tl.where(whole, 1.0, steepest * length)
    length = tl.where(whole, 1.0, length / tl.where(strain > 1, strain, 1.0))
    length = tl.where(done, 0.0, tl.where(length < -covered / 2, -covered / 2, length))
    for start in range(0, home[2], C):
        point = read(vectors[0], home, start, C) + length[:, None] * read(
            vectors[1], home, start, C
        )
        tl.debug_barrier()
        write(vectors[0], home, start, point)
    tl.debug_barrier()
    return length, strain


@triton.jit
def turn(
    vectors, home, axes, ridge, search, length, strain, value, count, tolerance,
    C: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """The rest of `solver._advance`, once the gradient is written. Returns the next `search`."""
    old_value, done, _slope, covered, first_slope, square, gain = search
    covered, slope = covered + length, inner(vectors[2], vectors[1], home, C)
    overshot = slope < -first_slope * OVERSHOOT
    rounding = overshot & (length > 0) & (strain < STRAIGHT)
    new_square, crossed = precondition(vectors, home, axes, ridge, C, K)
    kept = (new_square - crossed) / tl.maximum(square, 1e-30)
    kept = tl.where((kept > 0) & (kept * slope > new_square * (STEEP - 1)), kept, 0.0)
    new_slope, ahead, size = new_square + kept * slope, 0 * slope, 0 * slope
    for start in range(0, home[2], C):
        point, direction = read(vectors[0], home, start, C), read(vectors[1], home, start, C)
        following = read(vectors[4], home, start, C) + kept[:, None] * direction
        ahead, size = ahead + tl.sum(following * following, 1), size + tl.sum(point * point, 1)
    gain += length * first_slope
    share = tl.sqrt(ahead) / tl.maximum(tl.sqrt(size), 1e-30)
    share = tl.maximum(share, tl.sqrt(tl.abs(new_slope) / tl.maximum(gain, 1e-37)))
    rate = tl.minimum(tl.maximum(tl.exp2(tl.log2(share + 1e-30) / count), FASTEST), SLOWEST)
    best = covered * first_slope / tl.maximum(first_slope - slope, first_slope / 10)
    far = overshot | (share * (tl.abs(best - 1) + best * rate / (1 - rate)) > tolerance)
    last, stays = (far | done) == 0, overshot[:, None]
    for start in range(0, home[2], C):
        point, direction = read(vectors[0], home, start, C), read(vectors[1], home, start, C)
        following = read(vectors[4], home, start, C) + kept[:, None] * direction
        before = tl.where(stays, read(vectors[3], home, start, C), read(vectors[2], home, start, C))
        tl.debug_barrier()
        write(vectors[0], home, start, tl.where(last[:, None], point + following, point))
        write(vectors[1], home, start, tl.where(stays, direction, following))
        write(vectors[3], home, start, before)
    tl.debug_barrier()
    return (
        tl.where(done, old_value, tl.where(last, value + new_slope / 2, value)),
        done | rounding | (far == 0),
        tl.where(overshot, slope, new_slope),
        tl.where(overshot, covered, 0.0),
        tl.where(overshot, first_slope, new_slope),
        tl.where(overshot, square, new_square),
        gain,
    )


@triton.jit
def first_search(slope, real, hinted):
    """As `turn` returns it: the value, done, slope, covered, first slope, square and gain."""
    zero = tl.zeros(slope.shape, tl.float32)
    return zero, real == 0, slope, zero, slope, tl.where(hinted != 0, float("inf"), slope), zero


@triton.jit
def axes_of(directions, variances, rests, entry, r, width):
    return directions + entry * r * width, variances + entry * r, tl.load(rests + entry), r


@triton.jit
def descend(vectors, home, start, image, length, ridge):
    """Write C columns of a linear system's gradient, given those of C · direction."""
    C: tl.constexpr = image.shape[1]
    image += ridge[:, None] * read(vectors[1], home, start, C)
    gradient = read(vectors[2], home, start, C) - length[:, None] * image
    tl.debug_barrier()
    write(vectors[2], home, start, gradient)


@triton.jit
def ascend(vectors, home, start, mean, means, gaps, ridge, centres):
    """Write C columns of the fit's gradient, and of `centres`, given those of the tilted `mean`."""
    C: tl.constexpr = mean.shape[1]
    gradient = read(means, home, start, C) - mean + read(gaps, home, start, C)
    write(vectors[2], home, start, gradient - ridge[:, None] * read(vectors[0], home, start, C))
    write(centres, home, start, mean)


@triton.jit
def objective(vectors, home, means, gaps, ridge, C: tl.constexpr):
    """The fit's value at the point, but for the logarithm of the tilted mass."""
    value = tl.zeros(ridge.shape, tl.float32)
    for start in range(0, home[2], C):
        point, goal = read(vectors[0], home, start, C), read(means, home, start, C)
        goal += read(gaps, home, start, C) - ridge[:, None] * point / 2
        value += tl.sum(point * goal, 1)
    return value
