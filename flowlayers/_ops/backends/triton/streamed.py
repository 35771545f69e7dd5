"""The solver for rows of up to 128 columns, whose weights are found again in every pass."""

import triton
import triton.language as tl

from flowlayers._ops.backends import tiled
from flowlayers._ops.backends.triton import search
from flowlayers._ops.backends.triton.common import (
    EXACT,
    LOG2E,
    LOWEST,
    load_tile,
    locate,
    rescale,
    some,
)
from flowlayers._ops.backends.triton.search import read, write
from flowlayers._ops.backends.triton.wide import (
    average,
    is_plain,
    logits_of,
    operand_of,
    queries_of,
    sample_of,
)

GROWTH = tl.constexpr(tiled.GROWTH)
NEAR = tl.constexpr(1e4)  # |x|² |y|² up to which plain TF32 finds a step's length
C = tl.constexpr(32)  # columns of the vectors, and axes, at a time


@triton.jit
def _spread(
    sample, at, x, direction, level, normaliser,
    K: tl.constexpr, PRECISION: tl.constexpr, PLAIN: tl.constexpr,
):  # fmt: skip
    """The variance of direction · y, and the steepest rise of a weight in the room that it has."""
    W: tl.constexpr = x.shape[1]
    m, variance, steepest = sample[4], 0 * level, 0 * level
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, tl.arange(0, W), W)
        logits = logits_of(sample, at, x, y, index[None, :], PRECISION, PLAIN) - normaliser[:, None]
        logits = tl.minimum(logits, 0.0)
        rise = tl.dot(direction, tl.trans(y), input_precision=PRECISION) - level[:, None]
        variance += tl.sum(tl.exp2(logits) * rise * rise, 1)
        steepest = tl.maximum(steepest, tl.max(rise / (GROWTH * LOG2E - logits), 1))
    return variance, steepest * LOG2E


@triton.jit
def _product(sample, at, x, direction, level, K: tl.constexpr, PLAIN: tl.constexpr):
    """Σ a (direction · y − level) y, and the same sum without y."""
    W: tl.constexpr = x.shape[1]
    m, mass, image = sample[4], tl.zeros(level.shape, tl.float32), tl.zeros(x.shape, tl.float32)
    peak, total = mass + LOWEST, mass
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, tl.arange(0, W), W)
        peak, decay, weights = rescale(
            peak, logits_of(sample, at, x, y, index[None, :], EXACT, PLAIN)
        )
        rise = weights * (tl.dot(direction, tl.trans(y), input_precision=EXACT) - level[:, None])
        mass, total = mass * decay + tl.sum(weights, 1), total * decay + tl.sum(rise, 1)
        image = tl.dot(rise, y, image * decay[:, None], input_precision=EXACT)
    return image / mass[:, None], total / mass


@triton.jit(do_not_specialize=["k", "m", "d", "given", "r", "most", "hinted"])
def fit(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, k, m, d, given,
    log_masses, means, gaps, ridges, firsts, directions, variances, rests, r,
    tolerance, most, hinted, scratch, centres, slopes, values, converged,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`climb` on `tiled.Tilted`."""
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, entry, m, d, given, W)
    at, rest = queries_of(queries, skips, query_labels, place, sample, W)
    total = (tl.num_programs(0) // tl.cdiv(k, Q)).to(tl.int64) * k
    vectors = search.vectors_of(slopes, scratch, total, W)
    axes, ridge = search.axes_of(directions, variances, rests, entry, r, W), tl.load(ridges + place)
    home = search.home_of(k, W, most, Q)
    state = search.first_search(search.begin(vectors, home, gaps, firsts, C), real, hinted)
    offset, normaliser, count = tl.load(log_masses + place) - rest, 0 * ridge, 1
    while some(state[1] == 0) & (count <= most):
        curvature, steepest, home = ridge, ridge, search.home_of(k, W, count, Q)
        if count > 1:
            level = search.inner(vectors[1], centres, home, C)
            x, direction = (
                operand_of(at, W) + read(vectors[0], home, 0, W),
                read(vectors[1], home, 0, W),
            )
            if is_plain(sample, at) & (tl.max(tl.sum(x * x, 1), 0) * sample[7] < NEAR):
                curvature, steepest = _spread(
                    sample, at, x, direction, level, normaliser, K, "tf32", True
                )
            else:
                curvature, steepest = _spread(
                    sample, at, x, direction, level, normaliser, K, EXACT, False
                )
            curvature += ridge * search.inner(vectors[1], vectors[1], home, C)
        length, strain = search.step(
            vectors, home, state[2], curvature, steepest, state[3], state[1], count == 1, C
        )
        x = operand_of(at, W) + read(vectors[0], home, 0, W)
        normaliser, mean, _size = average(sample, at, x, None, K)
        home = search.home_of(k, W, count + 1, Q)
        search.ascend(vectors, home, 0, mean, means, gaps, ridge, centres)
        tl.debug_barrier()
        value = search.objective(vectors, home, means, gaps, ridge, C) + offset - normaliser / LOG2E
        enough = tl.where((hinted != 0) & (count == 1), 0.0, tolerance)
        state = search.turn(
            vectors, home, axes, ridge, state, length, strain, value, count, enough, C, C
        )
        count += 1
    tl.store(values + place, state[0], real)
    tl.store(converged + place, state[1] & (state[0] == state[0]), real)


@triton.jit(do_not_specialize=["k", "m", "d", "given", "r", "most", "hinted"])
def solve(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, k, m, d, given,
    log_masses, means, gaps, ridges, firsts, directions, variances, rests, r,
    tolerance, most, hinted, scratch, centres, slopes, values, converged,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`climb` on `tiled.Covariance`. It takes the arguments of `fit`, and writes the slopes."""
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, entry, m, d, given, W)
    at = queries_of(queries, skips, query_labels, place, sample, W)[0]
    total = (tl.num_programs(0) // tl.cdiv(k, Q)).to(tl.int64) * k
    vectors = search.vectors_of(slopes, scratch, total, W)
    axes, ridge = search.axes_of(directions, variances, rests, entry, r, W), tl.load(ridges + place)
    home = search.home_of(k, W, most, Q)
    state, count = search.first_search(search.begin(vectors, home, gaps, firsts, C), real, 0), 1
    while some(state[1] == 0) & (count <= most):
        home = search.home_of(k, W, count, Q)
        level = search.inner(vectors[1], means, home, C)
        x, direction = operand_of(at, W), read(vectors[1], home, 0, W)
        if is_plain(sample, at):
            image, excess = _product(sample, at, x, direction, level, K, True)
        else:
            image, excess = _product(sample, at, x, direction, level, K, False)
        home = search.home_of(k, W, count + 1, Q)
        write(centres, home, 0, image - excess[:, None] * read(means, home, 0, W))
        tl.debug_barrier()
        curvature = search.inner(vectors[1], centres, home, C)
        curvature += ridge * search.inner(vectors[1], vectors[1], home, C)
        length, strain = search.step(
            vectors, home, state[2], curvature, 0 * ridge, state[3], state[1], count == 0, C
        )
        search.descend(vectors, home, 0, read(centres, home, 0, W), length, ridge)
        tl.debug_barrier()
        state = search.turn(
            vectors, home, axes, ridge, state, length, strain, length, count, tolerance, C, C
        )
        count += 1
