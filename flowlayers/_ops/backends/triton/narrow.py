"""Kernels for rows of up to four columns, which are too narrow for matrix products.

A vector is a tuple with one tensor for each column, and the sample comes column by column. Pairs
are differences, so nothing cancels however many bandwidths the sample spans.
"""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton.common import (
    LOG2E,
    LOWEST,
    MOST_EVALUATIONS,
    judge_step,
    load_exclusions,
    load_log_weights,
    locate,
    log_share,
    newton_error,
    rescale,
    skipped,
    some,
    within_labels,
)


@triton.jit
def _load(pointer, place, D: tl.constexpr):
    vector = ()
    for i in tl.static_range(D):
        vector = vector + (tl.load(pointer + place * D + i),)
    return vector


@triton.jit
def _add(a, factor, b, D: tl.constexpr):
    """a + factor · b."""
    vector = ()
    for i in tl.static_range(D):
        vector = vector + (a[i] + factor * b[i],)
    return vector


@triton.jit
def _choose(flags, a, b, D: tl.constexpr):
    vector = ()
    for i in tl.static_range(D):
        vector = vector + (tl.where(flags, a[i], b[i]),)
    return vector


@triton.jit
def _dot(a, b, D: tl.constexpr):
    total = a[0] * b[0]
    for i in tl.static_range(1, D):
        total += a[i] * b[i]
    return total


