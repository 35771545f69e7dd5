"""Telling the copies of a record from rows that are equal by chance."""

from collections.abc import Sequence

import torch
from torch import Tensor

_FEWEST = 8  # Fewer lone records do not show how often the others were copied.
_USUAL = 0.95  # of the lone records; a record that stands no more often than they do is only copied


def without_copies(table: Tensor, levels: Sequence[int]) -> Tensor:
    """The rows of `table`, in order, less those that only copy an earlier record.

    A copy would pass for a near neighbour, and for more data. But in discrete data rows are equal
    by chance, and their number is the evidence. Chance also gives records that differ in a single
    cell, so a lone record, which has no such neighbour, is kept once. So is any record that stands
    no more often than the lone ones. The others are thinned by the typical number of copies.

    >>> without_copies(torch.arange(60.0).view(30, 2).repeat(4, 1), [0, 0]).shape
    torch.Size([30, 2])
    >>> without_copies(torch.eye(2).repeat(40, 1), [0, 0]).shape
    torch.Size([80, 2])
    """
    cells = _marks(table)
    _, record, counts = cells.sum(1).unique(return_inverse=True, return_counts=True)
    if len(counts) == len(table) or len(counts) <= max(levels):  # The latter is a look-up table.
        return table
    order, starts = record.argsort(stable=True), counts.cumsum(0) - counts
    cells, rows = cells[order[starts]], table[order[starts]]
    _, kind, alike = (cells.sum(1, True) - cells).unique(return_inverse=True, return_counts=True)
    lone = (alike[kind] == 1).all(1) & ~rows.isnan().all(1)
    if lone.sum() < _FEWEST:
        return table
    # A record that only sits on bounds, such as all zeros, recurs without having neighbours.
    low, high = rows.nan_to_num(torch.inf).amin(0), rows.nan_to_num(-torch.inf).amax(0)
    measured = ((low < rows) & (rows < high)).any(1)
    usual = counts[lone].to(table.dtype).quantile(_USUAL)
    typical = counts[lone].to(table.dtype).clamp_max(usual).log().mean().exp()
    once = (lone & measured) | (counts <= usual)
    allowed = torch.where(once, 1, (counts / typical).round().clamp_min(1))
    turn = order.argsort() - starts[record]
    return table[turn < allowed[record]]


def _marks(table: Tensor) -> Tensor:
    """A random integer for each value of each column. Rows with equal sums of them are equal."""
    generator, columns = torch.Generator().manual_seed(0), []
    for column in table.nan_to_num(torch.inf).T:
        values, places = column.unique(return_inverse=True)
        marks = torch.randint(
            2**62 // table.shape[1], values.shape, generator=generator, device="cpu"
        )
        columns.append(marks.to(table.device)[places])
    return torch.stack(columns, 1)
