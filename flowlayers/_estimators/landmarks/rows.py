"""The rows of a landmark fit: in standard coordinates, weighted, and cut into folds and chunks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.devices import noise_like
from flowlayers._base.ranks import Ranks
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import subset
from flowlayers._base.whitening import WIDEST_COVARIANCE
from flowlayers._estimators.landmarks.model import Coordinates, lifted
from flowlayers._estimators.landmarks.stream import Block
from flowlayers._stats.duplicates import HELD_OUT, find_groups
from flowlayers._stats.folds import folds_of, hashed_folds
from flowlayers._stats.landmarks import CHUNK
from flowlayers._stats.outliers import fences, without_outliers
from flowlayers._stats.scales import column_scales

FOLDS = 5
# Standard errors come from sums over bins, which add up over ranks. A group lies in one bin, and a
# bin in one fold.
BINS = FOLDS * 1024
_PILOT = 4096  # rows of each sample that set the scales and place the landmarks
_GPU_CHUNK = 2**16  # rows at a time, where launches cost more than memory traffic


class Chunk(NamedTuple):
    """Some rows of one sample and one fold."""

    rows: Callable[[], Tensor]  # gives them lifted, (r + 2, n)
    weights: Tensor  # (n,)
    bins: Tensor  # (n,)
    side: int  # 0 for the particles, 1 for the target
    fold: int


class FoldedRows(NamedTuple):
    """This rank's rows. All but the `chunks` and the pilot is the same on every rank."""

    coordinates: Coordinates
    chunks: list[Chunk]
    sizes: list[float]  # each sample's effective number of rows, which its weights sum to
    pilot: Tensor  # (k, r), some of the rows z
    pilot_weights: Tensor  # (k,), which give both samples the same weight
    pilot_folds: Tensor  # (k,)


