"""Cells that do not belong in their column: text among numbers, respellings, and markers."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from flowlayers.sklearn._columns import Column

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)
# With a decimal comma, grouped thousands, or the sign of a currency or a percentage.
_FORMATTED = re.compile(r"[-+−('$€£\s]*(\d{1,3}([.,'’\s]\d{3})+|\d+)([.,]\d+)?[)%$€£\s]*")
_NO_VALUE = re.compile(r"\s*(#\S+[!?]|#{3,}|#?n/a|err:\d+)?\s*", re.IGNORECASE)
_CLASS = re.compile(r"[<>≤≥=\s]*\d")  # such as "3+" or "<5"
_COMMON = 0.05  # of the cells; a rarer text that starts as a number does is a slip

# What stands for a gap in many files, with either sign: 99, 999.9, and the ends of integer types.
_MARKERS = [10**digits - less for digits in range(2, 11) for less in (1, 0.1, 0.01)]
_MARKERS += [2**bits - less for bits in (15, 16, 31) for less in (0, 1)]
_MARKER_REACH = 3.0  # times as far from the middle as the other values go
_MOST_WILD = 5  # different values; more are a part of the column
_TAIL = 10  # values, from which the tail's weight is read
_SURPRISE = 10.0  # A tail of that weight leaps so far in about one column of e^10.
_LIGHTEST_TAIL = 0.2  # Without it, a column with a sharp edge would allow nothing beyond.
_ROUNDED = 1e-3  # of a total, by which it may differ from the sum of rounded cells
_LARGEST_LOG = 700.0  # of a float64


def is_number(cell: Any) -> bool:
    """Whether a cell is no text, or is a text that any reader takes for a number."""
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def is_no_value(cell: Any) -> bool:
    """Whether a cell is blank text, "n/a" or a spreadsheet's error."""
    return isinstance(cell, str) and bool(_NO_VALUE.fullmatch(cell))


def stray_text(column: Column) -> list[str]:
    """The different texts in a column that is mostly numbers, or numbers written as text."""
    if "text" not in column.kinds or not column.kinds <= {"text", "number", "boolean"}:
        return []
    counts = Counter(column.cells.tolist())
    numbers = [cell for cell in counts if is_number(cell) or _FORMATTED.fullmatch(cell)]
    by_cells = sum(counts[cell] for cell in numbers) > len(column.cells) / 2
    if not (by_cells or len(numbers) > 2 * len(counts) / 3):
        return []
    texts = [cell for cell in counts if not is_number(cell)]
    classes = {c for c in texts if _CLASS.match(c) and counts[c] >= _COMMON * len(column.cells)}
    return [cell for cell in texts if cell not in classes or _FORMATTED.fullmatch(cell)]


def text_advice(cell: str) -> str:
    """What to do about a text where a number should be."""
    if is_number(cell):
        return "Convert the column to numbers."
    if _FORMATTED.fullmatch(cell):
        return (
            "Write it as a plain number, or give the file's reader its decimal mark and grouping."
        )
    return "Correct such cells or make them gaps (na_values in pandas), and skip any extra header."


def respellings(cells: Iterable[Any], levels: list[Any]) -> dict[Any, Any]:
    """The `cells` that differ from a commoner level only in case, spaces or type, with it."""
    usual = {_folded(level): level for level in reversed(levels)}
    return {cell: level for cell in cells if (level := usual.get(_folded(cell), cell)) != cell}


def _folded(cell: Any) -> str:
    return " ".join(str(cell).removesuffix(".0").casefold().split())


def fences(values: np.ndarray) -> tuple[float, float, float, float]:
    """The least and greatest plausible value of a column; then the same for a usual marker.

    Each value counts once, since a marker may fill most of the cells. A Pareto tail of index 1/ξ
    leaps by a factor of e^(cξ) with probability e^−c, and ξ is Hill's estimate.
    """
    distinct = np.unique(values[~np.isnan(values)])
    distinct = distinct[~_is_marker(distinct)]
    if len(distinct) < 2:
        return -math.inf, math.inf, -math.inf, math.inf
    middle = float(distinct[len(distinct) // 2])
    distances = np.sort(abs(distinct - middle))[::-1].tolist()
    for wild in range(min(_MOST_WILD, len(distinct) // 4), -1, -1):
        size = min(_TAIL, (len(distinct) - wild - 1) // 2)
        logs, reach = np.log(distances[wild : wild + size + 1]), math.inf
        if size:
            weight = max((logs[:-1] - logs[-1]).mean(), _LIGHTEST_TAIL + 1 / size)
            reach = math.exp(min(logs[0] + _SURPRISE * weight, _LARGEST_LOG))
        if wild and distances[wild - 1] > reach:
            break
    near, floor = _MARKER_REACH * distances[wild], 0 if distinct[0] >= 0 else -math.inf
    return middle - reach, middle + reach, max(middle - near, floor), middle + near


def is_wild(numbers: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Which of `numbers`, (rows, columns), lie beyond their columns' `fences`, (4, columns)."""
    low, high, marker_low, marker_high = limits
    marker = (numbers < marker_low) | (numbers > marker_high)
    marker[marker] = _is_marker(numbers[marker])
    return marker | (numbers < low) | (numbers > high)


def is_total(numbers: np.ndarray) -> np.ndarray:
    """Which cells of the last row of `numbers` are the sum of the many others in their column."""
    above, last = np.nan_to_num(numbers[:-1]), numbers[-1]
    many = abs(last) / _MARKER_REACH > abs(above).max(0, initial=0)
    return many & np.isclose(above.sum(0), last, rtol=_ROUNDED, atol=0)


def _is_marker(numbers: np.ndarray) -> np.ndarray:
    return np.isin(abs(numbers), np.append(_MARKERS, np.array(_MARKERS, np.float32)))
