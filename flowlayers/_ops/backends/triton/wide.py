"""Passes on matrix products, for rows padded to W columns.

A program holds Q queries, and streams the sample past them in tiles of K rows. Each loop comes
twice. The PLAIN one has no branch, so its loads run ahead; the other takes labels, groups and
queries far from the origin.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from flowlayers._ops.backends.triton.common import (
    EXACT,
    GROUPS,
    IDENTITY,
    LABELS,
    LOG2E,
    LOWEST,
    any_of,
    load_cells,
    load_exclusions,
    load_log_weights,
    load_tile,
    locate,
    log_equal_weight,
    mask_by_ids,
    mask_skipped,
    ratio,
    rescale,
    store_cells,
)

# Products round a logit by about 1e-6 |x| |y|. Beyond this, they give way to differences.
FAR = tl.constexpr(400.0)


class Sample(NamedTuple):
    """One entry of a batch of samples: five pointers, then four numbers."""

    points: tl.tensor
    norms: tl.tensor
    log_weights: tl.tensor
    labels: tl.tensor
    groups: tl.tensor
    m: tl.tensor
    d: tl.tensor  # before padding
    given: tl.tensor
    largest_square: tl.tensor  # of the norms


class QueryTile(NamedTuple):
    """What every tile needs of a program's queries, each (Q,)."""

    pointers: tl.tensor  # to their coordinates
    far: tl.tensor  # whether a query takes differences
    skip: tl.tensor
    label: tl.tensor


@triton.jit
def sample_of(
    points, norms, radii, log_weights, labels, groups, entry, m, d, given, W: tl.constexpr
):
    first = entry * m
    radius = tl.load(radii + entry)
    return Sample(
        points + first * W, norms + first, log_weights + first, labels + first, groups + first,
        m, d, given, radius * radius,
    )  # fmt: skip


@triton.jit
def queries_of(queries, skips, labels, place, sample, W: tl.constexpr):
    """The `QueryTile`, and the constant at each query that `logits_of` leaves out."""
    x = load_cells(queries, place, tl.arange(0, W), W)
    squares = tl.sum(x * x, 1)
    far = tl.minimum(squares, sample.largest_square) > FAR
    skip, label = load_exclusions(skips, labels, place, sample.given)
    constant = log_equal_weight(sample.m, sample.given) - tl.where(far, 0.0, squares / 2)
    return QueryTile(queries + place * W, far, skip, label), constant


@triton.jit
def operand_of(at, W: tl.constexpr):
    """What `logits_of` multiplies the rows by. Adding v to it tilts the weights by exp(v · y)."""
    return tl.load(at.pointers[:, None] + tl.arange(0, W)[None, :], at.far[:, None] == 0, 0.0)


@triton.jit
def is_plain(sample, at):
    return ((sample.given & (LABELS | GROUPS)) == 0) & (any_of(at.far) == 0)


@triton.jit
def logits_of(sample, at, x, y, index, PRECISION: tl.constexpr, PLAIN: tl.constexpr):
    """log₂ (weight · kernel) between the queries and the rows y, which stand at `index`, (1, K)."""
    points, norms, log_weights, labels, groups, m, d, given, _largest_square = sample
    norm = tl.load(norms + index, index < m, 0.0)
    squares = norm * norm
    if not PLAIN:
        squares = tl.where(at.far[:, None], 0.0, squares)
        for column in range(tl.where(any_of(at.far), d, 0)):
            theirs = tl.load(points + index.to(tl.int64) * x.shape[1] + column, index < m, 0.0)
            offset = tl.load(at.pointers[:, None] + column) - theirs
            squares += tl.where(at.far[:, None], offset * offset, 0.0)
    bias = (load_log_weights(log_weights, index, m, given) - squares / 2) * LOG2E
    logits = tl.dot(x, tl.trans(y), input_precision=PRECISION) * LOG2E + bias
    logits = mask_skipped(logits, index, at.skip)
    if not PLAIN:
        logits = mask_by_ids(logits, index, m, at.skip, at.label, groups, labels, given)
    return logits


@triton.jit
def _average(sample, at, x, values, K: tl.constexpr, PLAIN: tl.constexpr):
    W: tl.constexpr = x.shape[1]
    mass = tl.zeros(at.far.shape, tl.float32)
    total = tl.zeros(x.shape, tl.float32)
    peak = mass + LOWEST
    squares = mass
    for start in range(0, sample.m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample.points, index, sample.m, tl.arange(0, W), W)
        logits = logits_of(sample, at, x, y, index[None, :], EXACT, PLAIN)
        peak, decay, weights = rescale(peak, logits)
        mass = mass * decay + tl.sum(weights, 1)
        squares = squares * decay * decay + tl.sum(weights * weights, 1)
        if values is not None:
            y = load_tile(values, index, sample.m, tl.arange(0, W), W)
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
    queries, skips, query_labels, points, norms, radii, log_weights, labels, groups, k, m, d, given,
    values, normalisers, log_masses, means, sizes,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`Tiled.sums`, and the `normalisers` of `logits_of`."""
    entry, place, mask = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, groups, entry, m, d, given, W)
    at, constant = queries_of(queries, skips, query_labels, place, sample, W)
    normaliser, mean, size = average(sample, at, operand_of(at, W), values + entry * m * W, K)
    tl.store(normalisers + place, normaliser, mask)
    tl.store(log_masses + place, normaliser / LOG2E + constant, mask)
    tl.store(sizes + place, size, mask)
    store_cells(means, place, tl.arange(0, W), W, mean, mask)


@triton.jit(do_not_specialize=["k", "m", "d", "given", "link", "derivative"])
def linked(
    queries, skips, query_labels, points, norms, radii, log_weights, labels, groups, k, m, d, given,
    slopes, intercepts, log_ratios, link, exponent, alongs, levels, derivative, sums, totals,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """Σ a φ y and Σ a φ, where φ is ρ(u), or if `derivative` it is ρ′(u) (along · y + level).

    With the identity as link, the second gives the covariance product.
    """
    entry, place, mask = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, radii, log_weights, labels, groups, entry, m, d, given, W)
    at, _constant = queries_of(queries, skips, query_labels, place, sample, W)
    columns = tl.arange(0, W)
    intercept = tl.load(intercepts + place)
    level = tl.load(levels + place)
    log_ratio = tl.load(log_ratios + place)
    mass = tl.zeros([Q], tl.float32)
    image = tl.zeros([Q, W], tl.float32)
    peak = mass + LOWEST
    total = mass
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample.points, index, m, columns, W)
        logits = logits_of(sample, at, operand_of(at, W), y, index[None, :], EXACT, False)
        peak, decay, weights = rescale(peak, logits)
        mass = mass * decay + tl.sum(weights, 1)
        if link != IDENTITY:
            u = tl.dot(load_cells(slopes, place, columns, W), tl.trans(y), input_precision=EXACT)
            rho, rho_prime = ratio(u + intercept[:, None], log_ratio, link, exponent)
            weights *= tl.where(derivative != 0, rho_prime, rho)
        if derivative != 0:
            along = load_cells(alongs, place, columns, W)
            weights *= tl.dot(along, tl.trans(y), input_precision=EXACT) + level[:, None]
        total = total * decay + tl.sum(weights, 1)
        image = tl.dot(weights, y, image * decay[:, None], input_precision=EXACT)
    store_cells(sums, place, columns, W, image / mass[:, None], mask)
    tl.store(totals + place, total / mass, mask)
