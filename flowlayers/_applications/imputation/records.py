"""Dropping the duplicates of a record, which would pass for near neighbours and for more data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._stats.duplicates import find_groups, group_sums
from flowlayers._stats.equal_rows import first_copies


def without_duplicates(table: Tensor, levels: Sequence[int]) -> Tensor:
    """The rows of `table`, in order, less those that only repeat an earlier record.

    Discrete rows and point masses are equal by chance, and their number is evidence. They are only
    thinned, by the typical number of duplicates of the other records.

    >>> without_duplicates(torch.randn(30, 2).repeat(4, 1), [0, 0]).shape
    torch.Size([30, 2])
    >>> without_duplicates(torch.eye(2).repeat(40, 1), [0, 0]).shape
    torch.Size([80, 2])
    """
    records = _as_cloud(table)
    rows = torch.arange(len(table), device=table.device)
    first = first_copies(records)
    distinct = first[0] == rows
    if distinct.all() or distinct.sum() <= max(levels):  # The latter is a look-up table.
        return table
    counts = group_sums(first)[0]
    by_chance = group_sums(find_groups(records, None))[0] < counts
    typical = counts[distinct & ~by_chance].double().median().nan_to_num(1)
    allowed = (counts / typical).round().clamp_min(1).where(by_chance, 1)
    place = first[0].argsort(stable=True).argsort()
    return table[place - place[first[0]] < allowed]


def places_among(rows: Tensor, known: Tensor) -> Tensor:
    """For each of `rows`, the first `known` row with the same values and missing cells, or −1."""
    first = first_copies(_as_cloud(torch.cat([known, rows])))[0, len(known) :]
    return first.where(first < len(known), -1)


def _as_cloud(table: Tensor) -> Cloud:
    """With a label for each pattern of missing cells, and the columns' minima in them."""
    missing = table.isnan()
    patterns = first_copies(Cloud(missing[None].to(table.dtype)))
    least = table.nan_to_num(torch.inf).amin(0)
    return Cloud(table.where(~missing, least)[None], labels=patterns)
