"""What FlowAdapter and FlowClassifier do with ordinary input."""

import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.base import clone
from sklearn.datasets import load_digits, make_blobs, make_classification, make_moons
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC

from flowlayers.sklearn import FlowAdapter, FlowClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CENTRES = np.array([[0.0, 0], [5, 0], [0, 5]])
SHIFTED = 1.3 * CENTRES + [4, 3]


def blobs(centres, seed, size=40):
    labels = np.arange(3 * size) % 3
    return centres[labels] + np.random.default_rng(seed).normal(0, 0.6, (3 * size, 2)), labels


SOURCE, LABELS = blobs(CENTRES, 0)
TARGET, TRUTH = blobs(SHIFTED, 1)


def means(rows, labels=LABELS):
    return np.stack([rows[labels == label].mean(0) for label in range(3)])


def accuracy(rows, labels, target, truth):
    return SVC(C=10).fit(rows, labels).score(target, truth)


@pytest.mark.parametrize("relabel", [True, False])
@pytest.mark.parametrize("labeller", ["graph", "jdot", LogisticRegression(), LinearSVC()], ids=str)
def test_each_class_reaches_its_own(labeller, relabel):
    adapter = FlowAdapter(labeller=labeller, relabel=relabel, random_state=0)
    moved = adapter.fit_transform(SOURCE, LABELS, target=TARGET)
    np.testing.assert_allclose(means(moved), means(TARGET), atol=0.3)
    np.testing.assert_array_equal(adapter.target_labels_, TRUTH)
    assert ((adapter.target_confidence_ > 0.5) & (adapter.target_confidence_ <= 1)).all()
    assert not hasattr(labeller, "classes_")


def test_rotated_moons_need_relabelling():
    source, labels = make_moons(300, noise=0.1, random_state=0)
    target, truth = make_moons(300, noise=0.1, random_state=1)
    cos, sin = np.cos(np.radians(50)), np.sin(np.radians(50))
    target = target @ [[cos, sin], [-sin, cos]]
    once, again = (
        FlowAdapter(relabel=relabel, random_state=0).fit_transform(source, labels, target=target)
        for relabel in (False, True)
    )
    assert accuracy(once, labels, target, truth) < 0.95 < accuracy(again, labels, target, truth)


def test_blurred_digits_improve_and_confidence_ranks_the_guesses():
    rows, labels = load_digits(return_X_y=True)
    source, target, labels, truth = train_test_split(
        rows, labels, train_size=400, test_size=400, random_state=0
    )
    target = (target + np.roll(target, 1, axis=1)) / 2
    adapter = FlowAdapter(random_state=0)
    moved = adapter.fit_transform(source, labels, target=target)
    assert accuracy(moved, labels, target, truth) > accuracy(source, labels, target, truth) + 0.05
    right = (adapter.target_labels_ == truth)[adapter.target_confidence_.argsort()]
    assert right[:100].mean() + 0.1 < right[100:].mean()


@pytest.mark.parametrize("shares", [(1, 1, 1, 1), (1, 0.5, 0.2, 0.1), (1, 0, 1, 0)])
def test_no_harm_without_a_shift(shares):
    rows, labels = make_classification(800, 20, n_informative=6, n_classes=4, random_state=0)
    source, target, labels, truth = train_test_split(rows, labels, test_size=0.5, random_state=0)
    kept = np.random.default_rng(0).random(400) < np.array(shares)[truth]
    adapter = FlowAdapter(random_state=0)
    assert (adapter.fit_transform(source, labels, target=target[kept]) == source).all()
    assert adapter.n_iter_ == 0
    adapter.set_params(shift_threshold=None, steps=1)
    assert (adapter.fit_transform(source, labels, target=target[kept]) != source).any()


def test_absent_classes_are_no_shift_where_classes_overlap():
    for seed in range(50, 66):
        rows, labels = make_blobs(800, centers=4, cluster_std=2.5, random_state=seed)
        target = rows[400:][labels[400:] % 2 == 0]
        adapter = FlowAdapter(steps=1, random_state=0)
        assert (adapter.fit_transform(rows[:400], labels[:400], target=target) == rows[:400]).all()


def test_true_target_labels_are_not_read_unless_passed():
    """They lie beside the target in its own memory, where only a leak could find them."""

    def moved(truth, passed):
        table = np.column_stack([TARGET, truth])
        known = table[:, 2] if passed else None
        adapter = FlowAdapter(random_state=0)
        return adapter.fit_transform(SOURCE, LABELS, target=table[:, :2], target_labels=known)

    others = (TRUTH + 1) % 3
    np.testing.assert_array_equal(moved(TRUTH, False), moved(others, False))
    np.testing.assert_allclose(means(moved(others, True)), means(TARGET, others), atol=0.3)


def test_the_order_of_the_targets_rows_gives_nothing_away():
    by_class, shuffled = TRUTH.argsort(), np.random.default_rng(0).permutation(len(TRUTH))
    first, second = (
        FlowAdapter(random_state=0).fit_transform(SOURCE, LABELS, target=TARGET[order])
        for order in (by_class, shuffled)
    )
    np.testing.assert_allclose(first, second, atol=1e-2)


