"""What the imputer learns of a table's columns, and the table as numbers and NaN."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from flowlayers._base.notices import warn
from flowlayers.sklearn._columns import TIMES, Column, rounded, types_of
from flowlayers.sklearn._tables import Table
from flowlayers.sklearn._text import is_no_value, is_number, respellings, stray_text, text_advice

_MOST_LEVELS = 100  # Each is a feature. Rarer ones stay in place, and are never filled in.
_FREE_TEXT = 0.8  # Text with more distinct values a cell than this holds no categories.
_FEWEST_WHOLE = 8  # Fewer floats than this may all be whole by chance.
_PLAIN = {"number", "text", "boolean"}
_ALLOWED = {"number": {"number", "boolean"}, "any": {"number", "boolean", *TIMES}}


class Variable(NamedTuple):
    """A column that is filled, and that helps to fill the others."""

    position: int
    levels: list[Any] | None = None  # its categories, the commonest first; None for numbers
    order: list[Any] | None = None  # its categories from the least up, if they have an order
    kind: str = "number"  # or a kind of time, which is filled as a count; or "any"
    integer: bool = False  # It had an integer dtype, so every filled value is whole.
    whole: bool = False  # It had only whole values, so draws are whole too.
    declared: bool = True  # The user said that it holds categories, so every spelling is meant.


def variables_of(
    table: Table, categorical: list[int], passed: list[int], *, pass_unfit: bool
) -> list[Variable]:
    """The columns that are not `passed`. One error names all that cannot be filled."""
    variables = []
    faults = {}
    for j, column in enumerate(table.columns):
        if j in passed:
            continue
        fault = _fault(column, j in categorical)
        if fault is None:
            variables.append(_variable(j, column, j in categorical))
        elif not pass_unfit:
            faults[j] = fault
        elif strays := stray_text(column):
            warn(
                f"text in {column.name!r}",
                f"Column {column.name!r} holds {column.find(strays[0])} among its numbers, so it "
                f"is handed back unfilled. {text_advice(strays[0])} If it is meant, list the "
                "column in passthrough.",
            )
    if faults:
        unfit = [table.names[j] for j in sorted([*passed, *faults])]
        lines = [f"Column {table.names[j]!r} {fault}" for j, fault in faults.items()]
        lines += [f"To hand such columns back untouched, pass passthrough={unfit}, or True."]
        raise type(next(iter(faults.values())))("\n".join(lines))
    if not variables:
        raise ValueError("X has no column to fill: all are passed through. Check passthrough.")
    return variables


def read(table: Table, variables: list[Variable]) -> np.ndarray:
    """The variables in float64. A category becomes its place in `levels`, or NaN if it has none."""
    numbers = np.full((len(table.native), len(variables)), np.nan)
    for j, variable in enumerate(variables):
        column = table.columns[variable.position]
        _require_finite(column)
        allowed = _ALLOWED.get(variable.kind, {variable.kind})
        if variable.levels is not None:
            numbers[~column.missing, j] = _codes(column, variable.levels, variable.declared)
        elif others := column.types - allowed:
            texts = [cell for cell in column.cells.tolist() if not is_number(cell)]
            advice = f"Convert it to {variable.kind}s."
            raise ValueError(
                f"Column {column.name!r} held {variable.kind}s in fit, but now holds "
                f"{', '.join(sorted(others))} values, such as {_example(column, allowed)}. "
                f"{text_advice(texts[0]) if texts and variable.kind == 'number' else advice}"
            )
        else:
            numbers[~column.missing, j] = column.numbers()
    return numbers


def write(
    table: Table,
    variables: list[Variable],
    numbers: np.ndarray,
    bounds: np.ndarray,
    *,
    drawn: bool,
    skipped: np.ndarray,
) -> Any:
    """A copy of `table` whose missing cells hold what `numbers` has there.

    No other cell is touched, and no row that `skipped`, (rows,), marks.
    """
    sources = {}
    for variable, values, limits in zip(variables, numbers.T, bounds.T, strict=True):
        column = table.columns[variable.position]
        places = column.missing & ~skipped
        if not places.any():
            continue
        values = values[places]
        if variable.levels is not None:
            cells = [variable.levels[int(code)] for code in values]
            sources[variable.position] = column.with_cells(places, cells, variable.order)
            continue
        if variable.integer or column.is_integer or (drawn and variable.whole):
            values = rounded(values, *limits)
        kind = min(column.types & TIMES, default=variable.kind)
        sources[variable.position] = column.with_numbers(places, values, kind)
    return table.replaced(sources)


def _fault(column: Column, declared: bool) -> Exception | None:
    """Why a column cannot be filled, in words that follow its name."""
    types, cells = column.types, column.cells
    if types == {"sparse"}:
        return TypeError("is sparse. Convert it with .sparse.to_dense().")
    if not types:
        return ValueError("has no observed value, so there is nothing to fill it from.")
    if declared or column.is_category or types in ({"number"}, {"date"}):
        return None
    if not types <= _PLAIN:
        return TypeError(
            f"holds {', '.join(sorted(types))} values, such as {_example(column, _PLAIN)}, but "
            "each cell of the argument must be a string, a boolean or a real number. Convert it or "
            "drop it."
        )
    if strays := stray_text(column):
        return ValueError(
            f"holds {column.find(strays[0])}, which is free text among its numbers. "
            f"{text_advice(strays[0])} If it is a category, list the column in "
            "categorical_features."
        )
    distinct = len(_levels(column, declared=False))
    if len(types) == 1 and distinct <= min(_MOST_LEVELS, max(_FREE_TEXT * len(cells), 2)):
        return None
    return ValueError(
        f"looks like free text: {distinct} different values in {len(cells)} cells "
        f"({' and '.join(sorted(types))}), such as {_example(column, {'number'})}. Drop it, "
        "convert it to numbers, or list it in categorical_features."
    )


def _example(column: Column, allowed: set[str]) -> str:
    """The quote of a cell that is of no `allowed` kind; if it can be, of one that is no number."""
    cells, rows = column.cells, np.flatnonzero(~column.missing).tolist()
    odd = [i for i in range(len(cells)) if not types_of(cells[i : i + 1]) <= allowed]
    odd.sort(key=lambda i: is_number(cells[i]))
    return column.quote(rows[odd[0]] if odd else 0)


def _variable(position: int, column: Column, declared: bool) -> Variable:
    _require_finite(column)
    declared = declared or column.is_category
    if declared or not column.types <= {"number", *TIMES}:
        levels = _levels(column, declared)[:_MOST_LEVELS]
        return Variable(position, levels, column.order(), declared=declared)
    values = column.numbers().astype(np.float64)
    whole = len(values) >= _FEWEST_WHOLE and bool((values == values.round()).all())
    # An array has one dtype for all its columns, which says nothing of any of them.
    integer = column.is_integer and column.dtype is not None
    return Variable(position, kind=min(column.types), integer=integer, whole=whole)


def _levels(column: Column, declared: bool) -> list[Any]:
    """A column's categories, the commonest first, each in its commonest spelling."""
    counts = Counter(column.cells.tolist())
    if not declared:
        spellings = [cell for cell, _ in counts.most_common()]
        for cell, level in respellings(spellings, spellings).items():
            counts[level] += counts.pop(cell)
    return [level for level, _ in counts.most_common()]


def _codes(column: Column, levels: list[Any], declared: bool) -> list[float]:
    """The place among `levels` of each cell that is not missing, or NaN for a new category."""
    cells = column.cells.tolist()
    codes: dict[Any, float] = {level: code for code, level in enumerate(levels)}
    if not declared:
        distinct = list(dict.fromkeys(cells))
        if blanks := list(filter(is_no_value, distinct)):
            raise ValueError(
                f"Column {column.name!r} holds {column.find(blanks[0])}, which is neither a "
                f"missing value nor a category. {text_advice(blanks[0])} If it is meant, list the "
                "column in categorical_features."
            )
        codes |= {cell: codes[level] for cell, level in respellings(distinct, levels).items()}
    return [codes.get(cell, np.nan) for cell in cells]


def _require_finite(column: Column) -> None:
    cells = column.cells
    numeric = "number" in column.types and cells.dtype.kind in "fO"
    if numeric and (infinite := (cells == np.inf) | (cells == -np.inf)).any():
        raise ValueError(
            f"Column {column.name!r} holds an infinite value, {column.find(cells[infinite][0])}. "
            "Make it NaN to have it filled."
        )
