"""What FlowImputer does for DataFrames."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer

from flowlayers.sklearn import FlowImputer


def imputer(**options):
    return FlowImputer(random_state=0, **options).set_output(transform="pandas")


@pytest.fixture(scope="module")
def truth():
    random = np.random.default_rng(0)
    size = random.normal(size=200)
    return pd.DataFrame(
        {
            "size": size,
            "weight": (size**2).astype("float32"),
            "count": pd.array((10 + 3 * size).round().astype(int), dtype="UInt8"),
            "price": pd.array(size + random.normal(size=200), dtype="Float64"),
            "large": pd.array(size > 0, dtype="boolean"),
            "grade": pd.cut(size, [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"]),
            "colour": pd.array(random.choice(["red", "blue"], 200), dtype="string"),
            "flag": pd.Series(size < 1, dtype=object),
        }
    ).set_axis([f"row {i // 2}" for i in range(200)])


@pytest.fixture(scope="module")
def frame(truth):
    return truth.mask(np.random.default_rng(1).random(truth.shape) < 0.2)


@pytest.fixture(scope="module")
def fitted(frame):
    return imputer().fit(frame)


@pytest.mark.parametrize("draw", [False, True])
def test_names_index_dtypes_and_cells_are_kept(truth, frame, fitted, draw):
    before = frame.copy()
    results = fitted.sample(frame, 20) if draw else [fitted.transform(frame)]
    filled = results[-1]
    assert not filled.isna().any().any()
    pd.testing.assert_frame_equal(filled.mask(frame.isna().to_numpy()), before, check_exact=True)
    pd.testing.assert_frame_equal(frame, before)
    assert set(filled.colour) == {"red", "blue"} and set(map(type, filled.flag)) == {bool}
    for name in ("large", "grade", "flag"):
        right = np.mean(
            [result[name].to_numpy() == truth[name].to_numpy() for result in results], 0
        )
        assert right[frame[name].isna()].mean() > 0.75


def test_drawn_categories_keep_their_shares():
    random = np.random.default_rng(0)
    kinds = pd.Series(random.choice(list("abc"), 800, p=[0.7, 0.2, 0.1]))
    gaps = random.random(800) < 0.4
    table = pd.DataFrame({"x": random.normal(size=800), "kind": kinds.mask(gaps)})
    drawn = pd.concat([draw.kind[gaps] for draw in imputer().fit(table).sample(table, 4)])
    shares = drawn.value_counts(normalize=True) - table.kind.value_counts(normalize=True)
    assert shares.abs().max(skipna=False) < 0.04


def test_without_set_output_arrays_come_back(frame):
    plain = FlowImputer(random_state=0)
    assert plain.fit_transform(frame[["size", "count", "large"]]).dtype == np.float64
    assert set(plain.fit_transform(frame[["size", "grade"]])[:, 1]) == {"low", "mid", "high"}


def test_integers_too_large_for_floats_stay_exact():
    table = pd.DataFrame({"id": pd.array([2**60 + 1, None, 2**60 + 3]), "x": [0.0, 1.0, 2.0]})
    filled = imputer().fit_transform(table).id.tolist()
    assert filled[::2] == [2**60 + 1, 2**60 + 3]
    assert FlowImputer().fit_transform(table)[0, 0] == 2**60 + 1


def test_rounded_integers_stay_within_bounds():
    table = pd.DataFrame({"n": pd.array([0, 0, 0, None, 9]), "x": [0.0, 0.1, 0.2, 0.0, 5.0]})
    assert imputer(min_value={"n": 2.4}).fit_transform(table).n[3] == 3


def test_columns_are_matched_by_name(frame, fitted):
    pd.testing.assert_frame_equal(fitted.transform(frame.iloc[:, ::-1]), fitted.transform(frame))
    with pytest.raises(ValueError, match="price"):
        fitted.transform(frame.drop(columns="price"))


def test_integer_names_are_matched_too():
    table = pd.DataFrame({0: [0.0, 1, 2], 1: [100.0, 101, 102]})
    filled = FlowImputer().fit(table).transform(pd.DataFrame({1: [101.0], 0: [np.nan]}))
    np.testing.assert_allclose(filled, [[1, 101]], atol=0.3)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_record_whose_empty_columns_lost_their_dtypes(frame, fitted, gap):
    record = dict.fromkeys(frame, gap) | {"size": 1.5, "weight": 2.25, "count": 14}
    filled = fitted.transform(pd.DataFrame([record]))
    assert filled.large.dtype == bool and filled.price.dtype == float
    assert filled.grade[0] == "high" and filled.large[0] and filled.colour[0] in ("red", "blue")


def test_unseen_categories_are_kept_and_known_ones_added(frame, fitted):
    rows = frame.iloc[:2].assign(grade=pd.Categorical(["odd", None]), size=-2.0)
    first, second = fitted.transform(rows).grade
    assert first == "odd" and second in ("low", "mid", "high")


def test_declared_codes_are_not_averaged():
    random = np.random.default_rng(0)
    table = np.column_stack([random.normal(size=60), random.choice([1, 10, 100], 60)])
    table[::3, 1] = np.nan
    assert set(FlowImputer(categorical_features=[1]).fit_transform(table)[:, 1]) == {1, 10, 100}


def test_object_arrays_hold_numbers_and_text():
    table = np.array([[1, "a"], [2.5, "a"], [None, "b"], [9, "b"], [1.5, None]] * 4, dtype=object)
    filled = FlowImputer(random_state=0).fit_transform(table)
    assert filled[2, 0] > 6 and filled[4, 1] == "a"


def test_in_a_column_transformer(frame):
    both = make_column_transformer(
        (FlowImputer(), ["size", "grade"]), verbose_feature_names_out=False
    )
    filled = both.set_output(transform="pandas").fit_transform(frame)
    assert list(filled) == ["size", "grade"] and filled.notna().all().all()


@pytest.mark.parametrize(
    ("cells", "error", "message"),
    [
        ([np.nan] * 6, ValueError, "no observed value"),
        (pd.array([None] * 6, dtype="Int64"), ValueError, "no observed value"),
        (pd.Categorical([None] * 6, categories=["a"]), ValueError, "no observed value"),
        ([f"a remark, number {i}" for i in range(6)], ValueError, "free text"),
        ([1, 1, 1, 1, "?", "?"], ValueError, "free text"),
        ([1, 2, 3, np.inf, 5, None], ValueError, "infinite"),
        (pd.array([1, 2, 3, -np.inf, 5, None], dtype="Float64"), ValueError, "infinite"),
        (pd.date_range("2020-01-01", periods=6), TypeError, "datetime"),
        (pd.to_timedelta(range(6), "s"), TypeError, "timedelta"),
        ([[1, 2]] * 6, TypeError, "list"),
        (pd.arrays.SparseArray([1.0, np.nan] * 3), TypeError, "sparse"),
        ([1j] * 6, TypeError, "complex"),
    ],
)
def test_a_column_that_cannot_be_filled_is_named(cells, error, message):
    with pytest.raises(error, match=f"'culprit'.*{message}"):
        imputer().fit(pd.DataFrame({"fine": np.arange(6.0), "culprit": cells}))


def test_text_in_a_numeric_column_is_named(frame, fitted):
    with pytest.raises(ValueError, match="'price' held numbers"):
        fitted.transform(frame.assign(price="n/a"))
