"""Forward kernels on matrix products, for rows padded to W columns.

A program holds Q queries, and streams the sample past them in tiles of K rows.
"""

import triton
import triton.language as tl

from flowlayers._ops import newton
from flowlayers._ops.backends.triton.common import (
    IDENTITY,
    LOG2E,
    LOWEST,
    MOST_EVALUATIONS,
    exclude,
    judge_step,
    load_exclusions,
    load_log_weights,
    locate,
    log_share,
    newton_error,
    ratio,
    rescale,
    some,
)

EXACT = tl.constexpr("tf32x3")  # Plain TF32 is wrong by 1e-3, which only a direction can bear.
DIRECTION_TOLERANCE = tl.constexpr(newton.DIRECTION_TOLERANCE)
# Squared distances from the origin. Products round logits by about 1e-6 times that, so beyond
# FAR they give way to differences. Within NEAR, Newton's first directions take plain TF32.
FAR, NEAR = tl.constexpr(400.0), tl.constexpr(50.0)
ROUGH_EVALUATIONS = tl.constexpr(5)


@triton.jit
def load_rows(pointer, place, W: tl.constexpr):
    """The rows `place` of a matrix."""
    return tl.load(pointer + place[:, None] * W + tl.arange(0, W)[None, :])


@triton.jit
def store_rows(pointer, place, rows, real):
    """The inverse of `load_rows`."""
    columns = tl.arange(0, rows.shape[1])[None, :]
    tl.store(pointer + place[:, None] * rows.shape[1] + columns, rows, real[:, None])


@triton.jit
def load_tile(pointer, index, m, W: tl.constexpr):
    """The rows `index` of a sample of m rows; zeros past its end."""
    cells = index[:, None].to(tl.int64) * W + tl.arange(0, W)[None, :]
    return tl.load(pointer + cells, index[:, None] < m, 0.0)


@triton.jit
def sample_of(points, norms, log_weights, labels, entry, m, d, given, W: tl.constexpr):
    """One entry of a batch of samples."""
    first = entry * m
    return points + first * W, norms + first, log_weights + first, labels + first, m, d, given


@triton.jit
def queries_of(x, exclusions):
    """Queries with what every tile needs of them."""
    squares = tl.sum(x * x, 1)
    return x, squares / 2, tl.max(squares, 0) > FAR, exclusions


@triton.jit
def logits_of(sample, at, y, index, PRECISION: tl.constexpr):
    """log₂ (weight · kernel) between the queries and the rows y, which stand at `index`."""
    points, norms, log_weights, labels, m, d, given = sample
    x, half_squares, far, exclusions = at
    norm = tl.load(norms + index, index < m, 0.0)
    logits = tl.dot(x, tl.trans(y), input_precision=PRECISION)
    logits = logits - half_squares[:, None] - (norm * norm / 2)[None, :]
    if PRECISION == EXACT:
        if far:
            logits = tl.zeros(logits.shape, tl.float32)
            for column in range(d):
                ours = tl.sum(tl.where(tl.arange(0, x.shape[1])[None, :] == column, x, 0.0), 1)
                theirs = tl.load(points + index.to(tl.int64) * x.shape[1] + column, index < m, 0.0)
                offset = ours[:, None] - theirs[None, :]
                logits -= offset * offset / 2
    logits += load_log_weights(log_weights, index, m, given)[None, :]
    return exclude(logits * LOG2E, index, m, exclusions, labels, given)


@triton.jit
def _average(sample, at, values, K: tl.constexpr):
    """The log₂ mass, the mean of `values` (of the points, if None) and the effective size."""
    W: tl.constexpr = at[0].shape[1]
    m, mass, total = sample[4], tl.zeros(at[1].shape, tl.float32), tl.zeros(at[0].shape, tl.float32)
    peak, squares = mass + LOWEST, mass
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, W)
        peak, decay, weights = rescale(peak, logits_of(sample, at, y, index, EXACT))
        mass = mass * decay + tl.sum(weights, 1)
        squares = squares * decay * decay + tl.sum(weights * weights, 1)
        if values is not None:
            y = load_tile(values, index, m, W)
        total = tl.dot(weights, y, total * decay[:, None], input_precision=EXACT)
    return peak + tl.log2(mass), total / mass[:, None], mass * mass / squares