@pytest.mark.parametrize("blank", [-1, None, np.nan, pd.NA])
def test_some_known_labels_are_used_as_given(blank):
    known = [1, 1, 2] + [blank] * (len(TARGET) - 3)  # The first contradicts its neighbours.
    adapter = FlowAdapter(random_state=0).fit(SOURCE, LABELS, target=TARGET, target_labels=known)
    assert adapter.target_labels_[:3].tolist() == [1, 1, 2]
    assert adapter.target_confidence_[:3].tolist() == [1, 1, 1]
    assert (adapter.target_labels_ == TRUTH).mean() > 0.95


def test_a_few_known_labels_undo_a_swap_of_classes():
    truth = (TRUTH + 1) % 3
    known = np.where(np.arange(len(truth)) < 9, truth, -1)
    model = FlowClassifier().fit(SOURCE, LABELS, target=TARGET, target_labels=known)
    assert model.score(TARGET, truth) > 0.95


def test_later_rows_move_as_their_neighbours_did():
    adapter = FlowAdapter(random_state=0)
    moved = adapter.fit_transform(SOURCE, LABELS, target=TARGET)
    np.testing.assert_allclose(adapter.transform(SOURCE), moved, atol=1e-5)
    later, labels = blobs(CENTRES, 2)
    together = adapter.transform(later)
    np.testing.assert_allclose(means(together, labels), SHIFTED, atol=0.4)
    np.testing.assert_allclose(adapter.transform(later[7:8]), together[7:8], atol=1e-5)
    np.testing.assert_allclose(adapter.transform(later, labels), together, atol=1e-5)
    assert np.abs(adapter.transform(later, (labels + 1) % 3) - together).max() > 1


def test_inputs_and_global_state_are_left_alone():
    arrays = [array.copy() for array in (SOURCE, LABELS, TARGET)]
    for array in arrays:
        array.flags.writeable = False
    ours, theirs = torch.get_rng_state(), np.random.get_state()[1].copy()
    FlowAdapter(steps=2).fit(*arrays[:2], target=arrays[2])
    assert torch.equal(torch.get_rng_state(), ours) and (np.random.get_state()[1] == theirs).all()
    assert torch.is_grad_enabled()


def test_jdot_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ot", None)
    with pytest.raises(ImportError, match=r"flowlayers\[jdot\]"):
        FlowAdapter(labeller="jdot").fit(SOURCE, LABELS, target=TARGET)


def test_the_classifier_is_the_adapter_and_then_the_estimator():
    model = clone(FlowClassifier(LogisticRegression())).fit(SOURCE, LABELS, target=TARGET)
    moved = FlowAdapter(random_state=0).fit_transform(SOURCE, LABELS, target=TARGET)
    expected = LogisticRegression().fit(moved, LABELS)
    np.testing.assert_allclose(model.predict_proba(TARGET), expected.predict_proba(TARGET))
    np.testing.assert_allclose(model.decision_function(TARGET), expected.decision_function(TARGET))
    assert not hasattr(FlowClassifier(), "predict_proba")


def test_in_a_pipeline_the_target_passes_the_earlier_steps():
    units = np.array([1000, 0.001])
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(StandardScaler(), FlowClassifier(), transform_input=["target"])
        model.fit(SOURCE * units, LABELS, target=TARGET * units)
        assert (model.predict(TARGET * units) == TRUTH).all()


def test_a_pipeline_that_would_go_wrong_is_refused():
    with pytest.raises(ValueError, match=r"'standardscaler' changes X.*transform_input"):
        model = make_pipeline(StandardScaler(), FlowClassifier())
        model.fit(SOURCE, LABELS, flowclassifier__target=TARGET)
    with pytest.raises(ValueError, match=r"before the step 'svc'.*FlowClassifier"):
        make_pipeline(FlowAdapter(), SVC()).fit(SOURCE, LABELS, flowadapter__target=TARGET)
    model = make_pipeline("passthrough", FlowClassifier(make_pipeline(StandardScaler(), SVC())))
    assert model.fit(SOURCE, LABELS, flowclassifier__target=TARGET).score(TARGET, TRUTH) == 1


@pytest.mark.parametrize("scoring", [None, "accuracy", ["accuracy", "f1_macro"]])
def test_a_search_that_scores_source_rows_is_refused(scoring):
    search = GridSearchCV(FlowClassifier(), {}, scoring=scoring, refit=False, cv=2)
    with pytest.raises(ValueError, match=r"scoring=ReverseValidation\(target\)"):
        search.fit(SOURCE, LABELS, target=TARGET[:90])


def test_the_classifier_keeps_no_source_row():
    model = FlowClassifier(LogisticRegression()).fit(SOURCE, LABELS, target=TARGET)
    adapter = model.adapter_
    kept = adapter._state["source"].numpy() * adapter._unit + adapter._centre
    assert np.linalg.norm(kept[:, None] - SOURCE, axis=-1).min() > 1e-3
    np.testing.assert_allclose(means(adapter.transform(SOURCE)), means(TARGET), atol=0.3)


def test_each_column_may_have_its_own_unit():
    units = np.array([1000, 0.001])
    plain, scaled = (
        FlowAdapter(random_state=0).fit_transform(SOURCE * u, LABELS, target=TARGET * u) / u
        for u in (1, units)
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-2)


def test_in_a_search_over_the_adapters_options():
    model = FlowClassifier(adapter=FlowAdapter(random_state=0))
    search = GridSearchCV(
        model, {"adapter__steps": [0, 2]}, scoring=lambda m, *_: m.score(TARGET, TRUTH), cv=2
    )
    assert search.fit(SOURCE, LABELS, target=TARGET[:90]).best_params_ == {"adapter__steps": 2}
