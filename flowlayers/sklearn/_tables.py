"""Between arrays or DataFrames and tables of numbers, in which NaN marks a gap."""

import math
import sys
from collections import Counter
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
from sklearn.utils import check_array

_DTYPE_KINDS = {"b": "boolean", "f": "number", "i": "number", "u": "number"}
_NOT_REAL = (complex, np.complexfloating, np.timedelta64)
MOST_LEVELS = 100
Levels = list[Any] | None  # a column's categories, the commonest first; None for numbers


def is_frame(table: Any) -> bool:
    """Whether `table` is a pandas DataFrame. It cannot be one unless pandas is loaded."""
    return "pandas" in sys.modules and isinstance(table, sys.modules["pandas"].DataFrame)


def as_table(table: Any) -> Any:
    """A DataFrame as it is, and anything else as a 2-D array."""
    if is_frame(table):
        if table.empty:
            raise ValueError(f"X needs at least one row and one column; got shape {table.shape}.")
        for name, dtype in table.dtypes.items():
            if dtype.name.startswith("Sparse"):
                raise TypeError(f"Column {name!r} is sparse. Convert it with .sparse.to_dense().")
        return table
    if np.ma.isMaskedArray(table) and np.ma.is_masked(table):
        table = np.where(table.mask, np.nan, table.data)
    array = check_array(table, dtype=None, ensure_all_finite=False, input_name="X")
    if array.dtype.kind in "SU":
        raise ValueError(
            "X is an array of strings, in which a gap cannot be told from text. "
            "Pass a DataFrame, or an array with dtype=object."
        )
    return array


def columns_of(table: Any) -> Iterator[tuple[Any, Any]]:
    """Each column with its name, which for an array is its position."""
    return iter(table.items()) if is_frame(table) else enumerate(table.T)


def find_levels(name: Any, column: Any, declared: bool) -> Levels:
    """The categories of a column that has them, or is `declared` to."""
    values = _observed(name, column)
    if len(values) == 0:
        raise ValueError(
            f"Column {name!r} has no observed value, so there is nothing to fill it from. Drop it."
        )
    kinds = _kinds(values)
    if not declared and column.dtype.name != "category":
        if kinds == {"number"}:
            return None
        if not kinds <= {"number", "text", "boolean"}:
            raise TypeError(
                f"Column {name!r} holds {', '.join(sorted(kinds))} values, but each cell of the "
                "argument must be a string, a boolean or a real number. Convert it or drop it."
            )
        distinct = len(set(values))
        if len(kinds) > 1 or distinct > min(MOST_LEVELS, max(0.8 * len(values), 2)):
            raise ValueError(
                f"Column {name!r} looks like free text: {distinct} different values in "
                f"{len(values)} cells ({' and '.join(sorted(kinds))}). Drop it, convert it to "
                "numbers, or list it in categorical_features."
            )
    return [level for level, _ in Counter(values.tolist()).most_common(MOST_LEVELS)]


def read(table: Any, levels: list[Levels]) -> np.ndarray:
    """`table` in float64. A category becomes its place in `levels`, or NaN if it has none."""
    numbers = np.full(table.shape, np.nan)
    for j, (name, column) in enumerate(columns_of(table)):
        values, present, categories = _observed(name, column), ~_gaps(column), levels[j]
        if categories is not None:
            codes = {level: code for code, level in enumerate(categories)}
            numbers[present, j] = [codes.get(value, np.nan) for value in values.tolist()]
        elif others := _kinds(values) - {"number", "boolean"}:
            raise ValueError(
                f"Column {name!r} held numbers in fit, but now holds "
                f"{', '.join(sorted(others))} values. Convert it to numbers."
            )
        else:
            numbers[present, j] = values
    return numbers


def write(table: Any, numbers: np.ndarray, levels: list[Levels], bounds: np.ndarray) -> Any:
    """A copy of `table` whose gaps hold what `numbers` has there. No other cell is touched."""
    result = table.copy()
    for j, (_, column) in enumerate(columns_of(table)):
        gaps, categories = _gaps(column), levels[j]
        if not gaps.any():
            continue
        values = numbers[gaps, j]
        if categories is not None:
            values = [categories[int(code)] for code in values]
        elif column.dtype.kind in "iu":
            values = _whole(values, bounds[0, j], bounds[1, j], np.iinfo(column.dtype.numpy_dtype))
        elif column.dtype.kind == "f":
            values = values.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
        if is_frame(table):
            result.isetitem(j, _filled_series(column, gaps, values))
        else:
            result[gaps, j] = values
    return result


def as_array(table: Any) -> np.ndarray:
    """`table` as an array: of floats if that changes no cell, else of objects."""
    if is_frame(table):
        plain = all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in table.dtypes)
        table = table.to_numpy(dtype=None if plain else object, copy=True)
    if table.dtype == object and _kinds(table.ravel()) <= {"number", "boolean"}:
        floats = table.astype(np.float64)
        return floats if (floats == table).all() else table
    return table


def _gaps(column: Any) -> np.ndarray:
    if "pandas" in sys.modules:
        gaps = np.asarray(sys.modules["pandas"].isna(column))
        if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
            return np.isnan(column.to_numpy(np.float64, na_value=np.nan))  # NaN beside pd.NA
        return gaps
    return (column != column) | np.equal(column, np.array(None))


def _observed(name: Any, column: Any) -> np.ndarray:
    """The cells that are no gaps, none of them infinite."""
    values = np.asarray(column[~_gaps(column)])
    if values.dtype.kind in "fO" and ((values == np.inf) | (values == -np.inf)).any():
        raise ValueError(
            f"Column {name!r} holds an infinite value. Replace it with NaN to have it filled."
        )
    return values


def _kinds(values: np.ndarray) -> set[str]:
    def kind(cell: type) -> str:
        if issubclass(cell, bool | np.bool_):
            return "boolean"
        if issubclass(cell, Number) and not issubclass(cell, _NOT_REAL):
            return "number"
        return "text" if issubclass(cell, str) else cell.__name__

    return set(map(kind, set(map(type, values if values.dtype == object else values[:1]))))


def _whole(values: np.ndarray, low: float, high: float, limits: np.iinfo) -> list[int]:
    """The nearest integers within the bounds and the dtype's limits."""
    least, most = math.ceil(max(float(low), limits.min)), math.floor(min(float(high), limits.max))
    return [min(max(round(value), least), most) for value in values.tolist()]


def _filled_series(column: Any, gaps: np.ndarray, values: Any) -> Any:
    """`column` with `values` in its gaps, in its own dtype if that can hold them."""
    if column.dtype.name == "category":
        absent = [value for value in dict.fromkeys(values) if value not in column.cat.categories]
        column = column.cat.add_categories(absent) if absent else column
    elif _kinds(np.asarray(values[:1])) != {_DTYPE_KINDS.get(column.dtype.kind, "text")}:
        column = column.astype(object)  # An empty column has whatever dtype pandas guessed.
    cells = column.array.copy()
    cells[gaps] = values
    filled = type(column)(cells, index=column.index, dtype=column.dtype)
    return filled.infer_objects() if gaps.all() else filled