@triton.jit
def _product(sample, at, mean, v, PRECISION: tl.constexpr, K: tl.constexpr):
    """C v. It finds the mass again, so that its weights sum to 1 however they are rounded."""
    m, mass, image = sample[4], tl.zeros(at[1].shape, tl.float32), tl.zeros(v.shape, tl.float32)
    peak, total, level = mass + LOWEST, mass, tl.sum(mean * v, 1)
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, v.shape[1])
        peak, decay, weights = rescale(peak, logits_of(sample, at, y, index, PRECISION))
        along = weights * (tl.dot(v, tl.trans(y), input_precision=PRECISION) - level[:, None])
        mass, total = mass * decay + tl.sum(weights, 1), total * decay + tl.sum(along, 1)
        image = tl.dot(along, y, image * decay[:, None], input_precision=PRECISION)
    return (image - total[:, None] * mean) / mass[:, None]


@triton.jit
def _solve(sample, at, mean, ridge, rhs, tolerance, rough, K: tl.constexpr):
    """(C + ridge)⁻¹ rhs by conjugate gradients. Each query stops on its own."""
    size = tl.maximum(tl.max(tl.abs(rhs), 1), 1e-30)[:, None]
    residual = rhs / size
    solution, direction, norm = 0 * residual, residual, tl.sum(residual * residual, 1)
    enough, active, count = tolerance * tolerance * norm, norm > 0, 0
    while some(active) & (count < tl.minimum(3 * sample[5], 300)):
        if rough:
            image = _product(sample, at, mean, direction, "tf32", K)
        else:
            image = _product(sample, at, mean, direction, EXACT, K)
        image += ridge[:, None] * direction
        curvature = tl.sum(direction * image, 1)
        active = active & (curvature > 0)
        length = tl.where(active, norm / tl.where(active, curvature, 1.0), 0.0)[:, None]
        solution, residual = solution + length * direction, residual - length * image
        smaller = tl.sum(residual * residual, 1)
        active = active & (smaller > enough)
        turn = tl.where(active, smaller / tl.where(active, norm, 1.0), 0.0)
        direction, norm, count = residual + turn[:, None] * direction, smaller, count + 1
    return solution * size


