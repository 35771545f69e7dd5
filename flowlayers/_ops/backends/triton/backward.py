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

_GIVEN = ["k", "m", "d", "given", "link"]


@triton.jit
def _tile(sample, at, cotangent, place, real, y, values, index):
    """The gradient of the logits; and the factors of `along` and `slope` in that of the values."""
    W: tl.constexpr = y.shape[1]
    normalisers, alongs, levels, offsets, bends, slopes, intercepts, log_ratios, link, exponent = (
        cotangent
    )
    logits = logits_of(sample, at, operand_of(at, W), y, index, EXACT, False)
    logits -= tl.load(normalisers + place)[:, None]
    a = tl.where(
        real[:, None] & (index < sample[4]), tl.exp2(tl.where(logits > 0, 0.0, logits)), 0.0
    )
    along = load_cells(alongs, place, tl.arange(0, W), W)
    share = (
        tl.dot(along, tl.trans(values), input_precision=EXACT) + tl.load(levels + place)[:, None]
    )
    carried, turn = a, 0 * a
    if link != NO_LINE:
        u = tl.dot(
            load_cells(slopes, place, tl.arange(0, W), W), tl.trans(y), input_precision=EXACT
        )
        u += tl.load(intercepts + place)[:, None]
        value, steepness = ratio(u, tl.load(log_ratios + place), link, exponent)
        carried, turn = a * value, a * steepness * share
    rest = tl.load(offsets + place)[:, None] - tl.load(bends + place)[:, None] * a
    return carried * share + a * rest, carried, turn


@triton.jit(do_not_specialize=_GIVEN)
def to_queries(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, k, m, d, given,
    values, normalisers, alongs, levels, offsets, bends, slopes, intercepts, log_ratios, link,
    exponent, d_queries,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """The queries' part of `Tiled.gradients`."""
    cotangent = (
        normalisers,
        alongs,
        levels,
        offsets,
        bends,
        slopes,
        intercepts,
        log_ratios,
        link,
        exponent,
    )
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, entry, m, d, given, W)
    at, columns = queries_of(queries, skips, query_labels, place, sample, W)[0], tl.arange(0, W)
    d_x, total = tl.zeros([Q, W], tl.float32), tl.zeros([Q], tl.float32)
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, columns, W)
        tile = load_tile(values + entry * m * W, index, m, columns, W)
        d_logits = _tile(sample, at, cotangent, place, real, y, tile, index[None, :])[0]
        d_x = tl.dot(d_logits, y, d_x, input_precision=EXACT)
        total += tl.sum(d_logits, 1)
    d_x -= total[:, None] * load_cells(queries, place, columns, W)
    store_cells(d_queries, place, columns, W, d_x, real)


@triton.jit(do_not_specialize=_GIVEN)
def to_rows(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, k, m, d, given,
    values, normalisers, alongs, levels, offsets, bends, slopes, intercepts, log_ratios, link,
    exponent, d_points, d_log_weights, d_values,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """The sample's part, with that of the values kept apart."""
    cotangent = (
        normalisers,
        alongs,
        levels,
        offsets,
        bends,
        slopes,
        intercepts,
        log_ratios,
        link,
        exponent,
    )
    entry, rows, present = locate(tl.program_id(0), m, K)
    index, columns = tl.program_id(0) % tl.cdiv(m, K) * K + tl.arange(0, K), tl.arange(0, W)
    sample = sample_of(points, norms, radii, log_weights, labels, entry, m, d, given, W)
    d_y, d_tile = tl.zeros([K, W], tl.float32), tl.zeros([K, W], tl.float32)
    total = tl.zeros([K], tl.float32)
    for start in range(0, k, Q):
        which = start + tl.arange(0, Q)
        place = entry * k + tl.minimum(which, k - 1)
        at = queries_of(queries, skips, query_labels, place, sample, W)[0]
        y, tile = load_cells(points, rows, columns, W), load_cells(values, rows, columns, W)
        d_logits, carried, turn = _tile(
            sample, at, cotangent, place, which < k, y, tile, index[None, :]
        )
        x, along = load_cells(queries, place, columns, W), load_cells(alongs, place, columns, W)
        d_y = tl.dot(tl.trans(d_logits), x, d_y, input_precision=EXACT)
        d_tile = tl.dot(tl.trans(carried), along, d_tile, input_precision=EXACT)
        if link != NO_LINE:
            slope = load_cells(slopes, place, columns, W)
            d_tile = tl.dot(tl.trans(turn), slope, d_tile, input_precision=EXACT)
        total += tl.sum(d_logits, 0)
    d_y -= total[:, None] * load_cells(points, rows, columns, W)
    store_cells(d_points, rows, columns, W, d_y, present)
    store_cells(d_values, rows, columns, W, d_tile, present)
    tl.store(d_log_weights + rows, total, present)
