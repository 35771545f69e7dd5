"""Imputers that earlier releases pickled must load, and give what they gave then.

Running this file adds the fixture of the current format version. Never replace an old one.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

from flowlayers._base.state import FORMAT_VERSION
from flowlayers.sklearn import FlowImputer

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = [[0.5, np.nan, np.nan], [np.nan, 0.2, -1], [np.nan, np.nan, np.nan]]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_imputers_load(version):
    imputer, expected = pickle.loads((FIXTURES / f"imputer_v{version}.pkl").read_bytes())
    np.testing.assert_allclose(imputer.transform(ROWS), expected, atol=1e-9, equal_nan=False)
    assert set(imputer.sample(ROWS, 3)[..., 2].ravel()) <= {-1, 1}


def test_newer_state_is_refused():
    state = FlowImputer().__getstate__() | {"format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade flowlayers"):
        FlowImputer().__setstate__(state)


if __name__ == "__main__":
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 40)
    table = np.where(random.random((40, 3)) < 0.2, np.nan, np.column_stack([x, x**2, np.sign(x)]))
    fitted = FlowImputer(categorical_features=[2], random_state=0).fit(table)
    with open(FIXTURES / f"imputer_v{FORMAT_VERSION}.pkl", "xb") as file:
        pickle.dump((fitted, fitted.transform(ROWS).tolist()), file, protocol=4)
