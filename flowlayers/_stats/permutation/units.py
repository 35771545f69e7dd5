"""What a test permutes: sources, or bins of them (Domingo-Enrich et al., 2025). All on the CPU."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.subsets import scrambled

_BINS = 100  # for the smaller side. More would add time, and next to no power.
_CANDIDATES = 3  # The larger side permutes at most so many times as many bins.
_MOST_UNITS = 2048  # With very many classes, those beyond are left out.
_CHUNK = 256  # permutations at a time
_PAIRED = 2  # the kind of a source that has rows on both sides. Otherwise it is its side.


class Units(NamedTuple):
    """U units, each of which holds as many sources as those that it may change places with."""

    of_rows: Tensor  # (n,); −1 for a row that counts only in its class's mean
    weights: Tensor  # (n,), with which each source weighs 1 on its side
    chosen: Tensor  # (U,): whether it is of its class's smaller side
    strata: Tensor  # (U,). Units change places only within one.
    classes: Tensor  # (U,); all equal if some source has rows of several
    paired: Tensor  # (U,): whether it is one half of some paired sources
    proportions: Tensor  # (U,) of the smaller side among its class's sources

    def log_orders(self) -> float:
        """The log of the number of different permutations."""
        strata = self.strata.unique(return_inverse=True)[1]
        sizes = strata.bincount().double()
        parts = strata[self.chosen.bool()].bincount(minlength=len(sizes)).double()
        return float(
            ((sizes + 1).lgamma() - (parts + 1).lgamma() - (sizes - parts + 1).lgamma()).sum()
        )

    def permuted(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """So many permutations of `chosen`, in chunks (U, k)."""
        places = self.strata.argsort(stable=True).argsort()
        for start in range(0, count, _CHUNK):
            shape = min(_CHUNK, count - start), len(places)
            keys = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
            yield self.chosen[(keys / 2 + self.strata).argsort(1)[:, places]].mT


def units_of(sources: Tensor, sides: Tensor, labels: Tensor, *, binned: bool) -> Units:
    """For each row's source, side (0 or 1) and class (from 0), all (n,)."""
    sources = sources.unique(return_inverse=True)[1]
    rows = (2 * sources + sides).bincount(minlength=2 * int(sources.max()) + 2).view(-1, 2)
    classes = torch.zeros_like(rows[:, 0]).scatter(0, sources, labels)
    if not torch.equal(classes[sources], labels):
        classes = torch.zeros_like(classes)

    # A block holds the sources of one class and one kind. Each gets a place in it, at random.
    kinds = torch.where((rows > 0).all(1), _PAIRED, rows[:, 1].sign())
    blocks = 3 * classes + kinds
    counts = blocks.bincount(minlength=3 * int(classes.max()) + 3).view(-1, 3)
    order = scrambled(torch.arange(len(blocks), device="cpu"))
    order = order[blocks[order].argsort(stable=True)]
    places = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device="cpu"))
    places -= _starts(counts.flatten())[blocks]

    sizes, bins = _bin_sizes(counts) if binned else (torch.ones_like(counts), counts.clone())
    bins[:, :_PAIRED] *= bins[:, :_PAIRED].amin(1, keepdim=True) > 0
    halves = torch.tensor([1, 1, 2], device="cpu")  # A bin of pairs is two units.
    bins *= _starts((bins * halves).sum(1))[:, None] < _MOST_UNITS
    lengths = (bins * halves).flatten()
    numbers = (places // sizes.flatten()[blocks])[sources]
    blocks = blocks[sources]
    of_rows = _starts(lengths)[blocks] + numbers.where(blocks % 3 != _PAIRED, 2 * numbers + sides)
    of_rows = of_rows.where(numbers < bins.flatten()[blocks], -1)

    blocks = torch.repeat_interleave(lengths)  # now of each unit
    within = torch.arange(len(blocks), device="cpu") - _starts(lengths)[blocks]
    classes, kinds = blocks // 3, blocks % 3
    paired = kinds == _PAIRED
    fewest, smaller = counts[:, :_PAIRED].min(1)
    return Units(
        of_rows,
        weights=1 / rows[sources, sides],
        chosen=torch.where(paired, within % 2 == 0, kinds == smaller[classes]),
        strata=torch.where(paired, len(counts) + _starts(lengths)[blocks] + within // 2, classes),
        classes=classes,
        paired=paired,
        proportions=(fewest / counts[:, :_PAIRED].sum(1))[classes].where(~paired, 0.5),
    )


def _bin_sizes(counts: Tensor) -> tuple[Tensor, Tensor]:
    """The sources in each bin of a block, and its number of bins: both (classes, 3)."""
    fewest = counts[:, :_PAIRED].amin(1)
    sizes = []
    for available in (fewest, fewest, counts[:, _PAIRED]):
        sizes.append((available // 2).clamp(1, max(math.ceil(available.sum() / _BINS), 1)))
    bins = counts // torch.stack(sizes, 1)
    smaller = bins[:, :_PAIRED].amin(1, keepdim=True)
    most = smaller * max(_CANDIDATES, _BINS // max(int(smaller.sum()), 1))
    bins[:, :_PAIRED] = bins[:, :_PAIRED].minimum(most)
    return torch.stack(sizes, 1), bins


def _starts(lengths: Tensor) -> Tensor:
    return lengths.cumsum(0) - lengths
