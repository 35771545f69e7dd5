"""Pieces that the kernels share. Logits are in base 2, since that is what the hardware raises."""

import triton
import triton.language as tl

from flowlayers._base import links
from flowlayers._ops import newton, pairs, solver, tiles
from flowlayers._ops.backends import tiled

LOG2E = tl.constexpr(tiles.LOG2E)
TINY = tl.constexpr(pairs.TINY)
ABSENT = tl.constexpr(pairs.ABSENT)
SKIPPED = tl.constexpr(pairs.SKIPPED)
LOWEST = tl.constexpr(-3e38)  # where a running maximum starts
MAX_EVALUATIONS = tl.constexpr(newton.MAX_EVALUATIONS)
SHORTEST, LONGEST = (tl.constexpr(factor) for factor in newton.BACKTRACKING)
LEAST_CHANGE = tl.constexpr(newton.LEAST_CHANGE)
OVERSHOOT = tl.constexpr(solver.OVERSHOOT)
TRUST_REGION = tl.constexpr(tiled.TRUST_REGION)
REACH = tl.constexpr(links.REACH)
STEEPEST = tl.constexpr(links.STEEPEST)
LEAST_BASE = tl.constexpr(links.LEAST_BASE)
LARGEST_EXPONENT = tl.constexpr(links.LARGEST_EXPONENT)
EXACT = tl.constexpr("tf32x3")  # Plain TF32 is wrong by 1e-3, which only a step's length can bear.
# The bits of `given`, which says at run time what a problem has, so that one binary serves all.
WEIGHTS, SKIPS, LABELS, GROUPS = (tl.constexpr(1 << bit) for bit in range(4))
# The values of `link`.
NO_LINE, IDENTITY, POWER, JENSEN_SHANNON = (tl.constexpr(code) for code in range(4))


@triton.jit
def locate(program, k, Q: tl.constexpr):
    """A program's entry of the batch; its rows among all, the last repeated; and their mask."""
    blocks = tl.cdiv(k, Q)
    entry = (program // blocks).to(tl.int64)
    index = program % blocks * Q + tl.arange(0, Q)
    return entry, entry * k + tl.minimum(index, k - 1), index < k


@triton.jit
def load_exclusions(skips, labels, place, given):
    """The row that each query leaves out, and its label."""
    anywhere = place >= 0
    skip = tl.load(skips + place, anywhere & ((given & SKIPS) != 0), -1).to(tl.int32)
    return skip, tl.load(labels + place, anywhere & ((given & LABELS) != 0), 0)


@triton.jit
def load_log_weights(log_weights, index, m, given):
    """Of the rows `index`, less the −log m of equal weights. Rows past the end are absent."""
    values = tl.load(log_weights + index, (index < m) & ((given & WEIGHTS) != 0), 0.0)
    return tl.where(index < m, values, ABSENT)


@triton.jit
def log_equal_weight(m, given):
    """What `load_log_weights` leaves out."""
    return tl.where((given & WEIGHTS) != 0, 0.0, -tl.log(m.to(tl.float32)))


@triton.jit
def mask_skipped(logits, index, skip):
    """Without the pairs that are left out. `index` is a row, (1, K)."""
    return tl.where(skip[:, None] == index, SKIPPED, logits)


@triton.jit
def mask_by_ids(logits, index, m, skip, label, groups, labels, given):
    """Without the rest of the group of each row that is left out, and pairs whose labels differ."""
    # A masked load, since a branch here makes the widest kernels spill registers.
    grouped = (index < m) & ((given & GROUPS) != 0)
    own = grouped & (skip[:, None] == tl.load(groups + index, grouped, m).to(tl.int32))
    logits = tl.where(own, tl.minimum(logits, SKIPPED), logits)
    if (given & LABELS) != 0:
        logits = tl.where(label[:, None] == tl.load(labels + index, index < m, 0), logits, ABSENT)
    return logits


@triton.jit
def rescale(peak, logits):
    """One step of a running softmax: the new peak, what to scale old sums by, and the weights."""
    higher = tl.maximum(peak, tl.max(logits, 1))
    return higher, tl.exp2(peak - higher), tl.exp2(logits - higher[:, None])


@triton.jit
def ratio(u, log_ratio, link, exponent):
    """ρ(u) and ρ′(u), as `Link.ratio` gives them. `log_ratio` has one entry a query."""
    value = u
    slope = tl.full(u.shape, 1.0, tl.float32)
    if link == POWER:
        base = 1 + exponent * u
        inside = tl.maximum(base, tl.where(exponent > 0, LEAST_BASE, 1 / STEEPEST))
        value = tl.where((exponent > 0) & (base <= 0), 0.0, tl.exp2(tl.log2(inside) / exponent))
        slope = value / inside
        value += tl.where(exponent > 0, 0.0, slope * (base - inside) / exponent)
    if link == JENSEN_SHANNON:
        rate = 1 / (1 + tl.exp(-tl.maximum(log_ratio, -REACH)))[:, None]
        z = tl.minimum(tl.maximum(rate * u, -LARGEST_EXPONENT), LARGEST_EXPONENT)
        series = z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5))))  # Triton has no expm1.
        growth = tl.where(tl.abs(z) < 0.1, series, tl.exp(z) - 1)
        value = 1 + growth / rate
        slope = 1 + growth
    return value, slope


@triton.jit
def line_search(first, converged, length, slope, end_slope, next_slope):
    """Newton's line search, as in `newton._step`: whether a step stands, and the next length."""
    finite = tl.abs(next_slope) < -LOWEST
    taken = first | ((converged == 0) & (end_slope >= -slope * OVERSHOOT) & finite)
    secant = slope / (slope - end_slope + TINY)
    shorter = tl.where(secant > SHORTEST, tl.minimum(secant, LONGEST), SHORTEST)
    return taken, tl.where(taken, 1.0, length * shorter)


@triton.jit
def newton_error(slope, square, ridge):
    """As `newton._error`, for a direction of squared length `square`."""
    slope = tl.abs(slope)
    change = tl.maximum(slope - ridge * square, tl.minimum(square, slope) * LEAST_CHANGE)
    return change * tl.sqrt(change / tl.maximum(slope, TINY))


@triton.jit
def any_of(flags):
    """Whether any of the flags is set."""
    return tl.max(flags.to(tl.int32), 0) > 0


@triton.jit
def load_cells(pointer, place, columns, width):
    """Some columns of the rows `place` of a matrix."""
    return tl.load(pointer + (place[:, None] * width + columns[None, :]))


@triton.jit
def store_cells(pointer, place, columns, width, cells, mask):
    """The inverse of `load_cells`, for the rows in the `mask`."""
    tl.store(pointer + (place[:, None] * width + columns[None, :]), cells, mask[:, None])


@triton.jit
def load_tile(pointer, index, m, columns, width):
    """The same for the rows `index` of a sample of m rows, with zeros past its end."""
    cells = index[:, None].to(tl.int64) * width + columns[None, :]
    return tl.load(pointer + cells, index[:, None] < m, 0.0)
