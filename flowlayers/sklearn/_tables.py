"""Arrays, and the frames of pandas, polars and Arrow, read and written through narwhals."""

import re
import reprlib
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import check_array
from torch import Tensor, bfloat16

from flowlayers.sklearn._columns import TIMES, Column, row_name, shown, types_of
from flowlayers.sklearn._text import is_number, respellings, stray_text, text_advice

_NAMELESS = re.compile(r"(Unnamed: \d+|_duplicated_\d+)?")  # what readers call a blank header cell
_SKIP = "Have the file's reader skip the lines above the real header (skiprows in pandas)."


def names_of(table: Any) -> list[Any] | None:
    """The names of a frame's columns; None for anything else."""
    if nw.dependencies.is_pandas_like_dataframe(table):  # Narwhals refuses a name that repeats.
        return list(table.columns)
    try:
        frame = nw.from_native(table, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise type(error)(f"{error}\nThe header may be a title. {_SKIP}") from None
    if not isinstance(frame, nw.DataFrame) and hasattr(table, "obsm"):
        raise TypeError('An AnnData holds several tables. Pass one, such as adata.obsm["X_pca"].')
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("A lazy frame has no rows to read yet. Pass frame.collect().")
    return frame.columns if isinstance(frame, nw.DataFrame) else None


def in_order(table: Any, names: Sequence[Any]) -> Any:
    """A frame that has just the columns `names`, in their order. Anything else as it is."""
    own = names_of(table)
    if own is None or own == list(names) or len(own) != len(names) or set(own) != set(names):
        return table
    return nw.from_native(table, eager_only=True)[:, [own.index(n) for n in names]].to_native()


def positions_of(option: str, keys: Any, names: list[Any]) -> list[int]:
    """Where the columns `keys` are. A key that is no column's name may be a position."""
    positions = []
    listed: Any = () if keys is None else [keys] if np.isscalar(keys) else keys
    for key in listed:
        if isinstance(key, bool | np.bool_) or not (key in names or key in range(len(names))):
            alike = respellings([key], names)
            raise ValueError(
                f"{option} takes column names or positions, but X has no column {key!r}. "
                + (f"Did you mean {alike[key]!r}?" if alike else f"It has {reprlib.repr(names)}.")
            )
        positions.append(names.index(key) if key in names else range(len(names)).index(key))
    return positions


class Table:
    """A frame of any library, or anything that makes a 2-D array, as a list of `Column`s.

    Attributes:
        native: the frame as it was given, or the array.
        names: those of the columns, which in an array are their positions.
    """

    def __init__(self, table: Any) -> None:
        names = names_of(table)
        self.frame = None if names is None else _frame(table)
        self.native: Any = _array(table) if names is None else table
        self.names: list[Any] = list(range(self.native.shape[1])) if names is None else names
        sources = self.native.T if self.frame is None else self.frame.iter_columns()
        self.columns = [Column(*pair) for pair in zip(self.names, sources, strict=True)]

    @property
    def in_pandas(self) -> bool:
        """Whether it is a frame of pandas, or of a library that follows it."""
        return self.frame is not None and self.frame.implementation.is_pandas_like()

    def empty_rows(self) -> np.ndarray:
        """Which rows have no value at all, as a file's line of bare separators has none."""
        return np.logical_and.reduce([column.missing for column in self.columns])

    def check_layout(self) -> None:
        """Refuse a frame that was read with the wrong separator, or with a title for its header."""
        if self.frame is None or any(column.types - {"text"} for column in self.columns):
            return
        (first, *others), cells = map(str, self.names), self.columns[0].cells
        for separator in "" if others or not len(cells) else ";\t|,":
            if separator in first and all(separator in cell for cell in cells):
                raise ValueError(
                    f"The table has the one column {first!r}, so its file seems to have another "
                    f"separator. Give the file's reader {separator!r} (sep in pandas)."
                )
        # Under a title of one cell, pandas puts all the columns but the last into the index.
        indexed = self.in_pandas and list(self.native.index.names)[:2] == [None, None]
        nameless = list(filter(_NAMELESS.fullmatch, others))
        if 2 * len(nameless) > len(others) or (indexed and not others):
            raise ValueError(
                f"The table's header, which starts with {first!r}, leaves most columns unnamed, so "
                f"it seems to be a title or an empty row. {_SKIP}"
            )

    def replaced(self, sources: Mapping[int, Any]) -> Any:
        """A copy of `native` with new columns at some positions, from `Column.with_cells`."""
        if self.frame is None:
            result = self.native.copy()
            for j, source in sources.items():
                result[:, j] = source
            return result
        if not self.in_pandas:
            return self.frame.with_columns(*sources.values()).to_native()
        result = self.native.copy()  # By position, since names and the index may repeat.
        for j, source in sources.items():
            result.isetitem(j, source.to_native().set_axis(result.index))
        return result

    def to_array(self, untouched: Sequence[int] = ()) -> np.ndarray:
        """Of floats if that changes no cell, else of objects. Only `untouched` times stay times."""
        array = self.native
        if self.frame is not None:
            floats = all(column.cells.dtype.kind == "f" for column in self.columns)
            dtype = np.result_type(*(c.cells.dtype for c in self.columns)) if floats else object
            array = np.full(self.frame.shape, np.nan, dtype)
            for j, column in enumerate(self.columns):
                kept = j in untouched and bool(column.types & TIMES)
                cells = column.source.drop_nulls().to_list() if kept else column.numbers()
                array[~column.missing, j] = np.fromiter(cells, object) if kept else cells
        if array.dtype == object and types_of(array.ravel()) <= {"number", "boolean"}:
            numbers = array.astype(np.float64)
            return numbers if ((numbers == array) | np.isnan(numbers)).all() else array
        return array


def in_library(table: Any, library: str, untouched: Sequence[int] = ()) -> Any:
    """A frame as one of "pandas", "polars" or "pyarrow", or for "default" as an array."""
    if names_of(table) is not None and library != "default":
        if library == "pandas" and nw.dependencies.is_pandas_like_dataframe(table):
            return table
        frame = nw.from_native(table, eager_only=True)
        try:
            return getattr(frame, f"to_{library.removeprefix('py')}")()
        except ImportError:  # Between pandas and polars most dtypes need Arrow; arrays do not.
            pass
    return Table(table).to_array(untouched)


def read_rows(name: str, rows: Any) -> np.ndarray:
    """`rows`, which an error calls `name`, as a matrix of finite floats."""
    given, names = rows, names_of(rows)
    if isinstance(rows, Tensor):
        rows = (rows.float() if rows.dtype == bfloat16 else rows).numpy(force=True)
    elif names is not None and len(rows):
        frame = _frame(rows)
        rows = frame.to_numpy() if _one_block(frame) else _numbers(name, Table(rows))
    try:
        array = check_array(
            rows,
            dtype=[np.float64, np.float32, np.float16],
            ensure_all_finite=False,
            ensure_2d=False,
            allow_nd=True,
            ensure_min_samples=0,
            input_name=name,
        )
    except ValueError:
        if (cells := np.asarray(rows, dtype=object)).ndim == 2:
            _refuse_text(name, [Column(j, column) for j, column in enumerate(cells.T)])
        raise
    if array.ndim != 2 or not len(array):
        raise ValueError(
            f"{name} must have shape (rows, columns), with at least one row; got {array.shape}. "
            f"Reshape your data: for one column or images, pass {name}.reshape(len({name}), -1)."
        )
    if not np.isfinite(array).all():
        row, j = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(
            f"{name} must be finite, but {row_name(row, given)} holds {shown(array[row, j])} "
            f"in column {names[j] if names else j!r}. Drop such rows, or make such cells NaN for "
            "FlowImputer to fill."
        )
    return array


def without_columns(table: Any, positions: Sequence[int]) -> Any:
    """A frame or an array with the other columns alone."""
    if not positions:
        return table
    names = names_of(table)
    if names is None:
        return np.delete(_array(table), positions, 1)
    others = [j for j in range(len(names)) if j not in positions]
    if nw.dependencies.is_pandas_like_dataframe(table):
        return table.iloc[:, others]
    return nw.from_native(table, eager_only=True)[:, others].to_native()


def write_rows(rows: np.ndarray, like: Any, library: str, passed: Sequence[int] = ()) -> Any:
    """Moved `rows` in the `library` that was asked for, among the `passed` columns of `like`.

    If `like` is a frame, they take its names, its index and the dtypes of its columns of floats.
    """
    is_frame = names_of(like) is not None
    if not passed and (library == "default" or not is_frame):
        return rows
    if not passed and library != "pyarrow" and _one_block(_frame(like)):
        return rows  # Scikit-learn names them.
    table, sources = Table(like), {}
    moved = [j for j in range(len(table.columns)) if j not in passed]
    if not is_frame:
        result = table.native.astype(np.result_type(table.native, rows))
        result[:, moved] = rows
        return result
    for j, values in zip(moved, rows.T, strict=True):
        old = table.columns[j].source
        if table.in_pandas and old.dtype.is_float():  # Which keeps a nullable or Arrow dtype.
            values = values.astype(table.columns[j].cells.dtype)
            sources[j] = old.scatter(list(range(len(rows))), values)
        else:
            dtype = old.dtype if old.dtype.is_float() else nw.Float64
            sources[j] = nw.new_series(str(table.names[j]), values, backend=old.implementation)
            sources[j] = sources[j].cast(dtype)
    return in_library(table.replaced(sources), library, passed)


def with_names(rows: np.ndarray, names: Sequence[str] | None) -> Any:
    """`rows` as a frame, for an estimator that picks columns by name; as they are if unnamed."""
    library = sys.modules.get("pandas") or sys.modules.get("polars")
    if names is None or library is None:
        return rows
    return nw.from_numpy(rows, list(names), backend=library).to_native()


def _frame(table: Any) -> nw.DataFrame:
    if nw.dependencies.is_pandas_like_dataframe(table):
        table = table.set_axis([str(j) for j in range(table.shape[1])], axis=1)
    frame = nw.from_native(table, eager_only=True)
    if 0 in frame.shape:
        raise ValueError(f"X needs at least one row and one column; got shape {frame.shape}.")
    return frame


def _one_block(frame: nw.DataFrame) -> bool:
    """Whether one array of floats keeps its dtypes. Wide tables are then read in one go."""
    if frame.implementation.is_pandas_like():
        dtypes = set(frame.to_native().dtypes)
        plain = all(isinstance(t, np.dtype) and t.kind in "biuf" for t in dtypes)
        return plain and (len(dtypes) == 1 or all(t.kind != "f" or t.itemsize == 8 for t in dtypes))
    return set(frame.schema.dtypes()) in ({nw.Float32()}, {nw.Float64()})


def _array(table: Any) -> np.ndarray:
    if np.ma.isMaskedArray(table) and np.ma.is_masked(table):
        table = np.where(table.mask, np.nan, table.data)
    array = check_array(table, dtype=None, ensure_all_finite=False, input_name="X")
    if array.dtype.kind in "SU":
        raise ValueError(
            "X is an array of strings, in which a missing cell cannot be told from text. "
            "Pass a DataFrame, or an array with dtype=object."
        )
    return array


def _refuse_text(name: str, columns: list[Column]) -> None:
    """Quote the first cell of `columns` that is no number, if there is one."""
    for column in columns:
        if texts := stray_text(column) or [c for c in column.cells if not is_number(c)]:
            raise ValueError(
                f"{name} must hold numbers, but its column {column.name!r} holds "
                f"{column.find(texts[0])}. {text_advice(texts[0])}"
            ) from None


def _numbers(name: str, table: Table) -> np.ndarray:
    """A frame of numbers as floats, with NaN in its missing cells."""
    allowed = {"number", "boolean", "sparse"}
    if unfit := [c for c in table.columns if c.is_category or not c.types <= allowed]:
        table.check_layout()
        _refuse_text(name, [column for column in unfit if stray_text(column)])
        found = ", ".join(
            f"{c.name!r} ({c.dtype}: {c.quote(int(c.missing.argmin()))})" for c in unfit
        )
        raise ValueError(
            f"{name} must hold numbers, but has the column(s) {found}. Encode or drop them, or "
            "list them in a FlowCorrector's passthrough."
        )
    parts = [column.numbers() for column in table.columns]
    dtype = np.result_type(*(part.dtype for part in parts))
    array = np.full((len(table.native), len(parts)), np.nan, dtype if dtype.kind == "f" else float)
    for j, (column, part) in enumerate(zip(table.columns, parts, strict=True)):
        array[~column.missing, j] = part
    return array
