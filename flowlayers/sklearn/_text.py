"""Text that does not belong in its column: slips among numbers, and other spellings."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

from flowlayers.sklearn._columns import Column

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)
# With a decimal comma, grouped thousands, or the sign of a currency or a percentage.
_FORMATTED = re.compile(r"[-+−('$€£\s]*(\d{1,3}([.,'’\s]\d{3})+|\d+)([.,]\d+)?[)%$€£\s]*")
_NO_VALUE = re.compile(r"\s*(#\S+[!?]|#{3,}|#?n/a|err:\d+)?\s*", re.IGNORECASE)
_CLASS = re.compile(r"[<>≤≥=\s]*\d")  # such as "3+" or "<5"
_COMMON = 0.05  # of the cells; a rarer text that starts as a number does is a slip


def is_number(cell: Any) -> bool:
    """Whether a cell is no text, or is a text that any reader takes for a number."""
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def is_no_value(cell: Any) -> bool:
    """Whether a cell is blank text, "n/a" or a spreadsheet's error."""
    return isinstance(cell, str) and bool(_NO_VALUE.fullmatch(cell))


def stray_text(column: Column) -> list[str]:
    """The different texts in a column that is mostly numbers, or numbers written as text."""
    if "text" not in column.types or not column.types <= {"text", "number", "boolean"}:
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
    return "Correct such cells or mark them missing (na_values in pandas), and skip extra headers."


def respellings(cells: Iterable[Any], levels: list[Any]) -> dict[Any, Any]:
    """The `cells` that differ from a commoner level only in case, spaces or form, with it."""
    usual = {_folded(level): level for level in reversed(levels)}
    return {cell: level for cell in cells if (level := usual.get(_folded(cell), cell)) != cell}


def _folded(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).removesuffix(".0")
    return " ".join(text.casefold().split())
