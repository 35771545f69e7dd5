"""What FlowAdapter and FlowClassifier do with awkward and bad input."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError

from flowlayers.sklearn import FlowAdapter, FlowClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

LABELS = np.arange(90) % 3
CLASSES = 6 * np.eye(3)[LABELS]
SOURCE, TARGET = np.random.default_rng(0).normal(0, 0.5, (2, 90, 3)) + CLASSES
TARGET = 1.2 * TARGET + 2


def move(source=SOURCE, labels=LABELS, target=TARGET, target_labels=None, **options):
    adapter = FlowAdapter(**{"random_state": 0, "steps": 3, "shift_threshold": None} | options)
    return adapter.fit_transform(source, labels, target=target, target_labels=target_labels)


def score(source, labels, target, truth):
    return FlowClassifier().fit(source, labels, target=target).score(target, truth)


def spoilt(rows, value):
    rows = rows.astype(float)
    rows[4] = value
    return rows


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_units_and_offsets_in_float32(unit, offset):
    source, target = ((rows * unit + offset).astype(np.float32) for rows in (SOURCE, TARGET))
    moved = move(source, target=target)
    assert moved.dtype == np.float32
    np.testing.assert_allclose((moved - offset) / unit, move(), atol=0.02)


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda rows: rows.astype(np.float16), np.float16),
        (lambda rows: rows.astype(int), np.float64),
        (lambda rows: np.asfortranarray(rows[::-1])[::-1], np.float64),
        (np.ndarray.tolist, np.float64),
        (torch.tensor, np.float64),
        (lambda rows: torch.tensor(rows, dtype=torch.float32, requires_grad=True), np.float32),
        (lambda rows: torch.tensor(rows, dtype=torch.bfloat16), np.float32),
    ],
)
def test_kinds_of_array(convert, dtype):
    source = (10 * SOURCE).round()
    moved = move(convert(source), torch.tensor(LABELS), 10 * TARGET)
    assert moved.dtype == dtype
    np.testing.assert_allclose(moved, move(source, target=10 * TARGET), atol=0.1)


def test_autocast_and_inference_mode_change_nothing():
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        moved = move()
    np.testing.assert_array_equal(moved, move())


def test_a_distant_target_is_reached():
    assert score(SOURCE, LABELS, TARGET + 1e4, LABELS) == 1


@pytest.mark.parametrize("value", [1e3, -999999])
def test_one_outlying_row_does_not_spoil_the_rest(value):
    others = np.arange(90) != 4
    for moved in (move(target=spoilt(TARGET, value)), move(spoilt(SOURCE, value))):
        np.testing.assert_allclose(moved[others], move()[others], atol=0.5)


def test_more_columns_than_rows_and_constant_columns():
    source, target = (
        np.pad(rows, [(0, 0), (0, 200)], constant_values=7) for rows in (SOURCE, TARGET)
    )
    moved = move(source, target=target)
    assert (moved[:, 3:] == 7).all()
    assert np.abs(moved[:, :3].mean(0) - TARGET.mean(0)).max() < 0.3


def test_whole_numbers_with_many_equal_rows():
    moved = move(CLASSES, target=2 * CLASSES + 1, steps=8)
    np.testing.assert_allclose(moved, 2 * CLASSES + 1, atol=0.5)


@pytest.mark.parametrize("labeller", ["graph", "jdot"])
@pytest.mark.parametrize(
    ("source", "target"),
    [
        (SOURCE[:2], TARGET),
        (SOURCE, TARGET[:1]),
        (SOURCE[:2], TARGET[:2]),
        (SOURCE, np.ones((20, 3))),
        (np.ones((20, 3)), TARGET),
        (np.ones((20, 3)), np.ones((20, 3))),
        (SOURCE[:, :1], TARGET[:, :1]),
    ],
)
def test_tiny_and_collapsed_samples_stay_within_bounds(source, target, labeller):
    adapter = FlowAdapter(labeller=labeller, steps=2, shift_threshold=None, random_state=0)
    moved = adapter.fit_transform(source, LABELS[: len(source)], target=target)
    assert np.abs(moved).max() < 20
    assert np.isfinite([adapter.shift_score_, *adapter.target_confidence_]).all()


def test_identical_domains_stay_put():
    np.testing.assert_array_equal(move(target=SOURCE, shift_threshold=3), SOURCE)
    np.testing.assert_allclose(move(target=SOURCE), SOURCE, atol=0.05)


@pytest.mark.parametrize(
    "names", [["b", "c", "a"], [70, -1, 3], [2.0, 5.0, 9.0], ["nan", "-1", ""]]
)
def test_labels_of_any_kind(names):
    labels = np.array(names)[LABELS]
    model = FlowClassifier().fit(SOURCE, labels, target=TARGET)
    assert model.classes_.tolist() == sorted(names)
    assert model.predict(TARGET).tolist() == model.adapter_.target_labels_.tolist() == list(labels)


def test_a_class_absent_from_the_target_takes_no_rows_from_the_others():
    assert score(SOURCE, LABELS, TARGET[LABELS > 0], LABELS[LABELS > 0]) == 1


def test_a_label_that_one_side_has_stays_put_with_one_warning():
    known = np.array([0, 1, 9])[LABELS]
    with pytest.warns(UserWarning, match=r"label\(s\) \[9, 2\]") as caught:
        moved = move(target_labels=known)
    assert len(caught) == 1
    np.testing.assert_array_equal(moved[LABELS == 2], SOURCE[LABELS == 2])
    np.testing.assert_allclose(moved[LABELS < 2].mean(0), TARGET[LABELS < 2].mean(0), atol=0.2)


def test_frames_keep_names_and_index_in_any_column_order():
    source = pd.DataFrame(SOURCE, columns=list("abc"), index=range(100, 190))
    target = pd.DataFrame(TARGET, columns=list("abc"))[list("cab")].astype("Float64")
    labels = pd.Series(np.array(list("xyz"))[LABELS], dtype="category")
    adapter = FlowAdapter(steps=3, random_state=0).set_output(transform="pandas")
    moved = adapter.fit_transform(source, labels, target=target)
    expected = pd.DataFrame(move(), source.index, source.columns)
    pd.testing.assert_frame_equal(moved, expected, atol=1e-3)
    pd.testing.assert_frame_equal(adapter.transform(source[list("bca")]), expected, atol=1e-3)
    model = FlowClassifier().fit(source, labels, target=target)
    assert model.score(target, labels) == 1
    assert model.feature_names_in_.tolist() == list("abc")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": TARGET[:, :2]}, "target has 2 features, but FlowAdapter is expecting 3"),
        ({"target": None}, "target domain is missing"),
        ({"target": spoilt(TARGET, np.nan)}, "target must be finite, but row 4"),
        ({"source": spoilt(SOURCE, np.inf)}, "X must be finite, but row 4"),
        (
            {"target": pd.DataFrame(spoilt(TARGET, np.nan), dtype="Float64")},
            "target must be finite",
        ),
        ({"target": pd.DataFrame(TARGET).assign(city="Oslo")}, "target .* column.* 'city'"),
        ({"target": TARGET[:0]}, "target .* at least one row"),
        ({"target": TARGET[:, 0]}, "target must have shape .*reshape"),
        ({"source": SOURCE.reshape(90, 1, 3, 1)}, "X must have shape .*reshape"),
        ({"labels": LABELS[1:]}, "y must have one label for each row of X"),
        ({"labels": None}, "y must have one label"),
        ({"labels": SOURCE[:, 0]}, "continuous"),
        ({"labels": np.array(["cat", "dog", "Cat "])[LABELS]}, "'cat' and 'Cat '"),
        ({"labels": 0 * LABELS}, "only one class"),
        ({"labels": spoilt(LABELS, np.nan)}, "every source row needs a label"),
        ({"labels": ["a", 1] * 45}, "mixes strings and numbers"),
        ({"target_labels": LABELS[1:]}, "target_labels must have one label"),
        ({"target_labels": LABELS.astype(str)}, "none of the source's classes"),
        ({"target_labels": TARGET[:, 0]}, "none of the source's classes"),
        ({"labeller": "jdt"}, "'graph', 'jdot'"),
        ({"steps": -1}, "steps"),
        ({"relabel": "no"}, "relabel"),
        ({"shift_threshold": -1}, "shift_threshold"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        move(**arguments)


def test_bad_later_rows_are_named():
    adapter = FlowAdapter(steps=0).fit(SOURCE, LABELS, target=TARGET)
    with pytest.raises(ValueError, match="X has 2 features"):
        adapter.transform(SOURCE[:, :2])
    with pytest.raises(ValueError, match="label 3, which is none"):
        adapter.transform(SOURCE, LABELS + 1)


@pytest.mark.parametrize(
    ("kind", "method"), [(FlowAdapter, "transform"), (FlowClassifier, "predict")]
)
def test_a_failed_fit_leaves_nothing_stale(kind, method):
    model = kind().fit(SOURCE, LABELS, target=SOURCE)
    with pytest.raises(ValueError, match="only one class"):
        model.fit(SOURCE, 0 * LABELS, target=TARGET)
    with pytest.raises(NotFittedError):
        getattr(model, method)(SOURCE)
