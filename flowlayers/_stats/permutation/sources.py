"""The independent sources of the rows: given groups, runs of a series, or distinct rows."""

import torch
from torch import Tensor

from flowlayers._base.classes import class_means
from flowlayers._base.samples import Cloud, Samples
from flowlayers._base.subsets import scrambled
from flowlayers._ops.neighbours import nearest_others
from flowlayers._stats.duplicates import HELD_OUT, find_groups, group_sums
from flowlayers._stats.permutation.series import memory_of

LEFT_OUT = torch.iinfo(torch.long).min  # the source of a row that the p-value does not use
_MODE = 4  # So many near-equal rows of both sides are a mode of the distribution.
_MOST_REPEATS = 0.4  # of the rows. If more are near-duplicates, too many others may be missed,
_PLAIN = 0.2  # unless they are at most this far apart, in distances between unrelated neighbours.
_PROBES = 2048  # rows among which that is measured
_THOROUGH = HELD_OUT._replace(neighbours=64)  # for a sample that small, which a few groups can fill


def sources_of(samples: list[Samples]) -> list[Tensor]:
    """An id for each row of one or two standardised samples, on the CPU. One on both is a pair."""
    given = [sample.groups.cpu() for sample in samples if sample.groups is not None]
    if len(given) == len(samples):
        return given
    found = _found_sources([sample for sample in samples if sample.groups is None])
    if not given:
        return found
    ids = found[0].where(found[0] == LEFT_OUT, found[0] + given[0].max() + 1)
    return [ids if sample.groups is None else given[0] for sample in samples]


def class_centred(sample: Samples) -> Tensor:
    """Its rows less the mean of their class, if it has labels."""
    if sample.labels is None:
        return sample.points
    points, labels = sample.points[None], sample.labels[None]
    return (points - class_means(points, torch.ones_like(points[..., 0]), labels, labels))[0]


def _found_sources(samples: list[Samples]) -> list[Tensor]:
    """Of each set of duplicates one row stays, whatever its side. That is exact for any rows.

    A series is cut into runs, between which as many rows as it remembers are left out.
    """
    sizes = [len(sample.points) for sample in samples]
    rows = torch.arange(sum(sizes), device="cpu")
    sides = rows >= sizes[0]
    sources = rows
    memory = max(memory_of(class_centred(sample)) for sample in samples)
    if memory:
        run = memory // 2 + 1
        steps = (rows - sides * sizes[0]) % (run + memory)
        sources = (rows - steps).where(steps < run, LEFT_OUT)

    # A hash orders the rows, since a group's first row would favour the first side.
    kept = rows[sources != LEFT_OUT]
    kept = kept[scrambled(kept)]
    points = torch.cat([sample.points for sample in samples])[kept]
    labels = [sample.labels for sample in samples if sample.labels is not None]
    cloud = Cloud(points[None], labels=torch.cat(labels)[None, kept] if labels else None)
    search = _THOROUGH if len(kept) <= _PROBES else HELD_OUT
    groups = find_groups(cloud, search).cpu()
    counts, theirs = (group_sums(groups, part)[0] for part in (None, sides[None, kept]))
    leaders = kept[groups[0]]
    spans = (theirs > 0) & (theirs < counts)
    repeated = (sources[leaders] != sources[kept]) & ~(spans & (counts >= _MODE))

    sources = sources.clone()
    paired = spans & (counts == 2)
    if not memory and paired.sum() > min(sizes):  # Most rows of a side were measured twice.
        sources[kept[paired]] = leaders[paired]
        repeated &= ~paired
    if not memory and (repeated & ~spans).sum() > _MOST_REPEATS * len(kept):
        _refuse_loose_duplicates(points, groups[0], repeated)
    sources[kept[repeated]] = LEFT_OUT
    return list(sources.split(sizes))


def _refuse_loose_duplicates(points: Tensor, groups: Tensor, repeated: Tensor) -> None:
    members = repeated.nonzero()[:_PROBES, 0]
    within = (points[members] - points[groups[members]]).norm(dim=1).median()
    between = nearest_others(points[~repeated][None, :_PROBES], 1).distances.median()
    if within > _PLAIN * between:
        raise ValueError(
            f"{float(repeated.float().mean()):.0%} of the rows are near-duplicates of another on "
            "their side, as edits of one text are, and not all such rows can be found. Say which "
            "rows have one source, with fl.Samples(rows, groups=ids). If they are independent, "
            "give each row an id of its own."
        )
