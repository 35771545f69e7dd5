"""What the scikit-learn estimators have in common: their seed, their pickles and their output."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from flowlayers._base.state import FORMAT_VERSION, check_version
from flowlayers.sklearn._tables import in_order, read_rows


class Versioned(BaseEstimator):
    """An estimator whose pickles carry the format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self).__name__)
        super().__setstate__({key: state[key] for key in state if key != "format_version"})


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
        twin = super().__sklearn_clone__()
        return twin.set_output(transform="pyarrow") if self._wants_arrow else twin


def ordered(estimator: BaseEstimator, rows: Any) -> Any:
    """A frame with its columns in the order that `estimator` was fitted in."""
    return in_order(rows, list(getattr(estimator, "feature_names_in_", ())))


def checked_rows(estimator: Any, name: str, rows: Any, *, reset: bool = False) -> np.ndarray:
    """`rows` as finite floats, with the fitted columns in their order. `reset` records those."""
    rows = rows if reset else ordered(estimator, rows)
    array = read_rows(name, rows)
    if not reset and array.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"{name} has {array.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input. It must have the same width as the "
            "source, with the same columns."
        )
    validate_data(estimator, rows, reset=reset, skip_check_array=True)
    return array


def seed_of(random_state: int | np.random.RandomState | None) -> int:
    """A seed for a private generator. None leaves NumPy's global one alone."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))
