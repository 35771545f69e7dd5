"""What the imputer learns of a table's columns, and the table as numbers with NaN in its gaps."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from flowlayers._base.notices import warn
from flowlayers.sklearn._columns import TIMES, Column, kinds_of, rounded, shown
from flowlayers.sklearn._strays import (
    is_no_value,
    is_number,
    is_total,
    is_wild,
    respellings,
    stray_text,
    text_advice,
)
from flowlayers.sklearn._tables import Table

_MOST_LEVELS = 100  # Each is a feature. Rarer ones stay in place, and are never filled in.
_FREE_TEXT = 0.8  # Text with more distinct values a cell than this holds no categories.
_FEWEST_WHOLE = 8  # Fewer floats than this may all be whole by chance.
_PLAIN = {"number", "text", "boolean"}


class Field(NamedTuple):
    """A column that is filled, and that helps to fill the others."""

    position: int
    levels: list[Any] | None = None  # its categories, the commonest first; None for numbers
    order: list[Any] | None = None  # its categories from the least up, if they have an order
    kind: str = "number"  # or a kind of time, which is filled as a count
    integer: bool = False  # It had an integer dtype, so every filled value is whole.
    whole: bool = False  # It had only whole values, so draws are whole too.


def fields_of(
    table: Table, categorical: list[int], passed: list[int], *, pass_unfit: bool
) -> list[Field]:
    """The columns that are not `passed`. One error names all that cannot be filled."""
    fields, faults, timestamps = [], {}, {}
    for j, column in enumerate(table.columns):
        if j in passed:
            continue
        fault = _fault(column, j in categorical)
        if fault is None:
            fields.append(_field(j, column, j in categorical))
        elif not pass_unfit:
            faults[j] = fault
            if len(column.kinds) == 1 and column.kinds <= TIMES:
                timestamps[j] = column
        elif strays := stray_text(column):
            _warn_of_text(column, strays[0], "The column is handed back unfilled", "passthrough")
    if faults:
        unfit = [table.names[j] for j in sorted([*passed, *faults])]
        lines = [f"Column {table.names[j]!r} {fault}" for j, fault in faults.items()]
        lines += [f"To hand such columns back untouched, pass passthrough={unfit}, or True."]
        if table.frame is None or table.in_pandas or len(timestamps) < len(faults):
            raise type(next(iter(faults.values())))("\n".join(lines))
        # Programs rely on it that the timestamps of polars and Arrow are taken.
        names = [column.name for column in timestamps.values()]
        warn("times", f"The times in {names} are filled as numbers. {lines[-1]}")
        fields += [_field(j, column, False) for j, column in timestamps.items()]
    if not fields:
        raise ValueError("X has no column to fill: all are passed through. Check passthrough.")
    return sorted(fields, key=lambda field: field.position)


def read(table: Table, fields: list[Field]) -> np.ndarray:
    """The fields in float64. A category becomes its place in `levels`, or NaN if it has none."""
    numbers = np.full((len(table.native), len(fields)), np.nan)
    for j, field in enumerate(fields):
        column = table.columns[field.position]
        _require_finite(column)
        # Format version 1 did not record which of polars' columns held times.
        times = TIMES if field.kind == "number" and not table.in_pandas else set()
        allowed = {field.kind} if field.kind in TIMES else {"number", "boolean", *times}
        if field.levels is not None:
            codes = {level: code for code, level in enumerate(field.levels)}
            numbers[~column.gaps, j] = [codes.get(cell, np.nan) for cell in column.cells.tolist()]
            unseen = column.cells[np.isnan(numbers[~column.gaps, j])].tolist()
            _warn_of_unseen(column, list(dict.fromkeys(unseen)), field.levels)
        elif others := column.kinds - allowed:
            texts = [cell for cell in column.cells.tolist() if not is_number(cell)]
            advice = f"Convert it to {field.kind}s."
            raise ValueError(
                f"Column {column.name!r} held {field.kind}s in fit, but now holds "
                f"{', '.join(sorted(others))} values, such as {_example(column, allowed)}. "
                f"{text_advice(texts[0]) if texts and field.kind == 'number' else advice}"
            )
        else:
            numbers[~column.gaps, j] = column.numbers()
    return numbers


def screened(
    table: Table, fields: list[Field], numbers: np.ndarray, limits: np.ndarray, *, fitting: bool
) -> np.ndarray:
    """Warn of a cell beyond its column's `limits`, or a total, if it has a part in filling any gap.

    A row of nothing but one such value is a marked empty row, and comes back as NaN.
    """
    wild, gaps = is_wild(numbers, limits), np.isnan(numbers)
    if fitting:
        wild[-1] |= is_total(numbers)
    level = np.fmin.reduce(numbers, 1) == np.fmax.reduce(numbers, 1)
    empty = level & (wild | gaps).all(1) & (wild.sum(1) > 1)
    wild &= (~empty & (fitting | gaps.any(1)))[:, None]
    if wild.any():
        row, j = np.argwhere(wild)[0].tolist()
        column, count = table.columns[fields[j].position], int(wild.sum())
        warn(
            "wild cell",
            f"Column {column.name!r} holds {column.quote(row)}, far from its other values"
            f"{f' (the table has {count} such cells)' if count > 1 else ''}. It counts as a value, "
            "and can spoil the filled ones. Make a marker or a slip NaN, and drop a row of totals.",
        )
    return np.where(empty[:, None], np.nan, numbers)


def write(
    table: Table, fields: list[Field], numbers: np.ndarray, bounds: np.ndarray, drawn: bool
) -> Any:
    """A copy of `table` whose gaps hold what `numbers` has there. No other cell is touched."""
    sources = {}
    for field, values, limits in zip(fields, numbers.T, bounds.T, strict=True):
        column = table.columns[field.position]
        if not column.gaps.any():
            continue
        values = values[column.gaps]
        if field.levels is not None:
            cells = [field.levels[int(code)] for code in values]
            sources[field.position] = column.with_cells(cells, field.order)
            continue
        if field.integer or column.is_integer or (drawn and field.whole):
            values = rounded(values, *limits)
        kind = min(column.kinds & TIMES, default=field.kind)
        sources[field.position] = column.with_numbers(values, kind)
    return table.replaced(sources)


def _fault(column: Column, declared: bool) -> Exception | None:
    """Why a column cannot be filled, in words that follow its name."""
    kinds, cells = column.kinds, column.cells
    if kinds == {"sparse"}:
        return TypeError("is sparse. Convert it with .sparse.to_dense().")
    if not kinds:
        return ValueError("has no observed value, so there is nothing to fill it from.")
    if declared or column.is_category or kinds in ({"number"}, {"date"}):
        return None
    if not kinds <= _PLAIN:
        return TypeError(
            f"holds {', '.join(sorted(kinds))} values, such as {_example(column, _PLAIN)}, but "
            "each cell of the argument must be a string, a boolean or a real number. Convert it or "
            "drop it."
        )
    distinct = len(set(cells))
    if len(kinds) == 1 and distinct <= min(_MOST_LEVELS, max(_FREE_TEXT * len(cells), 2)):
        return None
    if strays := stray_text(column):
        return ValueError(
            f"holds {column.find(strays[0])}, which is free text among its numbers. "
            f"{text_advice(strays[0])}"
        )
    return ValueError(
        f"looks like free text: {distinct} different values in {len(cells)} cells "
        f"({' and '.join(sorted(kinds))}), such as {_example(column, {'number'})}. Drop it, "
        "convert it to numbers, or list it in categorical_features."
    )


def _example(column: Column, allowed: set[str]) -> str:
    """The quote of a cell that is of no `allowed` kind; if it can be, of one that is no number."""
    cells, rows = column.cells, np.flatnonzero(~column.gaps).tolist()
    odd = [i for i in range(len(cells)) if not kinds_of(cells[i : i + 1]) <= allowed]
    odd.sort(key=lambda i: is_number(cells[i]))
    return column.quote(rows[odd[0]] if odd else 0)


def _field(position: int, column: Column, declared: bool) -> Field:
    _require_finite(column)
    if declared or column.is_category or not column.kinds <= {"number", *TIMES}:
        levels = [level for level, _ in Counter(column.cells.tolist()).most_common()]
        if not (declared or column.is_category):
            levels = _without_strays(column, levels)
        return Field(position, levels[:_MOST_LEVELS], column.order())
    values = column.numbers().astype(np.float64)
    whole = len(values) >= _FEWEST_WHOLE and bool((values == values.round()).all())
    # An array has one dtype for all its columns, which says nothing of any of them.
    integer = column.is_integer and column.dtype is not None
    return Field(position, kind=min(column.kinds), integer=integer, whole=whole)


def _without_strays(column: Column, levels: list[Any]) -> list[Any]:
    """The `levels` of a column that only its text makes categorical, less any that is a mishap."""
    if spelled := respellings(levels, levels):
        _warn_of_spelling(column, spelled, "They count as two categories")
    if not (strays := stray_text(column) or list(filter(is_no_value, levels))):
        return levels
    _warn_of_text(column, strays[0], "The column is filled as text", "categorical_features")
    kept = [level for level in levels if level not in strays]
    return kept or levels


def _warn_of_unseen(column: Column, unseen: list[Any], levels: list[Any]) -> None:
    if spelled := respellings(unseen, levels):
        _warn_of_spelling(column, spelled, "It counts as an unknown category")
    if strays := list(filter(is_no_value, unseen)):
        _warn_of_text(column, strays[0], "The cell stays as it is", "categorical_features")


def _warn_of_spelling(column: Column, spelled: dict[Any, Any], outcome: str) -> None:
    cell, level = next(iter(spelled.items()))
    warn(
        f"spelling in {column.name!r}",
        f"Column {column.name!r} holds {column.find(cell)}, beside the category {shown(level)}. "
        f"{outcome}. Write them alike, or fit both with the column in categorical_features.",
    )


def _warn_of_text(column: Column, cell: str, outcome: str, option: str) -> None:
    warn(
        f"text in {column.name!r}",
        f"Column {column.name!r} holds {column.find(cell)}, which is neither a gap nor a plain "
        f"value. {outcome}. {text_advice(cell)} If it is meant, list the column in {option}.",
    )


def _require_finite(column: Column) -> None:
    cells = column.cells
    numeric = "number" in column.kinds and cells.dtype.kind in "fO"
    if numeric and (infinite := (cells == np.inf) | (cells == -np.inf)).any():
        raise ValueError(
            f"Column {column.name!r} holds an infinite value, {column.find(cells[infinite][0])}. "
            "Make it NaN to have it filled."
        )
