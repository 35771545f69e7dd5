"""The one backward kernel, which carries a `Pull` to the queries and to the sample.

The first programs each own a tile of queries, and the others a tile of rows. So every sum has one
owner, and the result is deterministic with no atomic additions.
"""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton.common import (
    LOG2E,
    NO_LINE,
    load_exclusions,
    locate,
    log_share,
    ratio,
)
from flowlayers._ops.backends.triton.wide import (
    EXACT,
    load_rows,
    load_tile,
    logits_of,
    queries_of,
    sample_of,
    store_rows,
)


@triton.jit
def _load_queries(inputs, place, sample, W: tl.constexpr):
    queries, skips, labels, log_masses, alongs, levels, offsets, bends, slopes, intercepts, ts = (
        inputs
    )
    m, given = sample[4], sample[6]
    at = queries_of(load_rows(queries, place, W), load_exclusions(skips, labels, place, given))
    log_mass = (tl.load(log_masses + place) - log_share(m, given)) * LOG2E
    numbers = tl.load(levels + place), tl.load(offsets + place), tl.load(bends + place)
    line = load_rows(slopes, place, W), tl.load(intercepts + place), tl.load(ts + place)
    return at, log_mass, load_rows(alongs, place, W), numbers, line


@triton.jit
def _tile(sample, ours, y, values, index, real, link, exponent):
    """The gradient of the logits; and the factors of `along` and `slope` in that of the values."""
    at, log_mass, along, numbers, line = ours
    level, offset, bend = numbers
    a = tl.exp2(tl.minimum(logits_of(sample, at, y, index, EXACT) - log_mass[:, None], 0.0))
    a = tl.where(real[:, None] & (index[None, :] < sample[4]), a, 0.0)
    share = tl.dot(along, tl.trans(values), input_precision=EXACT) + level[:, None]
    carried, turn = a, 0 * a
    if link != NO_LINE:
        u = tl.dot(line[0], tl.trans(y), input_precision=EXACT) + line[1][:, None]
        value, steepness = ratio(u, line[2], link, exponent)
        carried, turn = a * value, a * steepness * share
    return carried * share + a * (offset[:, None] - bend[:, None] * a), carried, turn


@triton.jit(do_not_specialize=["k", "m", "d", "given", "link", "query_programs"])
def gradients(
    queries, skips, query_labels, points, norms, log_weights, labels, k, m, d, given,
    slopes, intercepts, log_ratios, link, exponent, values, log_masses, alongs, levels, offsets,
    bends, query_programs, d_queries, d_points, d_log_weights, d_values,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`Tiled.gradients`, with the values' part kept apart."""
    inputs = (queries, skips, query_labels, log_masses, alongs, levels, offsets, bends)
    inputs = inputs + (slopes, intercepts, log_ratios)
    if tl.program_id(0) < query_programs:
        entry, place, real = locate(tl.program_id(0), k, Q)
        sample = sample_of(points, norms, log_weights, labels, entry, m, d, given, W)
        ours = _load_queries(inputs, place, sample, W)
        d_x, total = tl.zeros([Q, W], tl.float32), tl.zeros([Q], tl.float32)
        for start in range(0, m, K):
            index = start + tl.arange(0, K)
            y = load_tile(sample[0], index, m, W)
            tile = load_tile(values + entry * m * W, index, m, W)
            d_logits = _tile(sample, ours, y, tile, index, real, link, exponent)[0]
            d_x = tl.dot(d_logits, y, d_x, input_precision=EXACT)
            total += tl.sum(d_logits, 1)
        store_rows(d_queries, place, d_x - total[:, None] * ours[0][0], real)
    else:
        _to_rows(
            inputs, points, norms, log_weights, labels, k, m, d, given, link, exponent, values,
            tl.program_id(0) - query_programs, d_points, d_log_weights, d_values, W, Q, K,
        )  # fmt: skip


@triton.jit
def _to_rows(
    inputs, points, norms, log_weights, labels, k, m, d, given, link, exponent, values,
    program, d_points, d_log_weights, d_values,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    entry, place, real = locate(program, m, K)
    index = program % tl.cdiv(m, K) * K + tl.arange(0, K)
    sample = sample_of(points, norms, log_weights, labels, entry, m, d, given, W)
    y, tile = load_rows(points, place, W), load_rows(values, place, W)
    d_y, d_tile = tl.zeros([K, W], tl.float32), tl.zeros([K, W], tl.float32)
    total = tl.zeros([K], tl.float32)
    for start in range(0, k, Q):
        which = start + tl.arange(0, Q)
        ours = _load_queries(inputs, entry * k + tl.minimum(which, k - 1), sample, W)
        d_logits, carried, turn = _tile(sample, ours, y, tile, index, which < k, link, exponent)
        d_y = tl.dot(tl.trans(d_logits), ours[0][0], d_y, input_precision=EXACT)
        d_tile = tl.dot(tl.trans(carried), ours[2], d_tile, input_precision=EXACT)
        if link != NO_LINE:
            d_tile = tl.dot(tl.trans(turn), ours[4][0], d_tile, input_precision=EXACT)
        total += tl.sum(d_logits, 0)
    store_rows(d_points, place, d_y - total[:, None] * y, real)
    store_rows(d_values, place, d_tile, real)
    tl.store(d_log_weights + place, total, real)
