"""Kernels for rows of up to four columns, which are too narrow for matrix products.

A vector is a tuple with one tensor for each column, and the sample comes column by column. Pairs
are differences, so nothing cancels however many bandwidths the sample spans.
"""

import triton
import triton.language as tl

from flowlayers._ops.backends.triton.common import (
    LOG2E,
    LOWEST,
    MAX_EVALUATIONS,
    any_of,
    line_search,
    load_exclusions,
    load_log_weights,
    locate,
    log_equal_weight,
    mask_by_ids,
    mask_skipped,
    newton_error,
    rescale,
)

ROUNDING = tl.constexpr(2.4e-7)  # twice float32's precision, as in `moments.central_moments`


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
    columns, log_weights, labels, groups, m, given = sample
    skip, label = exclusions
    mass = tl.zeros(origin[0].shape, tl.float32)
    peak = mass + LOWEST
    first = (mass,) * D  # Σ weight · o
    second = (mass,) * (D * D if FIT else 1)  # Σ weight · o oᵀ, or else Σ weight²
    for start in range(0, m, K):
        index = start + tl.arange(0, K)[None, :]
        logits = load_log_weights(log_weights, index, m, given)
        offsets = ()
        for i in tl.static_range(D):
            o = tl.load(columns + i * m + index, index < m, 0.0) - origin[i][:, None]
            logits = logits + o * (tilt[i][:, None] - 0.5 * o if FIT else -0.5 * o)
            offsets = offsets + (o,)
        logits = mask_skipped(logits * LOG2E, index, skip)
        logits = mask_by_ids(logits, index, m, skip, label, groups, labels, given)
        peak, decay, weights = rescale(peak, logits)
        mass = mass * decay + tl.sum(weights, 1)
        next_first = ()
        next_second = ()
        for i in tl.static_range(D):
            weighted = weights * offsets[i]
            next_first = next_first + (first[i] * decay + tl.sum(weighted, 1),)
            for j in tl.static_range(D if FIT else 0):
                if j < i:
                    next_second = next_second + (next_second[j * D + i],)
                else:
                    total = second[i * D + j] * decay + tl.sum(weighted * offsets[j], 1)
                    next_second = next_second + (total,)
        if not FIT:
            next_second = (second[0] * decay * decay + tl.sum(weights * weights, 1),)
        first = next_first
        second = next_second
    mean = _add((0 * mass,) * D, 1 / mass, first, D)
    spread = ()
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
        pivot = tl.maximum(rows[column][column], ridge + ROUNDING * matrix[column * D + column])
        unit = _add((0 * ridge,) * (D + 1), 1 / pivot, rows[column], D + 1)
        reduced = ()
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
    queries, skips, query_labels, columns, log_weights, labels, groups, k, m, given,
    log_masses, means, sizes,
    D: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`Tiled.sums` of the points."""
    entry, place, mask = locate(tl.program_id(0), k, Q)
    first = entry * m
    sample = (columns + first * D, log_weights + first, labels + first, groups + first, m, given)
    exclusions = load_exclusions(skips, query_labels, place, given)
    x = _load(queries, place, D)
    log_mass, mean, size = _sweep(sample, exclusions, x, x, D, False, K)
    tl.store(log_masses + place, log_mass + log_equal_weight(m, given), mask)
    tl.store(sizes + place, size[0], mask)
    for i in tl.static_range(D):
        tl.store(means + place * D + i, x[i] + mean[i], mask)


@triton.jit(do_not_specialize=["k", "m", "given", "linear"])
def fit(
    queries, skips, query_labels, columns, log_weights, labels, groups, k, m, given,
    means, shifts, ridges, tolerance, linear, slopes, intercepts, converged,
    D: tl.constexpr, Q: tl.constexpr, K: tl.constexpr,
):  # fmt: skip
    """`newton.maximise` for backward KL; or if `linear`, its first step: `covariance_solve`.

    Offsets are taken from the local mean, near which lie the rows that matter.
    """
    entry, place, mask = locate(tl.program_id(0), k, Q)
    first = entry * m
    sample = (columns + first * D, log_weights + first, labels + first, groups + first, m, given)
    exclusions = load_exclusions(skips, query_labels, place, given)
    centre = _load(means, place, D)
    x = _add(_load(queries, place, D), -1.0, centre, D)
    shift = _load(shifts, place, D)
    ridge = tl.load(ridges + place)

    zero = tl.zeros([Q], tl.float32)
    v = (zero,) * D
    direction = (zero,) * D
    length = zero
    slope = zero
    b = zero  # the best intercept at v,
    next_b = zero  # and at v + direction
    plain_log_mass = zero
    threshold = zero
    done = zero != 0
    evaluation = 0
    while any_of((done == 0) & (slope == slope)) & (evaluation <= MAX_EVALUATIONS):
        at_zero = evaluation == 0
        trial = _add(v, length, direction, D)
        tilt = _add(x, 1.0, trial, D)
        log_mass, moved, covariance = _sweep(sample, exclusions, centre, tilt, D, True, K)
        moved = _choose(at_zero, (zero,) * D, moved, D)  # The shift counts from the given mean.
        gradient = _add(_add(shift, -1.0, moved, D), -ridge, trial, D)
        next_direction = _solve(covariance, ridge, gradient, D)
        next_slope = _dot(gradient, next_direction, D)
        end_slope = _dot(gradient, direction, D)
        taken, length = line_search(at_zero, done, length, slope, end_slope, next_slope)
        plain_log_mass = tl.where(at_zero, log_mass, plain_log_mass)
        threshold = tl.where(at_zero, tolerance * tl.sqrt(tl.abs(next_slope)), threshold)
        v = _choose(taken, trial, v, D)
        direction = _choose(taken, next_direction, direction, D)
        slope = tl.where(taken, next_slope, slope)
        b = tl.where(taken, plain_log_mass - log_mass, b)
        next_b = tl.where(taken, b - _dot(moved, next_direction, D), next_b)
        error = newton_error(next_slope, _dot(next_direction, next_direction, D), ridge)
        done = done | (taken & (error <= threshold)) | (linear != 0)
        evaluation += 1
    last_step = done | (slope != slope)  # It carries NaN into the result too.
    v = _choose(last_step, _add(v, 1.0, direction, D), v, D)
    for i in tl.static_range(D):
        tl.store(slopes + place * D + i, v[i], mask)
    tl.store(intercepts + place, tl.where(last_step, next_b, b), mask)
    tl.store(converged + place, done & (slope == slope), mask)
