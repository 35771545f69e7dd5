import pickle

import numpy as np
import pytest

pytest.importorskip("sklearn")

from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from flowlayers.sklearn import FlowCorrector


class OntoItsDouble(FlowCorrector):
    """scikit-learn's checks pass no reference batch, so this makes one."""

    def fit(self, X, y=None):
        plain = isinstance(X, np.ndarray) and X.dtype.kind == "f"
        return super().fit(X, y, target=2 * X if plain else X)


@pytest.mark.slow
def test_check_estimator():
    check_estimator(OntoItsDouble())


def test_a_pipeline_hands_on_rows_in_the_references_units():
    batch, reference, new = np.random.default_rng(0).normal(size=(3, 1000, 3))
    pipeline = make_pipeline(FlowCorrector(), LogisticRegression())
    pipeline.fit(3 * batch + 9, batch[:, 0] > 0, flowcorrector__target=reference)
    pipeline = pickle.loads(pickle.dumps(pipeline))
    assert pipeline.score(3 * new + 9, new[:, 0] > 0) > 0.95
    assert pipeline[-1].score(new, new[:, 0] > 0) > 0.93
    with pytest.raises(ValueError, match="target=reference"):
        FlowCorrector().fit(batch)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_frames_are_matched_by_column_name(library):
    module = pytest.importorskip(library)
    frame = module.table if library == "pyarrow" else module.DataFrame
    a, b = np.random.default_rng(0).normal(size=(2, 100))
    corrector = FlowCorrector().set_output(transform=library)
    corrector.fit(frame({"a": a + 1e9, "b": 2 * b}), target=frame({"b": b, "a": a}))
    result = corrector.transform(frame({"b": 2 * b, "a": a + 1e9}))
    assert isinstance(result, type(frame({"a": a})))
    assert np.allclose(result["a"], a, atol=0.02) and np.allclose(result["b"], b, atol=0.02)


def test_rows_of_no_weight_do_not_count():
    reference = np.random.default_rng(0).normal(size=(100, 2))
    batch = np.concatenate([2 * reference, reference + 50])
    corrector = FlowCorrector().fit(batch, target=reference, weights=np.arange(200) < 100)
    assert np.allclose(corrector.transform(2 * reference), reference, atol=0.01)


def test_labels_on_both_sides_tell_kinds_that_no_gap_parts():
    rng = np.random.default_rng(0)
    ours, theirs = (rng.choice(["B", "T"], 400, p=[p, 1 - p]) for p in (0.8, 0.2))
    batch, reference = (rng.normal(size=(400, 3)) + (k == "T")[:, None] for k in (ours, theirs))

    def error(*labels, **options):
        corrector = FlowCorrector().fit(batch + 5, *labels, target=reference, **options)
        return np.abs(corrector.transform(batch + 5) - batch).mean()

    assert error(ours, target_labels=list(theirs)) < 0.15 < 0.4 < error(ours) == error()
    with pytest.raises(ValueError, match="labels of X too"):
        error(target_labels=theirs)
    with pytest.raises(ValueError, match="target_labels has no label in row 399"):
        error(ours, target_labels=[*theirs[1:], None])


def three_sites(rng, n=300):
    sites = rng.choice(["north", "south", "east"], 3 * n)
    clean = rng.normal(size=(3 * n, 2)) + 8 * rng.integers(2, size=(3 * n, 1))
    offsets = {"north": [0, 0], "south": [2, -1], "east": [-1, 2]}
    return clean + np.array([offsets[site] for site in sites]), clean, sites


def test_many_batches_go_onto_a_reference_and_new_rows_follow():
    rng = np.random.default_rng(0)
    (rows, _, sites), (_, reference, _), (new, clean, new_sites) = (three_sites(rng) for _ in "abc")
    corrector = FlowCorrector().fit(rows, batches=sites, target=reference)
    corrector = pickle.loads(pickle.dumps(corrector))
    typed = [f" {site.upper()}" for site in new_sites]
    assert np.abs(corrector.transform(new, batches=typed) - clean).mean() < 0.2
    with pytest.raises(ValueError, match="'west' was not among"):
        corrector.transform(new[:1], batches=["west"])
    with pytest.raises(ValueError, match="both fit and transform"):
        corrector.transform(new)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_passed_columns_come_back_untouched(library):
    module = pytest.importorskip(library)
    rows, clean, sites = three_sites(np.random.default_rng(1))
    ids = np.arange(len(rows)) + 2**60
    columns = {"id": ids, "a": rows[:, 0], "site": sites.tolist(), "b": rows[:, 1]}
    frame = (module.table if library == "pyarrow" else module.DataFrame)(columns)
    corrector = FlowCorrector(passthrough=["site", "id"]).set_output(transform=library)
    result = corrector.fit_transform(frame, batches=frame["site"])
    assert (np.asarray(result["id"]) == ids).all() and (np.asarray(result["site"]) == sites).all()
    assert (np.c_[result["a"], result["b"]] - clean).std(0).max() < 0.25


def test_labels_beside_batches_tell_clusters_that_overlap():
    rng = np.random.default_rng(0)
    batches = np.repeat([0, 1], 600)
    labels = np.where(rng.random(1200) < 0.15 + 0.7 * batches, "T", "B")
    clean = rng.normal(size=(1200, 3)) + 2 * (labels == "T")[:, None] * [1, 0, 0]
    corrected = FlowCorrector().fit_transform(clean + batches[:, None], labels, batches=batches)
    assert (corrected - clean).std(0).max() < 0.2
    with pytest.raises(TypeError, match="obsm"):
        FlowCorrector().fit(type("AnnData", (), {"obsm": {}})(), batches=batches)
