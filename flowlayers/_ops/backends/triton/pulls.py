"""`shared_pulls` in two launches: what each key sees, and then what each row gets.

Every sum has one owner, so the result is deterministic. The three rates share each distance.
"""

import torch
import triton
import triton.language as tl

from flowlayers._ops import pulls as reference
from flowlayers._ops.backends.triton.common import LOG2E, locate
from flowlayers._ops.backends.triton.launch import Shape, launch
from flowlayers._ops.backends.triton.wide import EXACT
from flowlayers._ops.pulls import Keys, Pulled, Pulls

R0, R1, R2 = (tl.constexpr(rate) for rate in reference.RATES)
SOFTNESS, UNSEEN = tl.constexpr(reference.SOFTNESS), tl.constexpr(reference.UNSEEN)
_COLUMNS = 64  # of the result, for each program
_WIDEST = 128  # Wider rows have their products stored once, not redone for each run of columns.
_MOST_STORED = 2**25  # products at a time


@triton.jit
def _distances(pair, z, x, STORED: tl.constexpr, C: tl.constexpr):
    """Between one entry's rows x and keys z: (rows, keys). UNSEEN where they do not meet."""
    keys, rows, key_norms, row_norms, weights, skips, key_labels, row_labels, products = pair[:9]
    entry, k, n, d, labelled = pair[9:]
    at_z, at_x = entry * k + tl.minimum(z, k - 1), entry * n + tl.minimum(x, n - 1)
    if STORED:
        dots = tl.load(products + at_x[:, None] * k + tl.minimum(z, k - 1)[None, :])
    else:
        dots = tl.zeros([x.shape[0], z.shape[0]], tl.float32)
        for start in range(0, d, C):
            columns = start + tl.arange(0, C)[None, :]
            left = tl.load(rows + at_x[:, None] * d + columns, columns < d, 0.0)
            right = tl.load(keys + at_z[:, None] * d + columns, columns < d, 0.0)
            dots = tl.dot(left, tl.trans(right), dots, input_precision=EXACT)
    squares = tl.load(row_norms + at_x)[:, None] + tl.load(key_norms + at_z)[None, :] - 2 * dots
    meet = ((x < n) & (tl.load(weights + at_x) > 0))[:, None] & (z < k)[None, :]
    meet = meet & (x[:, None] != tl.load(skips + at_z).to(tl.int32)[None, :])
    if labelled != 0:
        meet = meet & (tl.load(row_labels + at_x)[:, None] == tl.load(key_labels + at_z)[None, :])
    return tl.where(meet, tl.sqrt(tl.maximum(squares, 0.0)), UNSEEN)


@triton.jit
def _more_seen(sums, gaps, closer, weight, RATE: tl.constexpr):
    """Σ weight · kernel and the sum of its squares, after a tile whose nearest row is `closer`."""
    shares = tl.exp2(gaps * (-RATE * LOG2E)) * weight[:, None]
    fade = tl.exp2(closer * (-RATE * LOG2E))
    return sums[0] * fade + tl.sum(shares, 0), sums[1] * fade * fade + tl.sum(shares * shares, 0)


@triton.jit
def _store_seen(sums, strength, strengths, concentrations, place, real):
    total = tl.maximum(sums[0], 1e-18)
    tl.store(strengths + place, strength / total, real)
    tl.store(concentrations + place, sums[1] / (total * total), real)


@triton.jit(do_not_specialize=["k", "n", "d", "labelled", "pulling"])
def seen_by_keys(
    keys, rows, key_norms, row_norms, weights, skips, key_labels, row_labels, products,
    k, n, d, labelled, pulling, masses, nearests, strengths, concentrations, means,
    STORED: tl.constexpr, C: tl.constexpr, K: tl.constexpr, N: tl.constexpr,
):  # fmt: skip
    """For each key: its nearest row, its mass over each rate's total, and its mean distance."""
    entry, place, real = locate(tl.program_id(0), k, K)
    pair = (keys, rows, key_norms, row_norms, weights, skips, key_labels, row_labels, products)
    pair = pair + (entry, k, n, d, labelled)
    z = (place - entry * k).to(tl.int32)
    zero = tl.zeros([K], tl.float32)
    nearest, seen, mean = zero + UNSEEN, zero, zero
    first, second, third = (zero, zero), (zero, zero), (zero, zero)
    for start in range(0, n, N):
        x = start + tl.arange(0, N)
        distances = _distances(pair, z, x, STORED, C)
        weight = tl.load(weights + entry * n + x, x < n, 0.0)
        met = tl.where(distances < UNSEEN, weight[:, None], 0.0)
        seen += tl.sum(met, 0)
        mean += tl.sum(met * distances, 0)
        if pulling != 0:
            now = tl.minimum(nearest, tl.min(distances, 0))
            gaps, closer = distances - now[None, :], nearest - now
            first = _more_seen(first, gaps, closer, weight, R0)
            second = _more_seen(second, gaps, closer, weight, R1)
            third = _more_seen(third, gaps, closer, weight, R2)
            nearest = now
    tl.store(means + place, mean / tl.maximum(seen, 1e-30), real)
    if pulling != 0:
        strength = tl.where(seen > 0, tl.load(masses + place), 0.0)
        tl.store(nearests + place, nearest, real)
        at = 3 * entry * k + z
        _store_seen(first, strength, strengths, concentrations, at, real)
        _store_seen(second, strength, strengths, concentrations, at + k, real)
        _store_seen(third, strength, strengths, concentrations, at + 2 * k, real)


