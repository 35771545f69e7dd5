"""Passes on matrix products, for rows padded to W columns.

A program holds Q queries, and streams the sample past them in tiles of K rows. Each loop comes
twice. The PLAIN one has no branch, so its loads run ahead; the other takes labels and far queries.
"""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton.common import (
    EXACT,
    IDENTITY,
    LABELS,
    LOG2E,
    LOWEST,
    load_cells,
    load_exclusions,
    load_log_weights,
    load_tile,
    locate,
    log_share,
    ratio,
    rescale,
    skipped,
    some,
    store_cells,
    within_labels,
)

# Products round a logit by about 1e-6 |x| |y|. Beyond this, they give way to differences.
FAR = tl.constexpr(400.0)


@triton.jit
def sample_of(points, norms, radii, log_weights, labels, entry, m, d, given, W: tl.constexpr):
    """One entry of a batch of samples. It ends with its largest squared norm."""
    first, radius = entry * m, tl.load(radii + entry)
    pointers = points + first * W, norms + first, log_weights + first, labels + first
    return pointers + (m, d, given, radius * radius)


@triton.jit
def queries_of(queries, skips, labels, place, sample, W: tl.constexpr):
    """What every tile needs of the queries, and what their `logits_of` leave out."""
    x = load_cells(queries, place, tl.arange(0, W), W)
    squares = tl.sum(x * x, 1)
    far = tl.minimum(squares, sample[7]) > FAR
    at = (queries + place * W, far) + load_exclusions(skips, labels, place, sample[6])
    return at, log_share(sample[4], sample[6]) - tl.where(far, 0.0, squares / 2)


@triton.jit
def operand_of(at, W: tl.constexpr):
    """What `logits_of` multiplies the rows by. Adding v to it tilts the weights by exp(v · y)."""
    return tl.load(at[0][:, None] + tl.arange(0, W)[None, :], at[1][:, None] == 0, 0.0)


@triton.jit
def is_plain(sample, at):
    return ((sample[6] & LABELS) == 0) & (some(at[1]) == 0)


@triton.jit
def logits_of(sample, at, x, y, index, PRECISION: tl.constexpr, PLAIN: tl.constexpr):
    """log₂ (weight · kernel) between the queries and the rows y, which stand at `index`, (1, K)."""
    points, norms, log_weights, labels, m, d, given = sample[:7]
    norm = tl.load(norms + index, index < m, 0.0)
    squares = norm * norm
    if not PLAIN:
        squares = tl.where(at[1][:, None], 0.0, squares)
        for column in range(tl.where(some(at[1]), d, 0)):
            theirs = tl.load(points + index.to(tl.int64) * x.shape[1] + column, index < m, 0.0)
            offset = tl.load(at[0][:, None] + column) - theirs
            squares += tl.where(at[1][:, None], offset * offset, 0.0)
    bias = (load_log_weights(log_weights, index, m, given) - squares / 2) * LOG2E
    logits = tl.dot(x, tl.trans(y), input_precision=PRECISION) * LOG2E + bias
    logits = skipped(logits, index, at[2])
    if not PLAIN:
        logits = within_labels(logits, index, m, at[3], labels, given)
    return logits


@triton.jit
def _average(sample, at, x, values, K: tl.constexpr, PLAIN: tl.constexpr):
    W: tl.constexpr = x.shape[1]
    m, mass, total = sample[4], tl.zeros(at[1].shape, tl.float32), tl.zeros(x.shape, tl.float32)
    peak, squares = mass + LOWEST, mass
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, tl.arange(0, W), W)
        logits = logits_of(sample, at, x, y, index[None, :], EXACT, PLAIN)
        peak, decay, weights = rescale(peak, logits)
        mass = mass * decay + tl.sum(weights, 1)
        squares = squares * decay * decay + tl.sum(weights * weights, 1)
        if values is not None:
            y = load_tile(values, index, m, tl.arange(0, W), W)
        total = tl.dot(weights, y, total * decay[:, None], input_precision=EXACT)
    return peak + tl.log2(mass), total / mass[:, None], mass * mass / squares


@triton.jit
def average(sample, at, x, values, K: tl.constexpr):
    """The log₂ sum of the logits' powers, the mean of `values` or the points, and the size."""
    if is_plain(sample, at):
        normaliser, mean, size = _average(sample, at, x, values, K, True)
    else:
        normaliser, mean, size = _average(sample, at, x, values, K, False)
    return normaliser, mean, size


@triton.jit(do_not_specialize=["k", "m", "d", "given"])
def moments(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, k, m, d, given,
    values, normalisers, log_masses, means, sizes,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`Tiled.sums`, and the `normalisers` of `logits_of`."""
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, entry, m, d, given, W)
    at, rest = queries_of(queries, skips, query_labels, place, sample, W)
    normaliser, mean, size = average(sample, at, operand_of(at, W), values + entry * m * W, K)
    tl.store(normalisers + place, normaliser, real)
    tl.store(log_masses + place, normaliser / LOG2E + rest, real)
    tl.store(sizes + place, size, real)
    store_cells(means, place, tl.arange(0, W), W, mean, real)


@triton.jit(do_not_specialize=["k", "m", "d", "given", "link", "curved"])
def linked(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, k, m, d, given,
    slopes, intercepts, log_ratios, link, exponent, alongs, levels, curved, sums, totals,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """Σ a φ y and Σ a φ, where φ is ρ(u), or if `curved` it is ρ′(u) (along · y + level).

    With the identity as link, the second gives the covariance product.
    """
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, entry, m, d, given, W)
    at, columns = queries_of(queries, skips, query_labels, place, sample, W)[0], tl.arange(0, W)
    intercept, level = tl.load(intercepts + place), tl.load(levels + place)
    log_ratio = tl.load(log_ratios + place)
    mass, image = tl.zeros([Q], tl.float32), tl.zeros([Q, W], tl.float32)
    peak, total = mass + LOWEST, mass
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, columns, W)
        logits = logits_of(sample, at, operand_of(at, W), y, index[None, :], EXACT, False)
        peak, decay, weights = rescale(peak, logits)
        mass = mass * decay + tl.sum(weights, 1)
        if link != IDENTITY:
            u = tl.dot(load_cells(slopes, place, columns, W), tl.trans(y), input_precision=EXACT)
            value, steepness = ratio(u + intercept[:, None], log_ratio, link, exponent)
            weights *= tl.where(curved != 0, steepness, value)
        if curved != 0:
            along = load_cells(alongs, place, columns, W)
            weights *= tl.dot(along, tl.trans(y), input_precision=EXACT) + level[:, None]
        total = total * decay + tl.sum(weights, 1)
        image = tl.dot(weights, y, image * decay[:, None], input_precision=EXACT)
    store_cells(sums, place, columns, W, image / mass[:, None], real)
    tl.store(totals + place, total / mass, real)
