"""The solver for rows of up to 128 columns, whose weights are found again in every pass."""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton import cg
from flowlayers._ops.backends.triton.cg import inner, read, write
from flowlayers._ops.backends.triton.common import (
    EXACT,
    LOG2E,
    LOWEST,
    TRUST_REGION,
    any_of,
    load_tile,
    locate,
    rescale,
)
from flowlayers._ops.backends.triton.wide import (
    average,
    is_plain,
    logits_of,
    operand_of,
    queries_of,
    sample_of,
)

NEAR = tl.constexpr(1e4)  # |x|² |y|² up to which plain TF32 finds a step's length
C = tl.constexpr(32)  # columns of the vectors, and axes, at a time
_INTEGERS = ["k", "m", "d", "given", "r", "max_iterations", "warm_start"]


@triton.jit
def _line_search(
    sample, at, x, direction, level, normaliser,
    K: tl.constexpr, PRECISION: tl.constexpr, PLAIN: tl.constexpr,
):  # fmt: skip
    """The variance of direction · y, and the reciprocal of the longest step to be trusted."""
    W: tl.constexpr = x.shape[1]
    variance = 0 * level
    steepest = 0 * level
    for start in range(0, sample.m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample.points, index, sample.m, tl.arange(0, W), W)
        logits = logits_of(sample, at, x, y, index[None, :], PRECISION, PLAIN) - normaliser[:, None]
        logits = tl.minimum(logits, 0.0)
        rise = tl.dot(direction, tl.trans(y), input_precision=PRECISION) - level[:, None]
        variance += tl.sum(tl.exp2(logits) * rise * rise, 1)
        steepest = tl.maximum(steepest, tl.max(rise / (TRUST_REGION * LOG2E - logits), 1))
    return variance, steepest * LOG2E


@triton.jit
def _product(sample, at, x, direction, level, K: tl.constexpr, PLAIN: tl.constexpr):
    """Σ a (direction · y − level) y, and the same sum without y."""
    W: tl.constexpr = x.shape[1]
    mass = tl.zeros(level.shape, tl.float32)
    image = tl.zeros(x.shape, tl.float32)
    peak = mass + LOWEST
    total = mass
    for start in range(0, sample.m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample.points, index, sample.m, tl.arange(0, W), W)
        logits = logits_of(sample, at, x, y, index[None, :], EXACT, PLAIN)
        peak, decay, weights = rescale(peak, logits)
        rise = weights * (tl.dot(direction, tl.trans(y), input_precision=EXACT) - level[:, None])
        mass = mass * decay + tl.sum(weights, 1)
        total = total * decay + tl.sum(rise, 1)
        image = tl.dot(rise, y, image * decay[:, None], input_precision=EXACT)
    return image / mass[:, None], total / mass


@triton.jit(do_not_specialize=_INTEGERS)
def fit(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, groups, k, m, d, given,
    log_masses, means, shifts, ridges, directions, axes, variances, rests, r,
    tolerance, max_iterations, warm_start, scratch, tilted_means, slopes, values, converged,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """Conjugate gradients on `TiltedObjective`."""
    entry, place, mask = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, groups, entry, m, d, given, W)
    at, constant = queries_of(queries, skips, query_labels, place, sample, W)
    vectors = cg.vectors_of(slopes, scratch, k, W, Q)
    preconditioner = cg.preconditioner_of(axes, variances, rests, entry, r, W)
    ridge = tl.load(ridges + place)
    block = cg.block_of(k, W, max_iterations, Q)
    state = cg.initial_state(vectors, block, shifts, directions, warm_start, C)
    offset = tl.load(log_masses + place) - constant
    normaliser = 0 * ridge
    iteration = 1
    while any_of(state.converged == 0) & (iteration <= max_iterations):
        block = cg.block_of(k, W, iteration, Q)
        curvature = ridge  # The first step is taken whole, and reads neither of these.
        steepest = ridge
        if iteration > 1:
            level = inner(vectors.direction, tilted_means, block, C)
            x = operand_of(at, W) + read(vectors.point, block, 0, W)
            direction = read(vectors.direction, block, 0, W)
            if is_plain(sample, at) & (tl.max(tl.sum(x * x, 1), 0) * sample.largest_square < NEAR):
                curvature, steepest = _line_search(
                    sample, at, x, direction, level, normaliser, K, "tf32", True
                )
            else:
                curvature, steepest = _line_search(
                    sample, at, x, direction, level, normaliser, K, EXACT, False
                )
            curvature += ridge * inner(vectors.direction, vectors.direction, block, C)
        alpha, trust_ratio = cg.take_step(
            vectors, block, state, curvature, steepest, iteration == 1, C
        )

        x = operand_of(at, W) + read(vectors.point, block, 0, W)
        normaliser, mean, _size = average(sample, at, x, None, K)
        block = cg.block_of(k, W, iteration + 1, Q)
        cg.update_tilted(vectors, block, 0, mean, means, shifts, ridge, tilted_means)
        tl.debug_barrier()
        value = cg.quadratic_terms(vectors, block, means, shifts, ridge, C)
        value = value + offset - normaliser / LOG2E

        enough = tl.where((warm_start != 0) & (iteration == 1), 0.0, tolerance)
        state = cg.finish_iteration(
            vectors, block, preconditioner, ridge, state, alpha, trust_ratio, value, iteration,
            enough, C, C,
        )  # fmt: skip
        iteration += 1
    cg.store_solution(values, converged, place, mask, state)


@triton.jit(do_not_specialize=_INTEGERS)
def solve(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, groups, k, m, d, given,
    log_masses, means, rhs, ridges, directions, axes, variances, rests, r,
    tolerance, max_iterations, warm_start, scratch, images, slopes, values, converged,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """Conjugate gradients on `CovarianceSystem`. It takes `fit`'s arguments; it writes `slopes`."""
    entry, place, _mask = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, groups, entry, m, d, given, W)
    at, _constant = queries_of(queries, skips, query_labels, place, sample, W)
    vectors = cg.vectors_of(slopes, scratch, k, W, Q)
    preconditioner = cg.preconditioner_of(axes, variances, rests, entry, r, W)
    ridge = tl.load(ridges + place)
    block = cg.block_of(k, W, max_iterations, Q)
    state = cg.initial_state(vectors, block, rhs, directions, 0, C)
    iteration = 1
    while any_of(state.converged == 0) & (iteration <= max_iterations):
        # Write the image C p.
        block = cg.block_of(k, W, iteration, Q)
        level = inner(vectors.direction, means, block, C)
        x = operand_of(at, W)
        direction = read(vectors.direction, block, 0, W)
        if is_plain(sample, at):
            image, excess = _product(sample, at, x, direction, level, K, True)
        else:
            image, excess = _product(sample, at, x, direction, level, K, False)
        block = cg.block_of(k, W, iteration + 1, Q)
        write(images, block, 0, image - excess[:, None] * read(means, block, 0, W))
        tl.debug_barrier()

        curvature = inner(vectors.direction, images, block, C)
        curvature += ridge * inner(vectors.direction, vectors.direction, block, C)
        never = iteration == 0
        alpha, trust_ratio = cg.take_step(vectors, block, state, curvature, 0 * ridge, never, C)
        cg.update_residual(vectors, block, 0, read(images, block, 0, W), alpha, ridge)
        tl.debug_barrier()
        state = cg.finish_iteration(
            vectors, block, preconditioner, ridge, state, alpha, trust_ratio, alpha, iteration,
            tolerance, C, C,
        )  # fmt: skip
        iteration += 1
