"""The imputer as a scikit-learn transformer."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils._set_output import _get_output_config
from sklearn.utils.validation import check_is_fitted, validate_data

from flowlayers._applications.imputation.model import MOST_FEATURES, STEPS, Imputer
from flowlayers._base.checks import count, one_of
from flowlayers.sklearn import _tables as tables
from flowlayers.sklearn._shared import Versioned, seed_of


class FlowImputer(OneToOneFeatureMixin, TransformerMixin, Versioned):
    """Fill the gaps of a table, with point estimates or with draws.

    `fit` draws the missing cells from a Gaussian, then flows them until, in every column, the rows
    that lack it look like the rows that have it. `transform` fills each row by a regression among
    its neighbours in that flowed table. NaN, None and `pd.NA` mark gaps; other cells never change.

    Args:
        sample_posterior: return a random draw, which keeps the table's spread and shape. The
            default is the conditional mean, which has the least squared error.
        categorical_features: names or positions of further columns that hold categories.
            Category, boolean and text columns always do.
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

    def __init__(
        self,
        *,
        sample_posterior: bool = False,
        categorical_features: Any = None,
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
        table = tables.as_table(X)
        validate_data(self, X if hasattr(X, "columns") else table, skip_check_array=True)

        names = list(X.columns) if hasattr(X, "columns") else list(range(table.shape[1]))
        declared = _positions("categorical_features", self.categorical_features, names)
        self.categories_ = [
            tables.find_levels(name, column, j in declared)
            for j, (name, column) in enumerate(tables.columns_of(table))
        ]
        levels = [len(categories or ()) for categories in self.categories_]
        if (width := sum(max(n, 1) for n in levels)) > MOST_FEATURES:
            raise ValueError(
                f"X has {width} features, counting one a category, and the limit is "
                f"{MOST_FEATURES}. Fill groups of related columns apart, with a ColumnTransformer."
            )
        numbers = tables.read(table, self.categories_)
        bounds, seed = torch.from_numpy(self._bounds(numbers, names)), seed_of(self.random_state)
        imputer = Imputer.fit(
            torch.from_numpy(numbers),
            levels,
            *bounds,
            method=method,
            steps=steps,
            most_rows=most_rows,
            seed=seed,
            progress=self.progress,
        )
        self._state: dict[str, Any] = {
            "imputer": imputer.state(),
            "names": names,
            "bounds": bounds,
            "seed": seed,
        }
        return self

    def transform(self, X: Any) -> Any:
        """Fill the gaps of `X`. The same call gives the same result, a draw included."""
        return self._fill(X, 1 if self.sample_posterior else None)[0]

    def sample(self, X: Any, n_imputations: int = 20) -> Any:
        """Several draws of `X`, whatever `sample_posterior` is, for an interval on each cell.

        All of them share one fit and nearly the same column means and covariance. So their spread
        understates the error of a statistic of the whole table, and Rubin's rules do not apply.

        Returns an array (n_imputations, rows, columns), or a list of DataFrames for a DataFrame
        after `set_output(transform="pandas")`.
        """
        filled = self._fill(X, count("n_imputations", n_imputations))
        return filled if tables.is_frame(filled[0]) else np.stack(filled)

    def _fill(self, X: Any, draws: int | None) -> list[Any]:
        check_is_fitted(self)
        table = tables.as_table(X)
        names = self._state["names"]
        if tables.is_frame(X) and X.shape[1] == len(names) and set(X.columns) == set(names):
            X = table = X if list(X.columns) == names else X[names]
        checked = X if hasattr(X, "columns") else table
        validate_data(self, checked, reset=False, skip_check_array=True)

        numbers = tables.read(table, self.categories_)
        imputer = Imputer.from_state(self._state["imputer"])
        if draws is None:
            filled = imputer.estimate(torch.from_numpy(numbers), self.progress)[None]
        else:
            # Different tables get different luck, or rows filled one by one would all share theirs.
            seed = zlib.crc32(numbers.tobytes(), self._state["seed"])
            filled = imputer.draw(torch.from_numpy(numbers), draws, seed, self.progress)
        bounds = self._state["bounds"].numpy()
        results = [tables.write(table, cells, self.categories_, bounds) for cells in filled.numpy()]
        if _get_output_config("transform", self)["dense"] == "pandas" and tables.is_frame(table):
            return results
        return [tables.as_array(result) for result in results]

    def _bounds(self, numbers: np.ndarray, names: list[Any]) -> np.ndarray:
        """The least and the greatest filled value of each column: (2, columns)."""
        low = _bound("min_value", self.min_value, np.nanmin(numbers, 0), names)
        high = _bound("max_value", self.max_value, np.nanmax(numbers, 0), names)
        for name, least, most, categories in zip(names, low, high, self.categories_, strict=True):
            if categories is None and not (least <= most and least < np.inf and most > -np.inf):
                raise ValueError(
                    f"Column {name!r} has no value between its bounds, {least} and {most}. Check "
                    "min_value and max_value; one that is not given is the observed extreme."
                )
        return np.stack([low, high])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _positions(option: str, keys: Any, names: list[Any]) -> list[int]:
    """Where the columns `keys` are. A key that is no column's name may be a position."""
    positions = []
    listed: Any = () if keys is None else [keys] if np.isscalar(keys) else keys
    for key in listed:
        if isinstance(key, bool | np.bool_) or not (key in names or key in range(len(names))):
            raise ValueError(
                f"{option} takes column names or positions, but X has no column {key!r}."
            )
        positions.append(names.index(key) if key in names else range(len(names)).index(key))
    return positions


def _bound(option: str, given: Any, observed: np.ndarray, names: list[Any]) -> np.ndarray:
    """One bound a column: the `given` one where there is one, else the `observed`."""
    if given is None:
        return observed
    if hasattr(given, "to_dict"):  # A Series goes by its labels.
        given = given.to_dict()
    by_column = isinstance(given, Mapping)
    where = _positions(option, given, names) if by_column else slice(None)
    try:
        observed[where] = list(given.values()) if by_column else given
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{option} must be a number, {len(names)} numbers or a dict of numbers by column; "
            f"got {given!r}."
        ) from error
    return observed
