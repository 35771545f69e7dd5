"""What the scikit-learn estimators have in common: their seed, their pickles and their output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_like_dataframe
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from flowlayers._base.state import FORMAT_VERSION, check_version
from flowlayers.sklearn._tables import in_order, names_of, read_rows, without_columns


class Versioned(BaseEstimator):
    """An estimator whose pickles carry the format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self).__name__)
        state = self._upgraded(state)
        super().__setstate__({key: state[key] for key in state if key != "format_version"})

    @staticmethod
    def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
        """Stored attributes in the present format. Subclasses name their migration here."""
        return stored


class TableTransformer(OneToOneFeatureMixin, TransformerMixin, Versioned):
    """A transformer that gives back the columns that it was given."""

    _wants_arrow = False

    def set_output(self, *, transform: str | None = None) -> Any:
        """Choose what `transform` returns: "default" (an array), "pandas", "polars" or "pyarrow".

        The last is not scikit-learn's, so a `Pipeline` refuses it, and it needs a frame as input.
        """
        if transform is not None:
            self._wants_arrow = transform == "pyarrow"
        return super().set_output(transform="default" if self._wants_arrow else transform)

    def _library(self) -> str:
        """What `set_output` asked for, or else `sklearn.set_config`."""
        chosen = vars(self).get("_sklearn_output_config", {}).get("transform")
        return "pyarrow" if self._wants_arrow else chosen or get_config()["transform_output"]

    def __sklearn_clone__(self) -> Any:
        clone = super().__sklearn_clone__()
        return clone.set_output(transform="pyarrow") if self._wants_arrow else clone


def ordered(estimator: BaseEstimator, rows: Any) -> Any:
    """A frame with its columns in the order that `estimator` was fitted in."""
    return in_order(rows, list(getattr(estimator, "feature_names_in_", ())))


def checked_rows(
    estimator: Any, name: str, rows: Any, *, reset: bool = False, passed: Sequence[int] = ()
) -> np.ndarray:
    """`rows` as finite floats, with the fitted columns in their order, less the `passed` ones.

    `reset` records the columns.
    """
    rows = rows if reset else ordered(estimator, rows)
    if passed:  # Their positions mean nothing among other columns.
        check_columns(estimator, rows, reset=reset)
    array = read_rows(name, without_columns(rows, passed))
    if not reset and array.shape[1] + len(passed) != estimator.n_features_in_:
        raise ValueError(
            f"{name} has {array.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input. It must have the same width as the "
            "source, with the same columns."
        )
    if not passed:
        check_columns(estimator, rows, reset=reset)
    return array


def check_columns(estimator: Any, table: Any, *, reset: bool) -> None:
    """Record the columns' number and names, or compare them with the recorded ones.

    Older releases of scikit-learn see no names in newer frames, and would match them by position.
    """
    names = None if is_pandas_like_dataframe(table) else names_of(table)
    fitted = getattr(estimator, "feature_names_in_", None)
    if names is None or (fitted is None and not reset):
        validate_data(estimator, table, reset=reset, skip_check_array=True)
    elif reset:
        estimator.feature_names_in_, estimator.n_features_in_ = np.array(names, object), len(names)
    elif names != list(estimator.feature_names_in_):
        known = list(estimator.feature_names_in_)
        raise ValueError(
            "The feature names should match those that were passed during fit. Unseen then: "
            f"{[n for n in names if n not in known]}; missing now: "
            f"{[n for n in known if n not in names]}."
        )


def seed_of(random_state: int | np.random.RandomState | None) -> int:
    """A seed for a private generator. None leaves NumPy's global one alone."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))
