"""Kernels for rows of any width, on a slab of logits that one matrix product has made.

A slab is (batch, k, m). Rows are padded to a whole number of `chunks`, of C columns each.
"""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton import search
from flowlayers._ops.backends.triton.common import LOG2E, LOWEST, locate, some
from flowlayers._ops.backends.triton.search import combination, inner, products, read
from flowlayers._ops.backends.triton.streamed import GROWTH


@triton.jit
def _load(rows, index, m, otherwise):
    return tl.load(rows[:, None] + index[None, :], index[None, :] < m, otherwise)


@triton.jit
def _store(rows, index, m, cells, real):
    tl.store(rows[:, None] + index[None, :], cells, real[:, None] & (index[None, :] < m))


@triton.jit
def _normalise(logits, weights, m, real, peak, K: tl.constexpr):
    """Write 2^(logit − peak) to `weights`. Returns their sum, and that of their squares."""
    mass, squares = 0 * peak, 0 * peak
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        tile = tl.exp2(_load(logits, index, m, LOWEST) - peak[:, None])
        mass, squares = mass + tl.sum(tile, 1), squares + tl.sum(tile * tile, 1)
        tl.debug_barrier()
        _store(weights, index, m, tile, real)
    tl.debug_barrier()
    return mass, squares


@triton.jit(do_not_specialize=["k", "m"])
def softmax(slab, k, m, peaks, masses, norms, Q: tl.constexpr, K: tl.constexpr):
    """In place, from logits to their powers below each of the k rows' peaks; then `Softened`."""
    _entry, place, real = locate(tl.program_id(0), k, Q)
    logits, peaks_so_far = slab + place * m, tl.zeros([Q, K], tl.float32) + LOWEST
    for start in range(0, m, K):
        peaks_so_far = tl.maximum(peaks_so_far, _load(logits, start + tl.arange(0, K), m, LOWEST))
    peak = tl.max(peaks_so_far, 1)
    mass, square = _normalise(logits, logits, m, real, peak, K)
    tl.store(peaks + place, peak, real)
    tl.store(masses + place, mass, real)
    tl.store(norms + place, tl.sqrt(square), real)


@triton.jit(do_not_specialize=["k", "m", "chunks", "linear", "r", "most", "hinted"])
def climb(
    slab, spare, points, k, m, chunks, linear,
    offsets, means, gaps, ridges, firsts, directions, variances, rests, r,
    tolerance, most, hinted, scratch, centres, slopes, values, converged,
    C: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`solver.climb` on `tiled.Tilted`, whose logits the slab holds, with its `offsets`.

    If `linear`, it is on `tiled.Covariance`, and the slab holds the weights.
    """
    entry, place, real = locate(tl.program_id(0), k, Q)
    width, total = chunks * C, (tl.num_programs(0) // tl.cdiv(k, Q)).to(tl.int64) * k
    home, vectors = (
        search.home_of(k, width, most, Q),
        search.vectors_of(slopes, scratch, total, width),
    )
    axes, ridge = (
        search.axes_of(directions, variances, rests, entry, r, width),
        tl.load(ridges + place),
    )
    y, logits, factors = points + entry * m * width, slab + place * m, spare + place * m
    state = search.first_search(search.begin(vectors, home, gaps, firsts, C), real, hinted)
    offset, peak, mass, count = tl.load(offsets + place), 0 * ridge, 0 * ridge + 1, 1
    while some(state[1] == 0) & (count <= most):
        home = search.home_of(k, width, count, Q)
        whole, bend = (linear == 0) & (count == 1), ridge * inner(vectors[1], vectors[1], home, C)
        variance, steepest, excess = 0 * ridge, 0 * ridge, 0 * ridge
        if whole == 0:
            level = inner(vectors[1], means if linear != 0 else centres, home, C)
            room = (peak + tl.log2(mass) + GROWTH * LOG2E)[:, None]
            for start in range(0, m, K):
                index = start + tl.arange(0, K)
                rise = products(vectors[1], home, y, index, m, C) - level[:, None]
                if linear != 0:
                    weighted = _load(logits, index, m, 0.0) * rise
                    excess += tl.sum(weighted, 1)
                    _store(factors, index, m, weighted, real)
                else:
                    weighted = _load(factors, index, m, 0.0) * rise
                    steepest = tl.maximum(
                        steepest, tl.max(rise / (room - _load(logits, index, m, LOWEST)), 1)
                    )
                    tl.debug_barrier()
                    _store(factors, index, m, rise, real)
                variance += tl.sum(weighted * rise, 1)
            tl.debug_barrier()
        length, strain = search.step(
            vectors,
            home,
            state[2],
            variance / mass + bend,
            steepest * LOG2E,
            state[3],
            state[1],
            whole,
            C,
        )
        if linear == 0:
            offset += tl.where(whole, 0.0, length * (state[2] - length * bend / 2))
            peak = tl.zeros([Q], tl.float32) + LOWEST
            for start in range(0, m, K):
                index = start + tl.arange(0, K)
                tile = _load(logits, index, m, LOWEST)
                if whole == 0:
                    tile += (length * LOG2E)[:, None] * _load(factors, index, m, 0.0)
                    tl.debug_barrier()
                    _store(logits, index, m, tile, real)
                peak = tl.maximum(peak, tl.max(tile, 1))
            tl.debug_barrier()
            mass = _normalise(logits, factors, m, real, peak, K)[0]
        for start in range(0, width, C):
            mean = combination(factors, home, y, m, start, C, K)
            if linear != 0:
                image = mean - excess[:, None] * read(means, home, start, C)
                search.descend(vectors, home, start, image, length, ridge)
            else:
                search.ascend(
                    vectors, home, start, mean / mass[:, None], means, gaps, ridge, centres
                )
        tl.debug_barrier()
        value = offset - (peak + tl.log2(mass)) / LOG2E
        enough = tl.where((hinted != 0) & (count == 1), 0.0, tolerance)
        state = search.turn(
            vectors, home, axes, ridge, state, length, strain, value, count, enough, C, K
        )
        count += 1
    tl.store(values + place, state[0], real)
    tl.store(converged + place, state[1] & (state[0] == state[0]), real)
