"""`Attraction` in three launches: what each key sees, what each row gets, and where it is pulled.

Every sum has one owner, so the result is deterministic. The three rates share one exponential.
Rows of over 64 columns have their products STORED by a matrix product, a slab at a time. The last
kernel then writes the pairs' factors into the slab, for another product to sum.
"""

from collections.abc import Iterator

import torch
import triton
import triton.language as tl
from torch import Tensor

from flowlayers._base.devices import noise_like
from flowlayers._ops import attraction
from flowlayers._ops.attraction import Attracted, Attraction, Keys, Shares
from flowlayers._ops.backends.triton.common import EXACT, LOG2E, load_cells, locate, store_cells
from flowlayers._ops.backends.triton.launch import Shape, launch, padded

WIDEST_RATE = tl.constexpr(attraction.RATES[0])
SOFTNESS, UNSEEN = tl.constexpr(attraction.SOFTNESS), tl.constexpr(attraction.UNSEEN)
_WIDTHS = (16, 32, 64)
_MOST_STORED = 2**25  # products at a time
_PROGRAMS = 256  # that fill a card. With fewer tiles of rows, the keys are cut into parts.


@triton.jit
def _distances(dots, pair, at_z, at_x, x, meet):
    """Between keys and rows, whose places broadcast to a tile. UNSEEN where they do not meet."""
    key_norms, row_norms, skips, key_labels, row_labels = pair
    squares = tl.load(row_norms + at_x) + tl.load(key_norms + at_z) - 2 * dots
    meet = meet & (x != tl.load(skips + at_z).to(tl.int32))
    meet = meet & (tl.load(row_labels + at_x) == tl.load(key_labels + at_z))
    return tl.where(meet, tl.sqrt(tl.abs(squares)), UNSEEN)


@triton.jit
def _kernels(gaps):
    """exp(−rate · gap) at the three rates."""
    first = tl.exp2(gaps * (-WIDEST_RATE * LOG2E))
    second = (first * first) * (first * first)
    return first, second, (second * second) * (second * second)


@triton.jit(do_not_specialize=["k", "n"])
def seen_by_keys(
    keys, rows, weights, key_norms, row_norms, skips, key_labels, row_labels, k, n,
    masses, nearests, strengths, concentrations, means,
    STORED: tl.constexpr, W: tl.constexpr, K: tl.constexpr, N: tl.constexpr,
):  # fmt: skip
    """For each key: its nearest row, its mass over each rate's total, and its mean distance."""
    entry, place, real = locate(tl.program_id(0), k, K)
    pair, zero = (key_norms, row_norms, skips, key_labels, row_labels), tl.zeros([K], tl.float32)
    if not STORED:
        z = load_cells(keys, place, tl.arange(0, W), W)
    nearest, seen, mean, totals, squares = zero + UNSEEN, zero, zero, (zero,) * 3, (zero,) * 3
    for start in range(0, n, N):
        x = start + tl.arange(0, N)
        at = entry * n + tl.minimum(x, n - 1)
        if STORED:
            dots = load_cells(keys, place, tl.minimum(x, n - 1), n)
        else:
            tile = load_cells(rows, at, tl.arange(0, W), W)
            dots = tl.dot(z, tl.trans(tile), input_precision=EXACT)
        weight = tl.load(weights + at[None, :], x[None, :] < n, 0.0)
        distances = _distances(dots, pair, place[:, None], at[None, :], x[None, :], weight != 0)
        met = tl.where(distances >= UNSEEN, 0.0, weight)
        seen, mean = seen + tl.sum(met, 1), mean + tl.sum(met * distances, 1)
        now = tl.minimum(nearest, tl.min(distances, 1))
        kernels, fades = _kernels(distances - now[:, None]), _kernels(nearest - now)
        nearest, larger, sharper = now, (), ()
        for i in tl.static_range(3):
            shares = kernels[i] * weight
            larger = larger + (totals[i] * fades[i] + tl.sum(shares, 1),)
            sharper = sharper + (squares[i] * fades[i] * fades[i] + tl.sum(shares * shares, 1),)
        totals, squares = larger, sharper
    tl.store(means + place, mean / tl.maximum(seen, 1e-30), real)
    tl.store(nearests + place, nearest, real)
    mass = tl.where(seen > 0, tl.load(masses + place), 0.0)
    for i in tl.static_range(3):
        total, at_rate = tl.where(totals[i] < 1e-18, 1e-18, totals[i]), place + (2 * entry + i) * k
        tl.store(strengths + at_rate, mass / total, real)
        tl.store(concentrations + at_rate, squares[i] / (total * total), real)