def folded_rows(
    sides: list[list[Block]], like: Tensor, keep: Callable, ranks: Ranks
) -> FoldedRows | None:
    """For the blocks of the particles and of the target; None if either has no row on any rank.

    `like` is an empty float32 tensor (0, d) on their device. `keep` stores a chunk's rows.
    """
    weights = [_counted_weights(blocks, like, ranks) for blocks in sides]
    sizes = [size for _, size in weights]
    if not all(sizes):
        return None
    parts = [block.points for block in (*sides[0], *sides[1])]
    coordinates = coordinates_of(parts, like, ranks)
    if like.shape[1] > WIDEST_COVARIANCE:
        pilots = [rows()[:: len(rows()) * len(parts) // _PILOT + 1] for rows in parts]
        z = torch.cat([coordinates.standardise(rows)[0].float() for rows in (like, *pilots)])
        coordinates = coordinates._replace(axes=_leading_axes(z, ranks))
    if ranks.size == 1 and len(sides[0]) == len(sides[1]) == 1:
        binned = _binned_together(sides[0][0], sides[1][0], coordinates)
    else:
        binned = _binned_apart(sides, coordinates)

    chunks = []
    empty = coordinates.standardise(like)[0]
    drawn = [(empty, like.new_empty(0), like.new_empty(0, dtype=torch.long))]
    blocks = [(side, part) for side in (0, 1) for part in weights[side][0]]
    for (side, part), (z, bins, distinct) in zip(blocks, binned, strict=True):
        folds = bins % FOLDS
        for fold in range(FOLDS):
            members = (folds == fold).nonzero()[:, 0]
            for rows in members.split(2 * CHUNK if z.is_cpu else _GPU_CHUNK):
                chunks.append(Chunk(keep(lifted(z[rows])), part[rows], bins[rows], side, fold))
        rows = distinct.nonzero()[:, 0]
        rows = rows[subset(Cloud(z[None, rows]), _PILOT // len(sides[side]) + 1)[1][0]]
        masses = part[rows] / part[rows].sum() * part.sum() / sizes[side]
        drawn.append((z[rows], masses, folds[rows]))
    return FoldedRows(coordinates, chunks, sizes, *map(torch.cat, zip(*drawn, strict=True)))


def _counted_weights(blocks: list[Block], like: Tensor, ranks: Ranks) -> tuple[list[Tensor], float]:
    """Weights with Σw = Σw², so that a unit of weight is as noisy as a row; and that sum."""
    weights = [linalg.precise(block.weights) for block in blocks]
    joined = torch.cat([linalg.precise(like.flatten()), *weights])
    total, squares = map(float, ranks.all_reduce(joined.sum(), joined.square().sum()))
    if not total:
        return [], 0.0
    return [linalg.cast_like(part * total / squares, like) for part in weights], total**2 / squares


def coordinates_of(blocks: list[Callable[[], Tensor]], like: Tensor, ranks: Ranks) -> Coordinates:
    """For the rows that `blocks` give. The ranks exchange a few numbers for each column."""
    pilot = linalg.precise(like)
    # The rows of `summary`: the number of rows, centre, scale, and the ordinary entries' range.
    summary = pilot.new_zeros(5, like.shape[1])
    if blocks:
        extremes: list[Tensor] = []
        rows = 0
        for block in blocks:
            cloud = without_outliers(Cloud(block()[None]))
            rows += cloud.points.shape[1]
            drawn = subset(cloud, 2 * _PILOT // len(blocks) + 1)[0]
            pilot = torch.cat([pilot, linalg.precise(drawn.points[0])])
            extremes += map(linalg.precise, cloud.points[0].aminmax(dim=0))
        centre, scale, varies = (t[0, 0] for t in column_scales(Cloud(pilot[None]), clean=True))
        median, _, limit = (t[0, 0] for t in fences(Cloud(pilot[None])))
        low, high = torch.stack([*extremes, median - limit, median + limit]).aminmax(dim=0)
        summary = torch.stack([torch.full_like(centre, rows), centre, scale * varies, low, high])

    summaries = ranks.all_gather(summary[None], ranks.shares(ranks.size), 0)
    counts, centres, scales, lows, highs = summaries[summaries[:, 0, 0] > 0].unbind(1)
    centre = (counts * centres).sum(0) / counts.sum(0)
    variance = (counts * (scales.square() + (centres - centre).square())).sum(0) / counts.sum(0)
    varies = variance.sqrt() > 4 * torch.finfo(centre.dtype).eps * centre.abs()
    factor = variance.rsqrt().where(varies, 0)
    limit = (highs.amax(0) - centre).maximum(centre - lows.amin(0)) * factor
    origin = centre.float()
    # The limit is doubled so that rounding makes no outlier of the farthest ordinary entry.
    parts = origin, factor, (centre - origin) * factor, (2 * limit).where(varies, 0)
    return Coordinates(*(linalg.cast_like(part, like) for part in parts))


def _leading_axes(z: Tensor, ranks: Ranks) -> Tensor:
    """Orthonormal columns that span most of the variance, by subspace iteration."""
    axes = noise_like(z.new_empty(z.shape[1], WIDEST_COVARIANCE), seed=0)
    for _ in range(2):
        axes = linalg.qr(ranks.all_reduce(z.mT @ (z @ axes))[0])[0]
    return ranks.broadcast(axes)


def _standardised(block: Block, coordinates: Coordinates) -> tuple[Tensor, Tensor, Tensor]:
    """A block's rows z, their groups, and whether each is no duplicate of an earlier row."""
    parts = block.points().split(_GPU_CHUNK)
    z = torch.cat([coordinates.standardise(part)[0].float() for part in parts])
    if block.groups is not None:
        return z, block.groups.long(), torch.ones_like(block.groups, dtype=torch.bool)
    groups = find_groups(Cloud(z[None]), HELD_OUT)[0]
    return z, groups, groups == torch.arange(len(z), device=z.device)


def _binned_together(
    particles: Block, target: Block, coordinates: Coordinates
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """With all rows at hand, each sample is spread evenly over the folds."""
    ours, our_groups, our_distinct = _standardised(particles, coordinates)
    theirs, their_groups, their_distinct = _standardised(target, coordinates)
    if particles.groups is None or target.groups is None:  # Their ids are unrelated.
        their_groups = their_groups - their_groups.min() + our_groups.max() + 1
    groups = torch.cat([our_groups, their_groups])
    sides = (torch.arange(len(groups), device=groups.device) >= len(ours)).long()
    bins = folds_of(torch.cat([ours, theirs]), BINS, groups=groups, strata=sides)
    yield ours, bins[: len(ours)], our_distinct
    yield theirs, bins[len(ours) :], their_distinct


def _binned_apart(
    sides: list[list[Block]], coordinates: Coordinates
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """By hashes, so that a group or a repeated row has the same bin in any block, on any rank."""
    for block in (*sides[0], *sides[1]):
        z, groups, distinct = _standardised(block, coordinates)
        if block.groups is not None:
            yield z, hashed_folds(z, BINS, groups=groups), distinct
            continue
        keys = hashed_folds(block.points(), 2**31)[groups]
        # Equal rows that are no group, as in discrete data, must not all fall into one fold.
        _, values, repeats = keys[distinct].unique(return_inverse=True, return_counts=True)
        common = distinct.masked_scatter(distinct, repeats[values] > 1)[groups]
        yield z, (keys + groups * common) % BINS, distinct
