"""One column of an array or of a narwhals frame: what it holds, and filling its missing cells."""

import reprlib
import sys
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

# The first type that a cell is of gives its kind.
_TYPES: dict[Any, str] = {
    (bool, np.bool_): "boolean",
    (complex, np.complexfloating): "complex",
    (timedelta, np.timedelta64): "timedelta",
    (datetime, np.datetime64): "datetime",
    date: "date",
    Number: "number",
    str: "text",
}
_TICKS = {"date": "datetime64[D]", "datetime": "datetime64[us]", "timedelta": "timedelta64[us]"}
TIMES = frozenset(_TICKS)


class Column:
    """A column, read once.

    Attributes:
        source: a narwhals series, or a 1-D array.
        missing: (rows,), where it holds NaN, None or its library's null.
        cells: the other cells, exactly.
        types: what they are: "number", "boolean", "text", "date", and so on.
    """

    def __init__(self, name: Any, source: Any) -> None:
        self.name, self.source = name, source
        self.dtype = source.dtype if isinstance(source, nw.Series) else None
        if self.dtype is None:
            self.missing = is_missing(source)
            self.cells = source[~self.missing]
        else:
            self.missing, self.cells = _read(source)
        self.types = types_of(self.cells)
        if self.dtype == nw.Date and self.types:
            self.types = {"date"}
        elif self.dtype is not None and str(self._native_dtype()).startswith("Sparse"):
            self.types = {"sparse"}

    @property
    def is_category(self) -> bool:
        """Whether its dtype says that it holds categories."""
        return self.dtype in (nw.Categorical, nw.Enum)

    @property
    def is_integer(self) -> bool:
        """Whether its dtype holds only whole numbers."""
        return self.source.dtype.kind in "iu" if self.dtype is None else self.dtype.is_integer()

    def order(self) -> list[Any] | None:
        """Its categories from the least up, if they have an order."""
        return list(self.dtype.categories) if isinstance(self.dtype, nw.Enum) else None

    def quote(self, row: int) -> str:
        """The cell in `row`, for a message: "'n/a' in row 3"."""
        cell = np.nan if self.missing[row] else self.cells[np.count_nonzero(~self.missing[:row])]
        native = None if self.dtype is None else self.source.to_native()
        return f"{shown(cell)} in {row_name(row, native)}"

    def find(self, value: Any) -> str:
        """The quote of the first cell that equals `value`."""
        return self.quote(int(np.flatnonzero(~self.missing)[self.cells.tolist().index(value)]))

    def numbers(self) -> np.ndarray:
        """Its cells as numbers. Dates count days, and other times microseconds."""
        if len(self.types) == 1 and self.types <= TIMES:
            return self.cells.astype(_TICKS[min(self.types)]).astype(np.int64)
        return self.cells.astype(np.float64) if self.dtype == nw.Decimal else self.cells

    def with_numbers(self, places: np.ndarray, values: np.ndarray, kind: str) -> Any:
        """The source with `values` at `places`, as its dtype holds them; times have a `kind`."""
        cells: Any = values
        if kind in TIMES:
            cells = _times(values, kind, self.dtype)
        elif self.is_integer:
            limits = np.iinfo(str(self.source.dtype).lower().replace("128", "64"))
            cells = [min(max(round(value), limits.min), limits.max) for value in values.tolist()]
        elif self.dtype == nw.Boolean and self.types:
            cells = values > 0.5
        elif isinstance(self.dtype, nw.Decimal):
            cells = [Decimal(f"{value:.{self.dtype.scale}f}") for value in values.tolist()]
        elif self.cells.dtype.kind == "f":
            cells = values.astype(self.cells.dtype)
        return self.with_cells(places, cells if isinstance(cells, list) else cells.tolist())

    def with_cells(
        self, places: np.ndarray, cells: list[Any], order: list[Any] | None = None
    ) -> Any:
        """The source with `cells` where `places` is true. New categories go into `order`."""
        if self.dtype is None:
            result = self.source.copy()
            result[places] = cells
            return result
        series = self.source
        if self.is_category:
            series = _with_categories(series, cells, order)
        elif self.missing.all() and not _holds(self.dtype, types_of(_objects(cells[:1]))):
            # An empty column has whatever dtype its library guessed.
            whole = np.full(len(places), None)
            whole[places] = _objects(cells)
            return nw.new_series(series.name, whole.tolist(), backend=series.implementation)
        elif self.dtype.is_numeric() and types_of(_objects(cells[:1])) != {"number"}:
            series = _as_objects(series, self.name)
        rows = np.flatnonzero(places).tolist()
        if series.implementation.is_pandas_like():
            return series.scatter(rows, cells)
        # Older releases of Arrow cannot build a dictionary of a given type from values.
        dtype = None if self.is_category else series.dtype
        new = nw.new_series(series.name, cells, dtype, backend=series.implementation)
        return series.scatter(rows, new.cast(series.dtype) if self.is_category else new)

    def _native_dtype(self) -> Any:
        return getattr(self.source.to_native(), "dtype", None)