@triton.jit
def _sweep(sample, exclusions, origin, tilt, D: tl.constexpr, FIT: tl.constexpr, K: tl.constexpr):
    """Sums over the offsets o = y − origin, under the weights exp(−|o|²/2).

    Returns their log mass, mean and effective size. With FIT, the weights gain the factor
    exp(tilt · o), and the covariance, D × D row by row, takes the place of the size.
    """
    columns, log_weights, labels, m, given = sample
    mass = tl.zeros(origin[0].shape, tl.float32)
    peak, first, second = mass + LOWEST, (mass,) * D, (mass,) * (D * D if FIT else 1)
    for start in range(0, m, K):
        index = start + tl.arange(0, K)[None, :]
        logits, offsets = load_log_weights(log_weights, index, m, given), ()
        for i in tl.static_range(D):
            o = tl.load(columns + i * m + index, index < m, 0.0) - origin[i][:, None]
            logits = logits + o * (tilt[i][:, None] - 0.5 * o if FIT else -0.5 * o)
            offsets = offsets + (o,)
        logits = skipped(logits * LOG2E, index, exclusions[0])
        logits = within_labels(logits, index, m, exclusions[1], labels, given)
        peak, decay, weights = rescale(peak, logits)
        mass = mass * decay + tl.sum(weights, 1)
        firsts, seconds = (), ()
        for i in tl.static_range(D):
            weighted = weights * offsets[i]
            firsts = firsts + (first[i] * decay + tl.sum(weighted, 1),)
            for j in tl.static_range(D if FIT else 0):
                if j < i:
                    seconds = seconds + (seconds[j * D + i],)
                else:
                    total = second[i * D + j] * decay + tl.sum(weighted * offsets[j], 1)
                    seconds = seconds + (total,)
        if not FIT:
            seconds = (second[0] * decay * decay + tl.sum(weights * weights, 1),)
        first, second = firsts, seconds
    mean, spread = _add((0 * mass,) * D, 1 / mass, first, D), ()
    if FIT:
        for cell in tl.static_range(D * D):
            spread = spread + (second[cell] / mass - mean[cell // D] * mean[cell % D],)
    else:
        spread = (mass * mass / second[0],)
    return (peak + tl.log2(mass)) / LOG2E, mean, spread


@triton.jit
def _solve(matrix, ridge, rhs, D: tl.constexpr):
    """(matrix + ridge)⁻¹ rhs by Gauss-Jordan elimination. No true pivot is below the ridge."""
    rows = ()
    for i in tl.static_range(D):
        row = ()
        for j in tl.static_range(D):
            row = row + (matrix[i * D + j] + ridge if i == j else matrix[i * D + j],)
        rows = rows + (row + (rhs[i],),)
    for column in tl.static_range(D):
        pivot = tl.maximum(rows[column][column], ridge + 2.4e-7 * matrix[column * D + column])
        unit, reduced = _add((0 * ridge,) * (D + 1), 1 / pivot, rows[column], D + 1), ()
        for i in tl.static_range(D):
            if i == column:
                reduced = reduced + (unit,)
            else:
                reduced = reduced + (_add(rows[i], -rows[i][column], unit, D + 1),)
        rows = reduced
    solution = ()
    for i in tl.static_range(D):
        solution = solution + (rows[i][D],)
    return solution


@triton.jit(do_not_specialize=["k", "m", "given"])
def moments(
    queries, skips, query_labels, columns, log_weights, labels, k, m, given,
    log_masses, means, sizes,
    D: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`Tiled.sums` of the points."""
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = (columns + entry * m * D, log_weights + entry * m, labels + entry * m, m, given)
    x, exclusions = _load(queries, place, D), load_exclusions(skips, query_labels, place, given)
    log_mass, mean, size = _sweep(sample, exclusions, x, x, D, False, K)
    tl.store(log_masses + place, log_mass + log_share(m, given), real)
    tl.store(sizes + place, size[0], real)
    for i in tl.static_range(D):
        tl.store(means + place * D + i, x[i] + mean[i], real)


@triton.jit(do_not_specialize=["k", "m", "given", "linear"])
def fit(
    queries, skips, query_labels, columns, log_weights, labels, k, m, given,
    means, gaps, ridges, tolerance, linear, slopes, intercepts, converged,
    D: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`local_fit` for backward KL; or if `linear`, its first step, which is `covariance_solve`.

    Offsets are taken from the local mean, near which lie the rows that matter.
    """
    entry, place, real = locate(tl.program_id(0), k, Q)
    sample = (columns + entry * m * D, log_weights + entry * m, labels + entry * m, m, given)
    centre, exclusions = _load(means, place, D), load_exclusions(skips, query_labels, place, given)
    x = _add(_load(queries, place, D), -1.0, centre, D)
    gap, ridge = _load(gaps, place, D), tl.load(ridges + place)

    zero = tl.zeros([Q], tl.float32)
    v, direction, length, slope = (zero,) * D, (zero,) * D, zero, zero
    b, b_ahead, start, enough, done, count = zero, zero, zero, zero, zero != 0, 0
    while some((done == 0) & (slope == slope)) & (count <= MOST_EVALUATIONS):
        first, trial = count == 0, _add(v, length, direction, D)
        tilt = _add(x, 1.0, trial, D)
        log_mass, shift, covariance = _sweep(sample, exclusions, centre, tilt, D, True, K)
        shift = _choose(first, (zero,) * D, shift, D)  # The gap is counted from the given mean.
        ascent = _add(_add(gap, -1.0, shift, D), -ridge, trial, D)
        following = _solve(covariance, ridge, ascent, D)
        ahead = _dot(ascent, following, D)
        taken, length = judge_step(first, done, length, slope, _dot(ascent, direction, D), ahead)
        start = tl.where(first, log_mass, start)
        enough = tl.where(first, tolerance * tl.sqrt(tl.abs(ahead)), enough)
        v, direction = _choose(taken, trial, v, D), _choose(taken, following, direction, D)
        slope, b = tl.where(taken, ahead, slope), tl.where(taken, start - log_mass, b)
        b_ahead = tl.where(taken, b - _dot(shift, following, D), b_ahead)
        error = newton_error(ahead, _dot(following, following, D), ridge)
        done, count = done | (taken & (error <= enough)) | (linear != 0), count + 1
    last, done = done | (slope != slope), done & (slope == slope)
    v = _choose(last, _add(v, 1.0, direction, D), v, D)
    for i in tl.static_range(D):
        tl.store(slopes + place * D + i, v[i], real)
    tl.store(intercepts + place, tl.where(last, b_ahead, b), real)
    tl.store(converged + place, done, real)
