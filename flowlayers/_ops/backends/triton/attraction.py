"""`Attraction` in three launches: what each key sees, what each row gets, and where it is pulled.

Every sum has one owner, so the result is deterministic. The three rates share one exponential.
Rows of over 64 columns have their products STORED by a matrix product, a slab at a time. The last
kernel then writes the pairs' factors into the slab, for another product to sum.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from flowlayers._base.devices import noise_like
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import row_numbers
from flowlayers._ops import attraction
from flowlayers._ops.attraction import Attraction, Shares
from flowlayers._ops.backends.triton.common import EXACT, LOG2E, load_cells, locate, store_cells
from flowlayers._ops.backends.triton.launch import Shape, launch, padded

WIDEST_RATE = tl.constexpr(attraction.RATES[0])
SOFTNESS = tl.constexpr(attraction.SOFTNESS)
UNSEEN = tl.constexpr(attraction.UNSEEN)
LEAST_TOTAL = tl.constexpr(attraction.LEAST_TOTAL)
_WIDTHS = (16, 32, 64)
_MOST_STORED = 2**25  # products at a time
_PROGRAMS = 256  # that fill a GPU. With fewer tiles of rows, the keys are cut into parts.
# From 64 rows a tile, products compile to chained `wgmma` instructions, with known miscompiles.
_TILE = 32


@triton.jit
def _distances(dots, pair, at_key, at_row, present):
    """Between keys and rows, whose places broadcast to a tile. UNSEEN where they do not meet."""
    key_norms, row_norms, key_groups, row_groups, key_labels, row_labels = pair
    squares = tl.load(row_norms + at_row) + tl.load(key_norms + at_key) - 2 * dots
    meet = present & (tl.load(row_groups + at_row) != tl.load(key_groups + at_key))
    meet = meet & (tl.load(row_labels + at_row) == tl.load(key_labels + at_key))
    return tl.where(meet, tl.sqrt(tl.abs(squares)), UNSEEN)


@triton.jit
def _kernels(excess):
    """exp(−rate · excess) at the three rates."""
    first = tl.exp2(excess * (-WIDEST_RATE * LOG2E))
    second = (first * first) * (first * first)
    return first, second, (second * second) * (second * second)


@triton.jit(do_not_specialize=["k", "n"])
def seen_by_keys(
    keys, rows, weights, key_norms, row_norms, key_groups, row_groups, key_labels, row_labels, k, n,
    masses, nearests, strengths, concentrations, means,
    STORED: tl.constexpr, W: tl.constexpr, K: tl.constexpr, N: tl.constexpr,
):  # fmt: skip
    """For each key: its nearest row, its mass over each rate's total, and its mean distance."""
    entry, place, real = locate(tl.program_id(0), k, K)
    pair = (key_norms, row_norms, key_groups, row_groups, key_labels, row_labels)
    if not STORED:
        z = load_cells(keys, place, tl.arange(0, W), W)
    zero = tl.zeros([K], tl.float32)
    nearest = zero + UNSEEN
    seen = zero  # Σ weight
    mean = zero  # Σ weight · distance
    totals = (zero,) * 3  # Σ weight · kernel, with the kernel 1 at the nearest row so far
    squares = (zero,) * 3  # Σ (weight · kernel)²
    for start in range(0, n, N):
        x = start + tl.arange(0, N)
        at = entry * n + tl.minimum(x, n - 1)
        if STORED:
            dots = load_cells(keys, place, tl.minimum(x, n - 1), n)
        else:
            tile = load_cells(rows, at, tl.arange(0, W), W)
            dots = tl.dot(z, tl.trans(tile), input_precision=EXACT)
        weight = tl.load(weights + at[None, :], x[None, :] < n, 0.0)
        distances = _distances(dots, pair, place[:, None], at[None, :], weight != 0)
        visible = tl.where(distances >= UNSEEN, 0.0, weight)
        seen += tl.sum(visible, 1)
        mean += tl.sum(visible * distances, 1)
        # As in an online softmax, the sums so far fade when a nearer row turns up.
        nearer = tl.minimum(nearest, tl.min(distances, 1))
        kernels = _kernels(distances - nearer[:, None])
        fades = _kernels(nearest - nearer)
        nearest = nearer
        new_totals = ()
        new_squares = ()
        for i in tl.static_range(3):
            shares = kernels[i] * weight
            faded = squares[i] * fades[i] * fades[i]
            new_totals = new_totals + (totals[i] * fades[i] + tl.sum(shares, 1),)
            new_squares = new_squares + (faded + tl.sum(shares * shares, 1),)
        totals = new_totals
        squares = new_squares
    tl.store(means + place, mean / tl.maximum(seen, 1e-30), real)
    tl.store(nearests + place, nearest, real)
    mass = tl.where(seen > 0, tl.load(masses + place), 0.0)
    for i in tl.static_range(3):
        total = tl.where(totals[i] < LEAST_TOTAL, LEAST_TOTAL, totals[i])
        at_rate = place + (2 * entry + i) * k
        tl.store(strengths + at_rate, mass / total, real)
        tl.store(concentrations + at_rate, squares[i] / (total * total), real)


