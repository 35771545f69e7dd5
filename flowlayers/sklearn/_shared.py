"""What the scikit-learn estimators have in common: their seed and their pickles."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from flowlayers._base.state import FORMAT_VERSION, check_version


class Versioned(BaseEstimator):
    """An estimator whose pickles carry the format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self).__name__)
        super().__setstate__({key: state[key] for key in state if key != "format_version"})


def seed_of(random_state: int | np.random.RandomState | None) -> int:
    """A seed for a private generator. None leaves NumPy's global one alone."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))
