"""Kernels for rows of any width, on a slab of logits that one matrix product has made.

A slab is (batch, k, m). Rows are padded to a whole number of `chunks`, of C columns each.
"""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton import cg
from flowlayers._ops.backends.triton.cg import combination, inner, products, read
from flowlayers._ops.backends.triton.common import LOG2E, LOWEST, TRUST_REGION, any_of, locate


@triton.jit
def _load(rows, index, m, otherwise):
    return tl.load(rows[:, None] + index[None, :], index[None, :] < m, otherwise)


@triton.jit
def _store(rows, index, m, cells, mask):
    tl.store(rows[:, None] + index[None, :], cells, mask[:, None] & (index[None, :] < m))


@triton.jit
def _normalise(logits, weights, m, mask, peak, K: tl.constexpr):
    """Write 2^(logit − peak) to `weights`. Returns their sum, and that of their squares."""
    mass = 0 * peak
    squares = 0 * peak
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        tile = tl.exp2(_load(logits, index, m, LOWEST) - peak[:, None])
        mass += tl.sum(tile, 1)
        squares += tl.sum(tile * tile, 1)
        tl.debug_barrier()
        _store(weights, index, m, tile, mask)
    tl.debug_barrier()
    return mass, squares


@triton.jit(do_not_specialize=["k", "m"])
def softmax(slab, k, m, peaks, masses, norms, Q: tl.constexpr, K: tl.constexpr):
    """`tiles.subtract_peak` on the slab's k rows, in place."""
    _entry, place, mask = locate(tl.program_id(0), k, Q)
    logits = slab + place * m
    peaks_so_far = tl.zeros([Q, K], tl.float32) + LOWEST
    for start in range(0, m, K):
        peaks_so_far = tl.maximum(peaks_so_far, _load(logits, start + tl.arange(0, K), m, LOWEST))
    peak = tl.max(peaks_so_far, 1)
    mass, square = _normalise(logits, logits, m, mask, peak, K)
    tl.store(peaks + place, peak, mask)
    tl.store(masses + place, mass, mask)
    tl.store(norms + place, tl.sqrt(square), mask)


@triton.jit
def _line_search(
    direction, block, y, m, logits, factors, level, ceiling, linear,
    C: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """One pass over rise = direction · y − level.

    Returns Σ weight · rise², the reciprocal of the longest step that keeps every logit below the
    `ceiling`, and Σ weight · rise. If `linear`, `logits` holds the weights, and `factors` gets
    weight · rise. Otherwise `factors` holds the weights, and gets the rise.
    """
    variance = 0 * level
    steepest = 0 * level
    excess = 0 * level
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        rise = products(direction, block, y, index, m, C) - level[:, None]
        if linear != 0:
            weighted = _load(logits, index, m, 0.0) * rise
            excess += tl.sum(weighted, 1)
            _store(factors, index, m, weighted, block.mask)
        else:
            weighted = _load(factors, index, m, 0.0) * rise
            room = ceiling[:, None] - _load(logits, index, m, LOWEST)
            steepest = tl.maximum(steepest, tl.max(rise / room, 1))
            tl.debug_barrier()
            _store(factors, index, m, rise, block.mask)
        variance += tl.sum(weighted * rise, 1)
    tl.debug_barrier()
    return variance, steepest * LOG2E, excess


@triton.jit
def _tilt(logits, factors, m, mask, alpha, whole, K: tl.constexpr):
    """Add α · rise to the logits, and put their weights in `factors`. Returns the peak and mass.

    The logits are given at the end of the first, `whole` step, so that one adds nothing.
    """
    peak = tl.zeros(alpha.shape, tl.float32) + LOWEST
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        tile = _load(logits, index, m, LOWEST)
        if whole == 0:
            tile += (alpha * LOG2E)[:, None] * _load(factors, index, m, 0.0)
            tl.debug_barrier()
            _store(logits, index, m, tile, mask)
        peak = tl.maximum(peak, tl.max(tile, 1))
    tl.debug_barrier()
    mass, _squares = _normalise(logits, factors, m, mask, peak, K)
    return peak, mass


@triton.jit(do_not_specialize=["k", "m", "chunks", "linear", "r", "max_iterations", "warm_start"])
def solve(
    slab, spare, points, k, m, chunks, linear,
    offsets, means, gradients, ridges, directions, axes, variances, rests, r,
    tolerance, max_iterations, warm_start, scratch, tilted_means, slopes, values, converged,
    C: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """Conjugate gradients on `TiltedObjective`, whose logits the slab holds, with its `offsets`.

    If `linear`, they are on `CovarianceSystem`, and the slab holds the weights.
    """
    entry, place, mask = locate(tl.program_id(0), k, Q)
    width = chunks * C
    y = points + entry * m * width
    logits = slab + place * m
    factors = spare + place * m
    vectors = cg.vectors_of(slopes, scratch, k, width, Q)
    preconditioner = cg.preconditioner_of(axes, variances, rests, entry, r, width)
    ridge = tl.load(ridges + place)
    block = cg.block_of(k, width, max_iterations, Q)
    state = cg.initial_state(vectors, block, gradients, directions, warm_start, C)
    offset = tl.load(offsets + place)
    peak = 0 * ridge
    mass = 0 * ridge + 1
    iteration = 1
    while any_of(state.converged == 0) & (iteration <= max_iterations):
        block = cg.block_of(k, width, iteration, Q)
        whole = (linear == 0) & (iteration == 1)
        penalty = ridge * inner(vectors.direction, vectors.direction, block, C)
        variance = 0 * ridge
        steepest = 0 * ridge
        excess = 0 * ridge
        if whole == 0:
            level = inner(vectors.direction, means if linear != 0 else tilted_means, block, C)
            ceiling = peak + tl.log2(mass) + TRUST_REGION * LOG2E
            variance, steepest, excess = _line_search(
                vectors.direction, block, y, m, logits, factors, level, ceiling, linear, C, K
            )
        curvature = variance / mass + penalty
        alpha, trust_ratio = cg.take_step(vectors, block, state, curvature, steepest, whole, C)

        # Write the gradient at the new point.
        if linear == 0:
            offset += tl.where(whole, 0.0, alpha * (state.slope - alpha * penalty / 2))
            peak, mass = _tilt(logits, factors, m, mask, alpha, whole, K)
        for start in range(0, width, C):
            total = combination(factors, block, y, m, start, C, K)
            if linear != 0:
                image = total - excess[:, None] * read(means, block, start, C)
                cg.update_residual(vectors, block, start, image, alpha, ridge)
            else:
                mean = total / mass[:, None]
                cg.update_tilted(vectors, block, start, mean, means, gradients, ridge, tilted_means)
        tl.debug_barrier()

        value = offset - (peak + tl.log2(mass)) / LOG2E
        enough = tl.where((warm_start != 0) & (iteration == 1), 0.0, tolerance)
        state = cg.finish_iteration(
            vectors, block, preconditioner, ridge, state, alpha, trust_ratio, value, iteration,
            enough, C, K,
        )  # fmt: skip
        iteration += 1
    cg.store_solution(values, converged, place, mask, state)