@triton.jit(do_not_specialize=["k", "n", "split"])
def at_rows(
    keys, rows, weights, key_norms, row_norms, skips, key_labels, row_labels, k, n,
    split, nearests, strengths, factors, sums, towards,
    PULLS: tl.constexpr, STORED: tl.constexpr, W: tl.constexpr, K: tl.constexpr, N: tl.constexpr,
):  # fmt: skip
    """For each row, from one part of one side's keys: the mass that it gets at each rate.

    Or with PULLS, the sum of the pairs' factors, and of those times the keys.
    """
    entry, place, real = locate(tl.program_id(0), n, N)
    pair, side = (key_norms, row_norms, skips, key_labels, row_labels), tl.program_id(2)
    x, columns = (place - entry * n).to(tl.int32), tl.arange(0, W)
    present, end = tl.load(weights + place[:, None]) != 0, tl.where(side == 0, split, k)
    if not STORED:
        own = load_cells(rows, place, columns, W)
    totals, pulled = (tl.zeros([N, K], tl.float32),) * 3, tl.zeros([N, W], tl.float32)
    for start in range(side * split + tl.program_id(1) * K, end, tl.num_programs(1) * K):
        z = start + tl.arange(0, K)
        at, inside = entry * k + tl.minimum(z, end - 1), z[None, :] < end
        if STORED:
            dots = tl.load(keys + at[None, :] * n + x[:, None], real[:, None] & inside, 0.0)
        else:
            values = load_cells(keys, at, columns, W)
            dots = tl.dot(own, tl.trans(values), input_precision=EXACT)
        distances = _distances(dots, pair, at[None, :], place[:, None], x[:, None], present)
        gaps = distances - tl.load(nearests + at[None, :])
        kernels, larger, pull = (
            _kernels(tl.where(gaps < 0, 0.0, gaps)),
            (),
            tl.zeros([N, K], tl.float32),
        )
        for i in tl.static_range(3):
            shares = kernels[i] * tl.load(strengths + (3 * entry + i) * k + z[None, :], inside, 0.0)
            if PULLS:
                factor = tl.load(factors + ((3 * entry + i) * 2 + side) * n + x[:, None])
                pull += shares * factor / (distances + SOFTNESS / WIDEST_RATE / 4**i)
            larger = larger + (totals[i] + (pull if PULLS else shares),)
        totals = larger
        if PULLS:
            if STORED:
                tl.store(towards + at[None, :] * n + x[:, None], pull, real[:, None] & inside)
            else:
                pulled = tl.dot(pull, values, pulled, input_precision=EXACT)
    entry += tl.program_id(1).to(tl.int64) * (tl.num_programs(0) // tl.cdiv(n, N))
    if PULLS:
        tl.store(sums + (entry * 2 + side) * n + x, tl.sum(totals[2], 1), real)
        if not STORED:
            store_cells(towards, (entry * 2 + side) * n + x, columns, W, pulled, real)
    else:
        for i in tl.static_range(3):
            tl.store(sums + ((3 * entry + i) * 2 + side) * n + x, tl.sum(totals[i], 1), real)


def variant_for(width: int) -> tuple[Shape, ...]:
    """The three kernels for rows of this width."""
    stored = width > _WIDTHS[-1]
    width = next(size for size in _WIDTHS if size >= width or stored)
    seen, tile = ((4, 256), (16, 64)) if stored else ((64, 32), (32, 64))
    rest = (Shape(at_rows, (pulls, stored, width, *tile), 4, 1) for pulls in (False, True))
    return Shape(seen_by_keys, (stored, width, *seen), 4, 1 if stored else 2), *rest


def shapes() -> list[Shape]:
    """Every variant that can be picked."""
    return [shape for width in (*_WIDTHS, 2 * _WIDTHS[-1]) for shape in variant_for(width)]


class TritonAttraction(Attraction):
    """For float32 rows."""

    def __init__(self, keys: Keys, rows: Attracted, split: int = 0) -> None:
        super().__init__(keys, rows, split)
        self._shapes = variant_for(rows.points.shape[-1])
        self._stored, self._width = self._shapes[0].constants[:2]
        self._seen: list[tuple[Tensor, ...]] = []  # of each run of keys
        self._only: list[tuple[slice, list]] = []

    def distances(self) -> Tensor:
        return torch.cat([self._see(span, pair)[-1] for span, pair in self._runs()], -1)

    def shares(self) -> Shares:
        masses = []
        for span, pair in self._runs():
            self._seen.append(seen := self._see(span, pair))
            masses.append(self._at_rows(False, span, pair, seen, seen[0], (3, 2))[0].sum(0))
        joined = (torch.cat(parts, -1) for parts in list(zip(*self._seen, strict=True))[2:])
        return Shares(sum(masses[1:], masses[0]), *joined)

    def displacement(self, factors: Tensor) -> Tensor:
        x, parts = self.rows.points, []
        for (span, pair), seen in zip(self._runs(), self._seen, strict=True):
            total, towards = self._at_rows(True, span, pair, seen, factors, (2,))
            if self._stored:
                towards = towards.mT @ self.keys.points[:, span]
            else:
                towards = towards[..., : x.shape[-1]].sum((0, 2))
            part = towards.addcmul_(total.sum((0, 2))[..., None], x, value=-1)
            parts = [parts[0].add_(part) if parts else part]
        return parts[0]

    def _runs(self) -> Iterator[tuple[slice, list]]:
        """Runs of keys, with the arguments that every kernel starts with."""
        if self._only:
            yield self._only[0]
            return
        (x, weights, theirs), k = self.rows, self.keys.masses.shape[1]
        (batch, n), norms = weights.shape, torch.linalg.vecdot(x, x)
        size = max(_MOST_STORED // (batch * n), 1) if self._stored else k
        for start in range(0, k, size):
            z, _, skip, ours = self.keys.some(span := slice(start, start + size))
            labels = (
                (skip.new_zeros(batch * max(k, n)),) * 2
                if ours is None or theirs is None
                else (ours, theirs)
            )
            both = (
                (z @ x.mT, norms)
                if self._stored
                else (padded(t, self._width).contiguous() for t in (z, x))
            )
            pair = [*both, weights, torch.linalg.vecdot(z, z), norms, skip, *labels, z.shape[1], n]
            self._only = [(span, pair)] * (size >= k)
            yield span, pair

    def _see(self, span: slice, pair: list) -> tuple[Tensor, ...]:
        """Each key's nearest distance, strengths, concentrations and mean distance."""
        masses, shape = self.keys.masses[:, span], self._shapes[0]
        batch, k = masses.shape
        seen = tuple(masses.new_empty(batch, *rates, k) for rates in ((), (3,), (3,), ()))
        launch(shape, batch * triton.cdiv(k, shape.constants[-2]), *pair, masses, *seen)
        return seen

    def _at_rows(
        self, pulls: bool, span: slice, pair: list, seen: tuple, factors: Tensor, sizes: tuple
    ) -> tuple[Tensor, Tensor]:
        """The kernel's sums, (parts, batch, *sizes, n), and `towards`."""
        shape, (batch, n), k = self._shapes[1 + pulls], self.rows.weights.shape, pair[-2]
        programs = batch * triton.cdiv(n, shape.constants[-1])
        parts = min(triton.cdiv(_PROGRAMS, 2 * programs), triton.cdiv(k, 4 * shape.constants[-2]))
        towards = sums = factors.new_empty(parts, batch, *sizes, n)
        if pulls:
            towards = sums.new_empty((batch, k, n) if self._stored else (*sums.shape, self._width))
        split = min(max(self.split - span.start, 0), k)
        launch(shape, (programs, parts, 2), *pair, split, *seen[:2], factors, sums, towards)
        return sums, towards


def trial_results(
    width: int, device: torch.device, kind: type[Attraction], dtype: torch.dtype = torch.float32
) -> list[Tensor]:
    """For the first-use check: a batch with weights and labels, on several ragged tiles."""
    seen, _, last = variant_for(width)
    stored, width, _, run = seen.constants
    k, n = 4 * last.constants[-2] + 3, max(run, last.constants[-1]) + 5
    d, index = _WIDTHS[-1] + 3 if stored else width, torch.arange(max(k, n), device=device)
    blank = torch.empty(2, len(index), d, device=device, dtype=dtype)
    x, shift, noise = (noise_like(blank, seed) for seed in range(3))
    x, shift, weights = x / (2 * d) ** 0.5, shift / (8 * d) ** 0.5, 0.1 + noise[..., 0].abs()
    skip, labels = (n - 1 - 7 * index[:k] % n).expand(2, k), (index + index[:2, None]) % 2
    rows = Attracted(x[:, :n], weights[:, :n] * (index[:n] != 3), labels[:, :n])
    keys = Keys(x[:, skip[0]] + shift[:, :k], weights[:, -k:], skip, labels[:, skip[0]])
    passes, plain = (
        kind(keys, rows, k // 4 + 3),
        kind(keys.some(slice(5))._replace(labels=None), rows),
    )
    factors = noise[:, :n, 1:7].mT.unflatten(1, (3, 2))
    return [*passes.shares(), passes.displacement(factors), plain.distances()]