def shown(cell: Any) -> str:
    """A cell as a message gives it: short, and in quotes if it is text."""
    if isinstance(cell, str):
        return reprlib.repr(str(cell))
    return "NaN" if str(cell) == "nan" else str(cell)[:40]


def row_name(row: int, table: Any) -> str:
    """A row by its position, and by its label too if `table` has an index that differs."""
    labels: Any = getattr(table, "index", None)
    label = labels[row : row + 1].tolist()[0] if hasattr(labels, "tolist") else row
    return f"row {row}" if str(label) == str(row) else f"row {row} (index {label!r})"


def is_missing(cells: np.ndarray) -> np.ndarray:
    """Where an array holds NaN, None or `pd.NA`, which cannot be there unless pandas is loaded."""
    if sys.modules.get("pandas"):
        return sys.modules["pandas"].isna(cells)
    return (cells != cells) | np.equal(cells, np.array(None))


def types_of(cells: np.ndarray) -> set[str]:
    """What the cells are."""
    types = set(map(type, cells if cells.dtype == object else cells[:1]))
    return {
        next((kind for base, kind in _TYPES.items() if issubclass(cell, base)), cell.__name__)
        for cell in types
    }


def rounded(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The nearest whole numbers within the bounds, if there are any."""
    least, most = np.ceil(low), np.floor(high)
    return values.round().clip(least, most) + 0.0 if least <= most else values


def _read(series: nw.Series) -> tuple[np.ndarray, np.ndarray]:
    null = series.is_null()
    observed, dtype = series.filter(~null), series.dtype
    plain = (
        dtype.is_integer() or dtype.is_float() or dtype in (nw.Boolean, nw.Datetime, nw.Duration)
    )
    plain = plain and dtype not in (nw.Int128, nw.UInt128)  # NumPy has none so wide.
    cells = observed.to_numpy() if plain else _objects(observed.to_list())
    missing = null.to_numpy().astype(bool)
    if cells.dtype.kind == "f":  # NaN, where a library keeps it apart from its null
        missing[~missing] = nan = np.isnan(cells)
        cells = cells[~nan]
    return missing, cells


def _objects(cells: list[Any]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


def _holds(dtype: Any, types: set[str]) -> bool:
    fits = {"boolean": nw.Boolean, "text": nw.String, "date": nw.Date}
    fits |= {"datetime": nw.Datetime, "timedelta": nw.Duration}
    return dtype.is_numeric() if types == {"number"} else dtype == fits.get(min(types))


def _as_objects(series: nw.Series, name: Any) -> nw.Series:
    if not series.implementation.is_pandas_like():
        raise ValueError(
            f"Column {name!r} held text or booleans in fit, but now has dtype {series.dtype}. "
            "Cast it to the dtype that it had."
        )
    return nw.from_native(series.to_native().astype(object), series_only=True)


def _times(values: np.ndarray, kind: str, dtype: Any) -> list[Any]:
    ticks = values.round().astype(np.int64).astype(_TICKS[kind])
    if kind != "date" and getattr(dtype, "time_unit", None) in ("s", "ms"):
        ticks = ticks.astype(f"{kind}64[{dtype.time_unit}]").astype(_TICKS[kind])
    if getattr(dtype, "time_zone", None):
        return [time.replace(tzinfo=timezone.utc) for time in ticks.tolist()]
    return ticks.tolist()


def _with_categories(series: nw.Series, cells: list[Any], order: list[Any] | None) -> nw.Series:
    """`series` with room for `cells`. Polars' unordered kind and Arrow's make their own."""
    native = series.to_native()
    in_pandas = hasattr(getattr(native, "dtype", None), "ordered")
    if not (in_pandas or series.dtype == nw.Enum):
        return series
    present = list(native.dtype.categories)
    absent = [cell for cell in dict.fromkeys(cells) if cell not in present]
    if not absent:
        return series
    levels = list(dict.fromkeys([*(order or ()), *present, *absent]))
    if in_pandas:
        return nw.from_native(native.cat.set_categories(levels), series_only=True)
    return series.cast(nw.String).cast(nw.Enum(levels))