@triton.jit
def _more_pulled(sums, distances, gaps, strength, values, RATE: tl.constexpr):
    """Σ pull · z, Σ pull and Σ share, after a tile."""
    shares = tl.exp2(gaps * (-RATE * LOG2E)) * strength[None, :]
    pulls = shares / (distances + SOFTNESS / RATE)
    towards = tl.dot(pulls, values, sums[0], input_precision=EXACT)
    return towards, sums[1] + tl.sum(pulls, 1), sums[2] + tl.sum(shares, 1)


@triton.jit
def _store_pulled(sums, own, pulls, received, place, real, columns, d):
    pull = sums[0] - sums[1][:, None] * own
    tl.store(pulls + place[:, None] * d + columns, pull, real[:, None] & (columns < d))
    tl.store(received + place, sums[2], real & (tl.program_id(1) == 0))


@triton.jit(do_not_specialize=["k", "n", "d", "labelled"])
def pulled_rows(
    keys, rows, key_norms, row_norms, weights, skips, key_labels, row_labels, products,
    k, n, d, labelled, nearests, strengths, pulls, received,
    STORED: tl.constexpr, C: tl.constexpr, K: tl.constexpr, N: tl.constexpr, W: tl.constexpr,
):  # fmt: skip
    """For each row and rate: W columns of its pull, and the mass that it gets."""
    entry, place, real = locate(tl.program_id(0), n, N)
    pair = (keys, rows, key_norms, row_norms, weights, skips, key_labels, row_labels, products)
    pair = pair + (entry, k, n, d, labelled)
    x, columns = (place - entry * n).to(tl.int32), tl.program_id(1) * W + tl.arange(0, W)[None, :]
    blank = (tl.zeros([N, W], tl.float32), tl.zeros([N], tl.float32), tl.zeros([N], tl.float32))
    first, second, third = blank, blank, blank
    for start in range(0, k, K):
        z = start + tl.arange(0, K)
        distances = _distances(pair, z, x, STORED, C)
        at = entry * k + tl.minimum(z, k - 1)
        gaps = tl.maximum(distances - tl.load(nearests + at)[None, :], 0.0)
        values = tl.load(keys + at[:, None] * d + columns, columns < d, 0.0)
        strength = strengths + 3 * entry * k + z
        first = _more_pulled(first, distances, gaps, tl.load(strength, z < k, 0.0), values, R0)
        strength += k
        second = _more_pulled(second, distances, gaps, tl.load(strength, z < k, 0.0), values, R1)
        strength += k
        third = _more_pulled(third, distances, gaps, tl.load(strength, z < k, 0.0), values, R2)
    own = tl.load(rows + place[:, None] * d + columns, columns < d, 0.0)
    out = 3 * entry * n + x
    _store_pulled(first, own, pulls, received, out, real, columns, d)
    _store_pulled(second, own, pulls, received, out + n, real, columns, d)
    _store_pulled(third, own, pulls, received, out + 2 * n, real, columns, d)


_SEEN = {stored: Shape(seen_by_keys, (stored, 32, 32, 64), 4, 2) for stored in (False, True)}
_PULLED = {
    stored: Shape(pulled_rows, (stored, 32, 32, 64, _COLUMNS), 8, 2) for stored in (False, True)
}


def shapes() -> list[Shape]:
    """Every variant that can be picked."""
    return [*_SEEN.values(), *_PULLED.values()]


def stores_products(rows: Pulled) -> bool:
    """Which variant these rows take."""
    return rows.points.shape[-1] > _WIDEST


def pulls(keys: Keys, rows: Pulled, pulling: bool, stored: bool) -> Pulls:
    """`tiled_pulls`. Stored products are made for a run of keys at a time."""
    (batch, n, _), k = rows.points.shape, keys.points.shape[1]
    size = max(_MOST_STORED // (batch * n), 1) if stored else k
    total = _launched(keys.some(slice(size)), rows, pulling, stored)
    for start in range(size, k, size):
        part = _launched(keys.some(slice(start, start + size)), rows, pulling, stored)
        joined = (torch.cat(both, -1) for both in zip(total[2:], part[2:], strict=True))
        total = Pulls(total.pull.add_(part.pull), total.mass.add_(part.mass), *joined)
    return total


def _launched(keys: Keys, rows: Pulled, pulling: bool, stored: bool) -> Pulls:
    z, x = keys.points.contiguous(), rows.points.contiguous()
    (batch, n, d), k = x.shape, z.shape[1]
    result = reference.blank_pulls(keys, rows, pulling)
    norms = [torch.linalg.vecdot(points, points) for points in (z, x)]
    skip, labelled = keys.skip.contiguous(), keys.labels is not None and rows.labels is not None
    labels = (keys.labels, rows.labels) if labelled else (skip, skip)
    pair = z, x, *norms, rows.weights, skip, *labels, x @ z.mT if stored else x, k, n, d, +labelled
    nearests, strengths = z.new_empty(batch, k), z.new_empty(batch, 3, k)
    concentration = result.concentration if pulling else strengths  # A pointer needs memory.
    seen = keys.masses, nearests, strengths, concentration, result.distance
    shape = _SEEN[stored]
    launch(shape, batch * triton.cdiv(k, shape.constants[2]), *pair, +pulling, *seen)
    if pulling:
        shape = _PULLED[stored]
        grid = batch * triton.cdiv(n, shape.constants[3]), triton.cdiv(d, _COLUMNS)
        launch(shape, grid, *pair, nearests, strengths, result.pull, result.mass)
    return result
