"""Adapters that earlier releases pickled must load, and give what they gave then.

Running this file adds the fixture of the current format version. Never replace an old one.
"""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.dummy import DummyClassifier

from flowlayers._base.state import FORMAT_VERSION
from flowlayers.sklearn import FlowAdapter, FlowClassifier

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = [[0.5, 0.0], [4.0, -1.0]]


def fitted(model):
    source, target = np.random.default_rng(0).normal(size=(2, 30, 2)) + [[0, 0], [5, 0]] * 15
    return model.fit(source, ["cat", "dog"] * 15, target=1.5 * target + 9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_adapters_load(version):
    model, expected = pickle.loads((FIXTURES / f"adapter_v{version}.pkl").read_bytes())
    np.testing.assert_allclose(model.adapter_.transform(ROWS), expected, atol=1e-4)
    assert model.adapter_.target_labels_[:2].tolist() == ["cat", "dog"]
    assert model.predict(ROWS).tolist() == ["cat", "cat"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_give_the_same(duplicate):
    model = fitted(FlowClassifier())
    restored = duplicate(model)
    np.testing.assert_array_equal(restored.decision_function(ROWS), model.decision_function(ROWS))
    np.testing.assert_array_equal(restored.adapter_.transform(ROWS), model.adapter_.transform(ROWS))


@pytest.mark.parametrize("kind", [FlowAdapter, FlowClassifier])
def test_newer_state_is_refused(kind):
    state = kind().__getstate__() | {"format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade flowlayers"):
        kind().__setstate__(state)


if __name__ == "__main__":
    # The dummy keeps the fixture from depending on the insides of a scikit-learn model.
    model = fitted(FlowClassifier(DummyClassifier()))
    with open(FIXTURES / f"adapter_v{FORMAT_VERSION}.pkl", "xb") as file:
        pickle.dump((model, model.adapter_.transform(ROWS).tolist()), file, protocol=4)