@triton.jit(do_not_specialize=["k", "m", "d", "given"])
def moments(
    queries, skips, query_labels, points, norms, log_weights, labels, k, m, d, given,
    values, log_masses, means, sizes,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`Tiled.sums`."""
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, log_weights, labels, entry, m, d, given, W)
    exclusions = load_exclusions(skips, query_labels, place, given)
    at = queries_of(load_rows(queries, place, W), exclusions)
    log_mass, mean, size = _average(sample, at, values + entry * m * W, K)
    tl.store(log_masses + place, log_mass / LOG2E + log_share(m, given), real)
    tl.store(sizes + place, size, real)
    store_rows(means, place, mean, real)


@triton.jit(do_not_specialize=["k", "m", "d", "given", "link", "curved"])
def linked(
    queries, skips, query_labels, points, norms, log_weights, labels, k, m, d, given,
    slopes, intercepts, log_ratios, link, exponent, alongs, levels, curved, sums, totals,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """Σ a φ y and Σ a φ, where φ is ρ(u), or if `curved` it is ρ′(u) (along · y + level).

    With the identity as link, the second gives the covariance product.
    """
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, log_weights, labels, entry, m, d, given, W)
    exclusions = load_exclusions(skips, query_labels, place, given)
    at = queries_of(load_rows(queries, place, W), exclusions)
    slope, along = load_rows(slopes, place, W), load_rows(alongs, place, W)
    intercept, level = tl.load(intercepts + place), tl.load(levels + place)
    log_ratio = tl.load(log_ratios + place)
    mass, image = tl.zeros([Q], tl.float32), tl.zeros([Q, W], tl.float32)
    peak, total = mass + LOWEST, mass
    for start in range(0, m, K):
        index = start + tl.arange(0, K)
        y = load_tile(sample[0], index, m, W)
        peak, decay, weights = rescale(peak, logits_of(sample, at, y, index, EXACT))
        mass = mass * decay + tl.sum(weights, 1)
        if link != IDENTITY:
            u = tl.dot(slope, tl.trans(y), input_precision=EXACT) + intercept[:, None]
            value, steepness = ratio(u, log_ratio, link, exponent)
            weights *= tl.where(curved != 0, steepness, value)
        if curved != 0:
            weights *= tl.dot(along, tl.trans(y), input_precision=EXACT) + level[:, None]
        total = total * decay + tl.sum(weights, 1)
        image = tl.dot(weights, y, image * decay[:, None], input_precision=EXACT)
    store_rows(sums, place, image / mass[:, None], real)
    tl.store(totals + place, total / mass, real)


@triton.jit(do_not_specialize=["k", "m", "d", "given", "linear"])
def fit(
    queries, skips, query_labels, points, norms, log_weights, labels, k, m, d, given,
    log_masses, means, gaps, ridges, tolerance, linear, slopes, intercepts, converged,
    W: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`local_fit` for backward KL; or if `linear`, its first step, which is `covariance_solve`."""
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = sample_of(points, norms, log_weights, labels, entry, m, d, given, W)
    exclusions = load_exclusions(skips, query_labels, place, given)
    ridge, start = tl.load(ridges + place), tl.load(log_masses + place) - log_share(m, given)
    looseness = tl.where(linear != 0, tolerance, DIRECTION_TOLERANCE)

    v, direction = tl.zeros([Q, W], tl.float32), tl.zeros([Q, W], tl.float32)
    zero = tl.zeros([Q], tl.float32)
    length, slope, b, b_ahead, enough, done, count = zero, zero, zero, zero, zero, zero != 0, 0
    while some((done == 0) & (slope == slope)) & (count <= MOST_EVALUATIONS):
        first, trial = count == 0, v + length[:, None] * direction
        x, centre = load_rows(queries, place, W), load_rows(means, place, W)
        at, mean, tilt = queries_of(x + trial, exclusions), centre, zero
        if count > 0:  # Tilting by exp(trial · y) moves the query.
            tilt = tl.sum(trial * (x - centre + trial / 2), 1) - start
            log_mass, mean, _size = _average(sample, at, None, K)
            tilt += log_mass / LOG2E
        ascent = load_rows(gaps, place, W) - (mean - centre) - ridge[:, None] * trial
        rough = (linear == 0) & (count < ROUGH_EVALUATIONS) & (tl.max(at[1], 0) < NEAR / 2)
        wanted = tl.where(done[:, None], 0.0, ascent)
        following = _solve(sample, at, mean, ridge, wanted, looseness, rough, K)
        ahead, end = tl.sum(ascent * following, 1), tl.sum(ascent * direction, 1)
        taken, length = judge_step(first, done, length, slope, end, ahead)
        enough = tl.where(first, tolerance * tl.sqrt(tl.abs(ahead)), enough)
        v = tl.where(taken[:, None], trial, v)
        direction = tl.where(taken[:, None], following, direction)
        slope, b = tl.where(taken, ahead, slope), tl.where(taken, -tilt, b)
        moved = tl.sum((mean - load_rows(means, place, W)) * following, 1)
        b_ahead = tl.where(taken, b - moved, b_ahead)
        error = newton_error(ahead, tl.sum(following * following, 1), ridge)
        error += tl.sqrt(tl.abs(ahead)) * DIRECTION_TOLERANCE / 2
        done, count = done | (taken & (error <= enough)) | (linear != 0), count + 1
    last = done | (slope != slope)
    store_rows(slopes, place, tl.where(last[:, None], v + direction, v), real)
    tl.store(intercepts + place, tl.where(last, b_ahead, b), real)
    tl.store(converged + place, done, real)