@triton.jit(do_not_specialize=["k", "n", "split"])
def at_rows(
    keys, rows, weights, key_norms, row_norms, key_groups, row_groups, key_labels, row_labels, k, n,
    split, nearests, strengths, factors, sums, towards,
    PULLS: tl.constexpr, STORED: tl.constexpr, W: tl.constexpr, K: tl.constexpr, N: tl.constexpr,
):  # fmt: skip
    """For each row, from one part of one side's keys: the mass that it gets at each rate.

    Or with PULLS, the sum of the pairs' factors, and of those times the keys.
    """
    entry, place, real = locate(tl.program_id(0), n, N)
    part = tl.program_id(1)
    side = tl.program_id(2)
    pair = (key_norms, row_norms, key_groups, row_groups, key_labels, row_labels)
    x = (place - entry * n).to(tl.int32)
    columns = tl.arange(0, W)
    present = tl.load(weights + place[:, None]) != 0
    end = tl.where(side == 0, split, k)
    if not STORED:
        own = load_cells(rows, place, columns, W)
    totals = (tl.zeros([N, K], tl.float32),) * 3
    pulled = tl.zeros([N, W], tl.float32)
    for start in range(side * split + part * K, end, tl.num_programs(1) * K):
        z = start + tl.arange(0, K)
        at = entry * k + tl.minimum(z, end - 1)
        inside = z[None, :] < end
        if STORED:
            dots = tl.load(keys + at[None, :] * n + x[:, None], real[:, None] & inside, 0.0)
        else:
            values = load_cells(keys, at, columns, W)
            dots = tl.dot(own, tl.trans(values), input_precision=EXACT)
        distances = _distances(dots, pair, at[None, :], place[:, None], present)
        excess = distances - tl.load(nearests + at[None, :])
        kernels = _kernels(tl.where(excess < 0, 0.0, excess))
        pull = tl.zeros([N, K], tl.float32)
        new_totals = ()
        for i in tl.static_range(3):
            shares = kernels[i] * tl.load(strengths + (3 * entry + i) * k + z[None, :], inside, 0.0)
            if PULLS:
                factor = tl.load(factors + ((3 * entry + i) * 2 + side) * n + x[:, None])
                pull += shares * factor / (distances + SOFTNESS / WIDEST_RATE / 4**i)
            new_totals = new_totals + (totals[i] + (pull if PULLS else shares),)
        totals = new_totals
        if PULLS:
            if STORED:
                tl.store(towards + at[None, :] * n + x[:, None], pull, real[:, None] & inside)
            else:
                pulled = tl.dot(pull, values, pulled, input_precision=EXACT)
    entry += part.to(tl.int64) * (tl.num_programs(0) // tl.cdiv(n, N))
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
    if stored:  # These tiles take no products.
        first = Shape(seen_by_keys, (stored, width, 4, 256), 4, 1)
        tile = (16, 64)
    else:
        tile = (_TILE, _TILE)
        first = Shape(seen_by_keys, (stored, width, *tile), 4, 2)
    return first, *(Shape(at_rows, (pulls, stored, width, *tile), 4, 1) for pulls in (False, True))


def shapes() -> list[Shape]:
    """Every variant that can be picked."""
    return [shape for width in (*_WIDTHS, 2 * _WIDTHS[-1]) for shape in variant_for(width)]


class _Seen(NamedTuple):
    """What the first kernel finds for each key of a run."""

    nearest: Tensor  # (batch, keys) the distance to the nearest row
    strengths: Tensor  # (batch, rates, keys)
    concentration: Tensor  # (batch, rates, keys)
    distance: Tensor  # (batch, keys)


class TritonAttraction(Attraction):
    """For float32 rows."""

    def __init__(self, keys: Cloud, rows: Cloud, split: int = 0) -> None:
        super().__init__(keys, rows, split)
        self._shapes = variant_for(rows.points.shape[-1])
        self._stored, self._width = self._shapes[0].constants[:2]
        self._seen: list[_Seen] = []  # for each run of keys
        self._only_run: tuple[slice, list] | None = None

    def distances(self) -> Tensor:
        return torch.cat([self._see(span, pair).distance for span, pair in self._runs()], -1)

    def shares(self) -> Shares:
        masses = []
        for span, pair in self._runs():
            seen = self._see(span, pair)
            self._seen.append(seen)
            masses.append(self._at_rows(span, pair, seen, None)[0].sum(0))
        return Shares(
            sum(masses[1:], masses[0]),
            torch.cat([seen.concentration for seen in self._seen], -1),
            torch.cat([seen.distance for seen in self._seen], -1),
        )

    def displacement(self, factors: Tensor) -> Tensor:
        x = self.rows.points
        field = None
        for (span, pair), seen in zip(self._runs(), self._seen, strict=True):
            total, towards = self._at_rows(span, pair, seen, factors)
            if self._stored:
                towards = towards.mT @ self.keys.points[:, span]
            else:
                towards = towards[..., : x.shape[-1]].sum((0, 2))
            part = towards.addcmul_(total.sum((0, 2))[..., None], x, value=-1)
            field = part if field is None else field.add_(part)
        assert field is not None
        return field

    def _runs(self) -> Iterator[tuple[slice, list]]:
        """Runs of keys, with the arguments that every kernel starts with."""
        if self._only_run is not None:
            yield self._only_run
            return
        x = self.rows.points
        batch, n, _ = x.shape
        k = self.keys.points.shape[1]
        row_norms = torch.linalg.vecdot(x, x)
        row_groups = row_numbers(x) if self.rows.groups is None else self.rows.groups
        size = max(_MOST_STORED // (batch * n), 1) if self._stored else k
        for start in range(0, k, size):
            span = slice(start, start + size)
            keys = self.keys.rows(span)
            z = keys.points
            if self._stored:  # The second pointer is not read.
                points = [z @ x.mT, row_norms]
            else:
                points = [padded(z, self._width).contiguous(), padded(x, self._width).contiguous()]
            labels = [keys.labels, self.rows.labels]
            if keys.labels is None:
                labels = [row_groups.new_zeros(batch * max(k, n))] * 2
            norms = [torch.linalg.vecdot(z, z), row_norms]
            groups = [keys.groups, row_groups]
            pair = [*points, self.rows.masses(), *norms, *groups, *labels, z.shape[1], n]
            if size >= k:
                self._only_run = span, pair
            yield span, pair

    def _see(self, span: slice, pair: list) -> _Seen:
        masses = self.keys.masses()[:, span]
        batch, k = masses.shape
        seen = _Seen(*(masses.new_empty(batch, *rates, k) for rates in ((), (3,), (3,), ())))
        *_, tile_keys, _ = self._shapes[0].constants
        launch(self._shapes[0], batch * triton.cdiv(k, tile_keys), *pair, masses, *seen)
        return seen

    def _at_rows(
        self, span: slice, pair: list, seen: _Seen, factors: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The kernel's `sums` and `towards`: of the masses, or with `factors` of the pulls."""
        shape = self._shapes[1 + (factors is not None)]
        *_, tile_keys, tile_rows = shape.constants
        batch, k = seen.nearest.shape
        n = self.rows.points.shape[1]
        programs = batch * triton.cdiv(n, tile_rows)
        parts = min(triton.cdiv(_PROGRAMS, 2 * programs), triton.cdiv(k, 4 * tile_keys))
        if factors is None:  # The kernel then touches neither `factors` nor `towards`.
            sums = towards = factors = seen.nearest.new_empty(parts, batch, 3, 2, n)
        else:
            sums = factors.new_empty(parts, batch, 2, n)
            towards = sums.new_empty((batch, k, n) if self._stored else (*sums.shape, self._width))
        split = min(max(self.split - span.start, 0), k)
        arguments = [*pair, split, seen.nearest, seen.strengths, factors, sums, towards]
        launch(shape, (programs, parts, 2), *arguments)
        return sums, towards


def trial_results(
    width: int, device: torch.device, kind: type[Attraction], dtype: torch.dtype = torch.float32
) -> list[Tensor]:
    """For the first-use check: a batch with weights, labels and groups, on ragged tiles."""
    first, _, last = variant_for(width)
    stored, width, _, run = first.constants
    *_, tile_keys, tile_rows = last.constants
    k = 4 * tile_keys + 3
    n = max(run, tile_rows) + 5
    d = _WIDTHS[-1] + 3 if stored else width
    index = torch.arange(max(k, n), device=device)
    blank = torch.empty(2, len(index), d, device=device, dtype=dtype)
    x, shift, noise = (noise_like(blank, seed) for seed in range(3))
    x = x / (2 * d) ** 0.5
    weights = 0.1 + noise[..., 0].abs()
    labels = (index + index[:2, None]) % 2
    groups = index.expand(2, -1) // 3
    rows = Cloud(x, weights * (index != 3), labels, groups).rows(slice(n))
    keys = rows.map(lambda part: part[:, n - 1 - 7 * index[:k] % n])
    keys = keys._replace(
        points=keys.points + shift[:, :k] / (8 * d) ** 0.5, weights=weights[:, -k:]
    )
    passes = kind(keys, rows, k // 4 + 3)
    plain = kind(keys.rows(slice(5))._replace(labels=None), Cloud(rows.points, rows.weights))
    factors = noise[:, :n, 1:7].mT.unflatten(1, (3, 2))
    return [*passes.shares(), passes.displacement(factors), plain.distances()]
