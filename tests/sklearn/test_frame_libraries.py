"""The estimators give the same for pandas, polars and Arrow, and keep the dtypes of each."""

import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from flowlayers.sklearn import FlowAdapter, FlowClassifier, FlowImputer

pd, pl, pa = map(pytest.importorskip, ("pandas", "polars", "pyarrow"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# From an Arrow table to each library, and back.
LIBRARIES = {
    "pyarrow": (lambda table: table, lambda table: table),
    "polars": (pl.from_arrow, lambda frame: frame.to_arrow()),
    "pandas": (lambda table: table.to_pandas(types_mapper=pd.ArrowDtype), pa.Table.from_pandas),
}
every_library = pytest.mark.parametrize("library", LIBRARIES)
SIZE = np.linspace(0, 1, 60)
NOON = dt.datetime(2024, 1, 1, 12)


def gappy(cells, turn, dtype=None):
    return pa.array([None if i % 9 == turn else cell for i, cell in enumerate(cells)], dtype)


TRUTH = {
    "id": ([2**60 + i for i in range(60)], None),
    "size": (SIZE.tolist(), pa.float32()),
    "count": ([round(200 * s) for s in SIZE], pa.uint8()),
    "large": ([bool(s > 0.5) for s in SIZE], None),
    "day": ([dt.date(2024, 1, 1) + dt.timedelta(i) for i in range(60)], None),
    "colour": (["red" if s < 0.5 else "blue" for s in SIZE], None),
    "kind": (["a" if s < 0.5 else "b" for s in SIZE], pa.dictionary(pa.int32(), pa.string())),
    "price": ([Decimal(f"{10 * s:.2f}") for s in SIZE], pa.decimal128(9, 2)),
}
TABLE = pa.table(
    {
        name: gappy(cells, turn or -1, dtype)
        for turn, (name, (cells, dtype)) in enumerate(TRUTH.items())
    }
)


def imputer(library, **options):
    return FlowImputer(random_state=0, steps=2, **options).set_output(transform=library)


def dtypes(frame):
    return list(frame.schema.types if isinstance(frame, pa.Table) else frame.dtypes)


@pytest.fixture(scope="module")
def filled():
    return imputer("pyarrow").fit_transform(TABLE).to_pydict()


def test_each_kind_of_cell_is_kept_or_filled_near_its_truth(filled):
    for name, (truth, _) in TRUTH.items():
        pairs = zip(TABLE[name].to_pylist(), filled[name], strict=True)
        assert all(before is None or before == after for before, after in pairs)
        if name in ("large", "colour", "kind"):
            assert np.mean(np.array(filled[name]) == truth) > 0.96
        elif name != "id":
            assert abs(np.array(filled[name]) - truth).max() < (truth[-1] - truth[0]) / 10


@every_library
def test_every_library_gives_the_same_in_its_own_dtypes(library, filled):
    there, back = LIBRARIES[library]
    fitted = clone(imputer(library)).fit(frame := there(TABLE))
    result = pickle.loads(pickle.dumps(fitted)).transform(there(TABLE.select(list(TRUTH)[::-1])))
    assert type(result) is type(frame) and dtypes(result) == dtypes(frame)
    assert back(result).to_pydict() == filled
    assert [dtypes(draw) for draw in fitted.sample(frame, 2)] == [dtypes(frame)] * 2
    assert back(frame).to_pydict() == TABLE.to_pydict()

    array = fitted.set_output(transform="default").transform(frame)
    assert array[:, 0].tolist() == TRUTH["id"][0] and array[:, 5].tolist() == filled["colour"]
    numbers = there(TABLE.select(["count", "price"]))
    assert imputer("default").fit_transform(numbers).dtype == np.float64


def test_one_library_in_and_another_out_by_the_global_setting(filled):
    with sklearn.config_context(transform_output="polars"):
        result = FlowImputer(random_state=0, steps=2).fit_transform(TABLE)
    assert result.to_dict(as_series=False) == filled


@every_library
def test_a_record_whose_empty_columns_have_no_dtype(library):
    there, back = LIBRARIES[library]
    fitted = imputer(library).fit(there(TABLE.drop_columns("id")))
    record = dict.fromkeys(list(TRUTH)[1:]) | {"size": 0.9}
    [row] = back(fitted.transform(there(pa.Table.from_pylist([record])))).to_pylist()
    assert row["count"] % 1 == 0 and abs(row["count"] - 180) < 20
    assert (row["large"], row["colour"], row["kind"]) == (True, "blue", "b")
    assert abs(row["day"] - dt.date(2024, 2, 23)).days < 7


def test_whole_numbers_stay_whole_whatever_pandas_made_of_them():
    frame = pd.DataFrame({"size": SIZE, "score": (1 + 9 * SIZE).round()})
    frame.loc[::4, "score"] = None
    drawn = imputer("pandas", sample_posterior=True).fit_transform(frame).score
    assert drawn.dtype == float and set(drawn) == set(range(1, 11))
    fitted = imputer("pandas").fit(frame.astype({"score": "Int64"}))
    for gap in (None, np.nan):
        assert fitted.transform(pd.DataFrame([{"size": 0.55, "score": gap}])).score[0] == 6


def test_an_ordered_category_keeps_the_fitted_order():
    order, rows = ["low", "mid", "high"], {"size": [0, 0.5, 1], "grade": ["low", None, "high"]}
    table = {"size": SIZE, "grade": np.repeat(order, 20)}
    ordered = [{"grade": pd.CategoricalDtype(o, ordered=True)} for o in (order, order[::2])]
    fitted = imputer("pandas").fit(pd.DataFrame(table).astype(ordered[0]))
    grade = fitted.transform(pd.DataFrame(rows).astype(ordered[1])).grade
    assert list(grade) == order and grade.dtype == ordered[0]["grade"]

    fitted = imputer("polars").fit(pl.DataFrame(table).cast({"grade": pl.Enum(order)}))
    rows = pl.DataFrame(rows, strict=False).cast({"grade": pl.Enum(order[::2])})
    grade = fitted.transform(rows)["grade"]
    assert list(grade) == order and grade.dtype == pl.Enum(order)


RECORDS = pa.table(
    {
        "id": [f"A{i}" for i in range(60)],
        "size": gappy(SIZE, 1),
        "name": gappy([f"person {i}" for i in range(60)], 2),
        "twice": gappy(2 * SIZE, 3),
        "at": gappy(
            [NOON + dt.timedelta(hours=i) for i in range(60)], 4, pa.timestamp("ms", "UTC")
        ),
    }
)


@every_library
def test_columns_that_cannot_be_filled_are_named_at_once_and_can_pass_through(library):
    there, back = LIBRARIES[library]
    frame, unfit = there(RECORDS), ["id", "name", "at"]
    with pytest.raises(
        ValueError, match=r"(?s)'id'.*'name'.*'at'.*passthrough=\['id', 'name', 'at"
    ):
        imputer(library).fit(frame)
    alone = imputer("pyarrow", max_value={"twice": 1}).fit_transform(RECORDS.drop_columns(unfit))
    for passthrough in (True, unfit):
        fitted = imputer(library, passthrough=passthrough, max_value={"twice": 1}).fit(frame)
        expected = RECORDS.to_pydict() | alone.to_pydict()
        assert back(fitted.transform(frame)).to_pydict() == expected
    assert fitted.scales_ == [None, "linear", None, "linear", None]
    first = fitted.set_output(transform="default").transform(frame)[0]
    assert first.tolist() == list(RECORDS.to_pylist()[0].values())


@every_library
def test_timestamps_are_refused_in_every_library(library):
    frame = LIBRARIES[library][0](RECORDS.select(["size", "at"]).drop_null())
    with pytest.raises(TypeError, match="'at' holds datetime"):
        imputer(library).fit(frame)
    with pytest.raises(ValueError, match=r"must hold numbers.*'at'"):
        FlowAdapter().fit(frame, np.arange(len(frame)) % 2, target=frame)


def test_a_lazy_frame_is_named():
    with pytest.raises(TypeError, match="collect"):
        FlowImputer().fit(pl.LazyFrame({"a": [1.0]}))


@every_library
def test_the_adapter_and_the_classifier_read_every_library(library):
    there, back = LIBRARIES[library]
    labels = (SIZE > 0.5).astype(int)
    rows = np.column_stack([SIZE + 3 * labels, np.sin(40 * SIZE), 60 * SIZE % 3 // 1]).round(2)
    types = {"a": pa.float32(), "b": pa.decimal128(9, 2), "c": pa.int64()}
    source, target = (
        pa.table({name: pa.array(r[:, j]).cast(types[name]) for j, name in enumerate(types)})
        for r in (rows, rows + 9)
    )
    target = there(target.select(list("cab")))
    adapter = FlowAdapter(steps=2, random_state=0)
    expected = adapter.fit_transform(rows, labels, target=rows + 9)
    y = there(pa.table({"y": labels}))["y"]
    moved = back(
        adapter.set_output(transform=library).fit_transform(there(source), y, target=target)
    )
    assert dtypes(moved) == [pa.float32(), pa.float64(), pa.float64()]
    np.testing.assert_allclose(np.column_stack(moved.columns), expected, atol=1e-2)

    by_name = make_pipeline(make_column_transformer(("passthrough", ["a"])), SVC())
    model = FlowClassifier(by_name, adapter=adapter).fit(there(source), y, target=target)
    assert model.score(target, labels) == 1
    with pytest.raises(ValueError, match=r"'id'.*'name'"):
        adapter.fit(there(RECORDS), y, target=target)


def test_prices_as_labels_are_refused():
    rows = np.random.default_rng(0).normal(size=(100, 2))
    with pytest.raises(ValueError, match="100 different values in 100 rows"):
        FlowAdapter(steps=0).fit(rows, 7 * np.arange(100), target=rows)
