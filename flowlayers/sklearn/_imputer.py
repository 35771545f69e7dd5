"""The imputer as a scikit-learn transformer."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from flowlayers._applications.imputation.model import MOST_FEATURES, STEPS, Imputer
from flowlayers._base.checks import count, one_of
from flowlayers._base.notices import warn
from flowlayers._legacy.tables import upgraded_imputer
from flowlayers.sklearn._codes import ends_with_totals, limits_of, without_outliers
from flowlayers.sklearn._columns import row_name
from flowlayers.sklearn._schema import Variable, read, variables_of, write
from flowlayers.sklearn._shared import TableTransformer, check_columns, seed_of
from flowlayers.sklearn._tables import Table, in_library, in_order, names_of, positions_of

_EXPECTED_EMPTY = 0.2  # rows. Where chance would empty fewer, an empty row is a blank line.


class FlowImputer(TableTransformer):
    """Fill the missing cells of a table, with point estimates or with draws.

    `fit` draws the missing cells from a Gaussian, then flows them until, in every column, the rows
    that lack it look like the rows that have it. `transform` fills each row by a regression among
    its neighbours in that flowed table. NaN, None and nulls are filled; other cells never change.
    It takes arrays, and the frames of pandas, polars and Arrow, whose dtypes `set_output` keeps.

    Args:
        sample_posterior: return a random draw, which keeps the table's spread and shape. The
            default is the conditional mean, which has the least squared error.
        categorical_features: names or positions of further columns that hold categories.
            Category, boolean and text columns always do.
        passthrough: names or positions of columns to hand back untouched and unfilled, such as
            ids. True means every column that cannot be filled, such as free text and timestamps.
        scale: "auto" fills a column on a logarithmic or rank scale where that predicts its known
            cells clearly better. Estimates are still means in the table's units. Or "linear".
        min_value: the least filled value: one number, one a column, or a dict by column name or
            position. Where none is given, it is the least value that `fit` saw.
        max_value: the greatest, likewise.
        method: "columnwise", or "paper" for the forward KL flow of Liu et al. 2024.
        steps: the length of the flow; by default 20, or 50 for "paper". 0 turns it off.
        max_samples: `fit` keeps at most this many rows, so that time grows linearly with the table.
        progress: show progress bars.
        random_state: an integer makes results repeatable.

    Attributes:
        categories_: for each column, the categories that may be filled in, or None for numbers.
        scales_: for each column of numbers, "linear", "log" or "rank"; None for the others.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if they are all strings.

    >>> x = np.linspace(0, 2, 200)
    >>> table = np.column_stack([x, x**2])
    >>> table[::3, 1] = np.nan
    >>> imputer = FlowImputer(random_state=0).fit(table)
    >>> imputer.transform([[1.0, np.nan], [np.nan, 2.56]]).round(1).tolist()
    [[1.0, 1.0], [1.6, 2.6]]
    >>> imputer.sample(table, 5).shape
    (5, 200, 2)
    """

    _upgraded = staticmethod(upgraded_imputer)

    def __init__(
        self,
        *,
        sample_posterior: bool = False,
        categorical_features: Any = None,
        passthrough: Any = None,
        scale: str = "auto",
        min_value: Any = None,
        max_value: Any = None,
        method: str = "columnwise",
        steps: int | None = None,
        max_samples: int = 4096,
        progress: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.sample_posterior = sample_posterior
        self.categorical_features = categorical_features
        self.passthrough = passthrough
        self.scale = scale
        self.min_value = min_value
        self.max_value = max_value
        self.method = method
        self.steps = steps
        self.max_samples = max_samples
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "FlowImputer":
        """Learn from the array or DataFrame `X`, (rows, columns). `y` is ignored."""
        self.__dict__.pop("_state", None)  # A failed fit must not leave half of an earlier one.
        if not isinstance(self.sample_posterior, bool | np.bool_):
            raise ValueError(
                f"sample_posterior must be True or False; got {self.sample_posterior!r}."
            )
        method = one_of("method", self.method, STEPS)
        steps = None if self.steps is None else count("steps", self.steps, least=0)
        most_rows = count("max_samples", self.max_samples, least=2)
        rescale = one_of("scale", self.scale, ("auto", "linear")) == "auto" and method != "paper"
        table = Table(X)
        table.check_layout()
        check_columns(self, table.native, reset=True)

        names = table.names
        automatic = isinstance(self.passthrough, bool | np.bool_)
        variables = variables_of(
            table,
            positions_of("categorical_features", self.categorical_features, names),
            positions_of("passthrough", None if automatic else self.passthrough, names),
            pass_unfit=bool(automatic and self.passthrough),
        )
        numbers = read(table, variables)
        levels = [len(variable.levels or ()) for variable in variables]
        if (width := sum(max(n, 1) for n in levels)) > MOST_FEATURES:
            raise ValueError(
                f"X has {width} features, counting one a category, and the limit is "
                f"{MOST_FEATURES}. Fill groups of related columns apart, with a ColumnTransformer."
            )
        categorical = np.array(levels) > 0
        last = np.flatnonzero(~np.isnan(numbers).all(1))[-1]
        if ends_with_totals(numbers[: last + 1, ~categorical]):
            numbers = numbers[:last]
        limits = limits_of(np.where(categorical, np.nan, numbers))
        numbers = without_outliers(numbers, limits)
        bounds = torch.from_numpy(self._bounds(numbers, names, variables))
        seed = seed_of(self.random_state)
        imputer = Imputer.fit(
            torch.from_numpy(numbers),
            levels,
            *bounds,
            method=method,
            steps=steps,
            rescale=rescale,
            most_rows=most_rows,
            seed=seed,
            progress=self.progress,
        )
        self.categories_: list[Any] = [None] * len(names)
        for variable in variables:
            self.categories_[variable.position] = variable.levels
        self._state: dict[str, Any] = {
            "imputer": imputer.state(),
            "names": names,
            "fields": [variable._asdict() for variable in variables],
            "bounds": bounds,
            "fences": torch.from_numpy(limits),
            "fills_empty_rows": _expects_empty_rows(table),
            "seed": seed,
        }
        return self

    @property
    def scales_(self) -> list[str | None]:
        """For each column of numbers, the scale that it is filled on."""
        check_is_fitted(self)
        bent = Imputer.from_state(self._state["imputer"]).coding.scales
        scales: list[str | None] = [None] * len(self.categories_)
        for j, variable in enumerate(self._variables()):
            if variable.levels is None:
                scales[variable.position] = bent[j].name if j in bent else "linear"
        return scales

    def transform(self, X: Any) -> Any:
        """Fill the missing cells of `X`. The same call gives the same result, a draw included."""
        return self._fill(X, 1 if self.sample_posterior else None)[0]

    def sample(self, X: Any, n_imputations: int = 20) -> Any:
        """Several draws of `X`, whatever `sample_posterior` is, for an interval on each cell.

        All of them share one fit and nearly the same column means and covariance. So their spread
        understates the error of a statistic of the whole table, and Rubin's rules do not apply.

        Returns an array (n_imputations, rows, columns), or a list of frames for a frame after
        `set_output`.
        """
        filled = self._fill(X, count("n_imputations", n_imputations))
        return np.stack(filled) if names_of(filled[0]) is None else filled

    def _fill(self, X: Any, draws: int | None) -> list[Any]:
        check_is_fitted(self)
        table, variables = Table(in_order(X, self._state["names"])), self._variables()
        if table.names != self._state["names"]:
            table.check_layout()
        check_columns(self, table.native, reset=False)

        numbers = without_outliers(read(table, variables), self._state["fences"].numpy())
        skipped = self._rows_left_empty(table)
        imputer = Imputer.from_state(self._state["imputer"])
        if draws is None:
            filled = imputer.estimate(torch.from_numpy(numbers), self.progress)[None]
        else:
            # Different tables get different luck, or rows filled one by one would all share theirs.
            seed = zlib.crc32(numbers.tobytes(), self._state["seed"])
            filled = imputer.draw(torch.from_numpy(numbers), draws, seed, self.progress)
        bounds = self._state["bounds"].numpy()
        counted = {variable.position for variable in variables if variable.levels is None}
        untouched = sorted(set(range(len(table.names))) - counted)
        results = (
            write(table, variables, cells, bounds, drawn=bool(draws), skipped=skipped)
            for cells in filled.numpy()
        )
        return [in_library(result, self._library(), untouched) for result in results]

    def _rows_left_empty(self, table: Table) -> np.ndarray:
        """A frame's empty rows are no records, unless the fitted table had such by chance."""
        empty = table.empty_rows()
        if table.frame is None or self._state["fills_empty_rows"]:
            return np.zeros_like(empty)
        if empty.any():
            warn(
                "empty rows",
                f"X has {empty.sum()} empty row(s), the first being "
                f"{row_name(int(empty.argmax()), table.native)}. They stay empty, since they look "
                "like blank lines of a file. Drop them, or pass an array to have them filled.",
            )
        return empty

    def _variables(self) -> list[Variable]:
        return [Variable(**variable) for variable in self._state["fields"]]

    def _bounds(
        self, numbers: np.ndarray, names: list[Any], variables: list[Variable]
    ) -> np.ndarray:
        """The least and the greatest filled value of each variable: (2, variables)."""
        observed, used = np.zeros((2, len(names))), [variable.position for variable in variables]
        observed[:, used] = np.nanmin(numbers, 0), np.nanmax(numbers, 0)
        low = _bound("min_value", self.min_value, observed[0], names)[used]
        high = _bound("max_value", self.max_value, observed[1], names)[used]
        for variable, least, most in zip(variables, low, high, strict=True):
            if variable.levels is None and not (
                least <= most and least < np.inf and most > -np.inf
            ):
                raise ValueError(
                    f"Column {names[variable.position]!r} has no value between its bounds, {least} "
                    f"and {most}. Check min_value and max_value; one that is not given is the "
                    "observed extreme."
                )
        return np.stack([low, high])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _expects_empty_rows(table: Table) -> bool:
    """Whether cells are missing so often that chance would leave a whole row without a value."""
    empty = table.empty_rows()
    if len(table.columns) == 1:
        return True
    rates = [column.missing[~empty].mean() for column in table.columns]
    return bool((~empty).sum() * np.prod(rates) >= _EXPECTED_EMPTY)


def _bound(option: str, given: Any, observed: np.ndarray, names: list[Any]) -> np.ndarray:
    """One bound a column: the `given` one where there is one, else the `observed`."""
    if given is None:
        return observed
    if hasattr(given, "to_dict"):  # A Series goes by its labels.
        given = given.to_dict()
    by_column = isinstance(given, Mapping)
    where = positions_of(option, given, names) if by_column else slice(None)
    try:
        observed[where] = list(given.values()) if by_column else given
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{option} must be a number, {len(names)} numbers or a dict of numbers by column; "
            f"got {given!r}."
        ) from error
    return observed
