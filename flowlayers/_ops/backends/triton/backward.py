"""The backward kernels, which carry a `Cotangent` to the queries and to the sample.

The programs of one each own a tile of queries, and those of the other a tile of rows. So every sum
has one owner, and the result is deterministic with no atomic additions.
"""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton.common import (
    EXACT,
    NO_LINE,
    load_cells,
    load_tile,
    locate,
    ratio,
    store_cells,
)
from flowlayers._ops.backends.triton.wide import logits_of, operand_of, queries_of, sample_of

_INTEGERS = ["k", "m", "d", "given", "link"]


@triton.jit
def _tile(sample, at, cotangent, line, place, mask, y, values, index):
    """The gradient of the logits; and the factors of `along` and `slope` in that of the values."""
    W: tl.constexpr = y.shape[1]
    normalisers, alongs, levels, offsets, concentrations = cotangent
    slopes, intercepts, log_ratios, link, exponent = line
    logits = logits_of(sample, at, operand_of(at, W), y, index, EXACT, False)
    logits -= tl.load(normalisers + place)[:, None]
    logits = tl.where(logits > 0, 0.0, logits)  # A minimum would drop NaN.
    a = tl.where(mask[:, None] & (index < sample.m), tl.exp2(logits), 0.0)
    along = load_cells(alongs, place, tl.arange(0, W), W)
    s = tl.dot(along, tl.trans(values), input_precision=EXACT) + tl.load(levels + place)[:, None]
    d_s = a
    d_u = 0 * a
    if link != NO_LINE:
        slope = load_cells(slopes, place, tl.arange(0, W), W)
        u = tl.dot(slope, tl.trans(y), input_precision=EXACT)
        u += tl.load(intercepts + place)[:, None]
        rho, rho_prime = ratio(u, tl.load(log_ratios + place), link, exponent)
        d_s = a * rho
        d_u = a * rho_prime * s
    rest = tl.load(offsets + place)[:, None] - tl.load(concentrations + place)[:, None] * a
    return d_s * s + a * rest, d_s, d_u


@triton.jit(do_not_specialize=_INTEGERS)
def to_queries(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, groups, k, m, d, given,
    values, normalisers, alongs, levels, offsets, concentrations,
    slopes, intercepts, log_ratios, link, exponent, d_queries,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """The queries' part of `Tiled.gradients`."""
    cotangent = (normalisers, alongs, levels, offsets, concentrations)
    line = (slopes, intercepts, log_ratios, link, exponent)
    entry, place, mask = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, groups, entry, m, d, given, W)
    at, _constant = queries_of(queries, skips, query_labels, place, sample, W)
    columns = tl.arange(0, W)
    d_x = tl.zeros([Q, W], tl.float32)
    total = tl.zeros([Q], tl.float32)
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample.points, index, m, columns, W)
        tile = load_tile(values + entry * m * W, index, m, columns, W)
        d_logits, _d_s, _d_u = _tile(
            sample, at, cotangent, line, place, mask, y, tile, index[None, :]
        )
        d_x = tl.dot(d_logits, y, d_x, input_precision=EXACT)
        total += tl.sum(d_logits, 1)
    d_x -= total[:, None] * load_cells(queries, place, columns, W)
    store_cells(d_queries, place, columns, W, d_x, mask)


@triton.jit(do_not_specialize=_INTEGERS)
def to_rows(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, groups, k, m, d, given,
    values, normalisers, alongs, levels, offsets, concentrations,
    slopes, intercepts, log_ratios, link, exponent, d_points, d_log_weights, d_values,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """The sample's part, with that of the values kept apart."""
    cotangent = (normalisers, alongs, levels, offsets, concentrations)
    line = (slopes, intercepts, log_ratios, link, exponent)
    entry, rows, row_mask = locate(tl.program_id(0), m, K)
    index = tl.program_id(0) % tl.cdiv(m, K) * K + tl.arange(0, K)
    columns = tl.arange(0, W)
    sample = sample_of(points, norms, radii, log_weights, labels, groups, entry, m, d, given, W)
    d_y = tl.zeros([K, W], tl.float32)
    d_tile = tl.zeros([K, W], tl.float32)
    total = tl.zeros([K], tl.float32)
    for start in range(0, k, Q):
        which = start + tl.arange(0, Q)
        place = entry * k + tl.minimum(which, k - 1)
        at, _constant = queries_of(queries, skips, query_labels, place, sample, W)
        y = load_cells(points, rows, columns, W)
        tile = load_cells(values, rows, columns, W)
        d_logits, d_s, d_u = _tile(
            sample, at, cotangent, line, place, which < k, y, tile, index[None, :]
        )
        x = load_cells(queries, place, columns, W)
        along = load_cells(alongs, place, columns, W)
        d_y = tl.dot(tl.trans(d_logits), x, d_y, input_precision=EXACT)
        d_tile = tl.dot(tl.trans(d_s), along, d_tile, input_precision=EXACT)
        if link != NO_LINE:
            slope = load_cells(slopes, place, columns, W)
            d_tile = tl.dot(tl.trans(d_u), slope, d_tile, input_precision=EXACT)
        total += tl.sum(d_logits, 0)
    d_y -= total[:, None] * load_cells(points, rows, columns, W)
    store_cells(d_points, rows, columns, W, d_y, row_mask)
    store_cells(d_values, rows, columns, W, d_tile, row_mask)
    tl.store(d_log_weights + rows, total, row_mask)
