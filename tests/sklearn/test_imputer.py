"""What FlowImputer does for arrays."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.stats import norm
from sklearn.datasets import load_wine
from sklearn.exceptions import NotFittedError
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import check_estimator

from flowlayers.sklearn import FlowImputer

MODES = [{}, {"sample_posterior": True}, {"sample_posterior": True, "method": "paper", "steps": 3}]
every_mode = pytest.mark.parametrize("options", MODES, ids=["estimate", "draw", "paper"])


def hide(truth, rate, seed=1):
    return np.where(np.random.default_rng(seed).random(truth.shape) < rate, np.nan, truth)


def correlated(rows, width=4, seed=0):
    random = np.random.default_rng(seed)
    return 0.8 * random.normal(size=(rows, 1)) + 0.6 * random.normal(size=(rows, width))


def fill(table, **options):
    return FlowImputer(random_state=0, **options).fit_transform(table)


def error(filled, truth, table):
    return np.sqrt(np.square(filled - truth)[np.isnan(table)].mean())


@pytest.fixture(scope="module")
def fitted():
    table = hide(correlated(150), 0.3)
    table[:, 0] = correlated(150)[:, 0]
    return FlowImputer(random_state=0).fit(table), table


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    check_estimator(FlowImputer())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_beats_scikit_learn_on_wine():
    truth = scale(load_wine().data)
    table = hide(truth, 0.4)
    peers = [
        error(p.fit_transform(table), truth, table) for p in (KNNImputer(), IterativeImputer())
    ]
    assert error(fill(table), truth, table) < min(peers)


def test_estimates_follow_a_curve():
    x = np.random.default_rng(0).uniform(-2, 2, 300)
    truth = np.column_stack([x, np.sin(3 * x)])
    table = np.column_stack([x, hide(truth[:, 1], 0.4)])
    assert error(fill(table), truth, table) < 0.07  # A straight line gives 0.7.


def test_draws_keep_both_branches_even_one_row_at_a_time():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 400)
    imputer = FlowImputer(sample_posterior=True, random_state=0)
    imputer.fit(hide(np.column_stack([np.cos(angles), np.sin(angles)]), 0.2))
    rows = np.vstack([imputer.transform([[x, np.nan]]) for x in np.linspace(-0.3, 0.3, 40)])
    assert np.median(abs(np.linalg.norm(rows, axis=1) - 1)) < 0.05
    assert 0.25 < (rows[:, 1] > 0).mean() < 0.75


@pytest.mark.parametrize("rate", [0.05, 0.5])
def test_intervals_cover(rate):
    truth = correlated(400, 8)
    table = hide(truth, rate)
    draws = FlowImputer(random_state=0).fit(table).sample(table, 19)
    low, high = np.quantile(draws, [0.1, 0.9], axis=0, method="weibull")
    assert 0.73 < ((low <= truth) & (truth <= high))[np.isnan(table)].mean() < 0.87


def test_draws_of_a_new_row_have_the_true_conditional():
    imputer = FlowImputer(random_state=0).fit(correlated(1500, 2))
    draws = imputer.sample([[1.0, np.nan]], 150)[:, 0, 1]
    levels, true = [0.1, 0.5, 0.9], norm(0.64, np.sqrt(1 - 0.64**2))
    np.testing.assert_allclose(np.quantile(draws, levels), true.ppf(levels), atol=0.25)


def test_the_flow_brings_draws_nearer_the_data():
    x = np.random.default_rng(0).uniform(-2, 2, 300)
    table = hide(np.column_stack([x, x**2]), 0.5)
    off = [
        abs(rows[:, 0] ** 2 - rows[:, 1]).mean()
        for rows in (fill(table, sample_posterior=True, steps=steps) for steps in (0, None))
    ]
    assert off[1] < 0.8 * off[0]


def test_a_row_is_filled_alike_in_any_company(fitted):
    imputer, table = fitted
    rows = np.vstack([table[:10], hide(correlated(10, seed=5), 0.5), np.full((1, 4), np.nan)])
    assert np.isnan(rows[:, 0]).sum() > 1  # That column was complete in fit.
    together = imputer.transform(np.vstack([rows, table, 1e6 * table]))[: len(rows)]
    alone = np.vstack([imputer.transform(row[None]) for row in rows])
    np.testing.assert_allclose(alone, together, rtol=0, atol=1e-10, equal_nan=False)


def test_a_column_complete_in_fit_is_predicted(fitted):
    truth = correlated(300, seed=7)
    table = np.column_stack([np.full(300, np.nan), truth[:, 1:]])
    assert error(fitted[0].transform(table), truth, table) < 0.76  # The best possible is 0.68.


@every_mode
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_observed_cells_and_range_are_kept(options, dtype):
    table = hide(np.exp(correlated(40)), 0.3).astype(dtype)
    table[0, 0] = -0.0
    before, gaps = table.copy(), np.isnan(table)
    filled = fill(table, **options)
    assert filled.dtype == dtype and filled[~gaps].tobytes() == table[~gaps].tobytes()
    assert (np.nanmin(table, 0) <= filled).all() and (filled <= np.nanmax(table, 0)).all()
    assert table.tobytes() == before.tobytes()


def test_draws_keep_exact_zeros_where_half_the_values_are_zero():
    table = hide(correlated(60).clip(min=0), 0.3)
    table[:, 0] = correlated(60)[:, 0]
    drawn = FlowImputer(random_state=0).fit(table).sample(table, 8)[:, np.isnan(table)]
    assert (drawn == 0).mean() > 0.25 and not ((drawn > 0) & (drawn < 1e-6)).any()


def test_given_bounds_replace_the_observed_range():
    line = np.linspace(0, 1, 50)[:, None] * [1, 1]
    rows = [[3, np.nan], [-3, np.nan], [np.nan, 3]]
    imputer = FlowImputer(min_value=[0, 0.25], max_value={1: np.inf}, random_state=0).fit(line)
    filled = imputer.transform(rows)
    assert filled[0, 1] > 2.5
    np.testing.assert_allclose([filled[1, 1], filled[2, 0]], [0.25, 1])
    assert imputer.sample(rows, 5)[:, 1, 1].min() >= 0.25


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4), (1e200, 0)])
def test_units_do_not_matter(unit, offset):
    table = hide(correlated(60), 0.3)
    units = np.array([unit, 1, unit, 1])
    np.testing.assert_allclose(
        (fill(table * units + offset) - offset) / units, fill(table), atol=1e-3
    )


HARD = {
    "empty row": np.vstack([correlated(20), np.full((1, 4), np.nan)]),
    "constant column": hide(np.column_stack([correlated(20), np.full(20, 0.1)]), 0.3),
    "all rows equal": hide(np.ones((20, 3)), 0.3),
    "many equal rows": hide(correlated(60).round(), 0.3),
    "one row": np.array([[1.0, 2.0]]),
    "two rows": np.array([[1.0, np.nan], [np.nan, 2.0]]),
    "one column": hide(correlated(20, 1), 0.3),
    "no gap": correlated(20),
    "columns never seen together": np.kron(np.where(np.eye(2), 1, np.nan), correlated(10, 1)),
    "wider than long": hide(correlated(10, 30), 0.2),
    "an outlier": hide(np.vstack([correlated(20), np.full((1, 4), 1e12)]), 0.2),
    "strided": hide(correlated(40, 6), 0.3)[::-2, ::2],
}


@every_mode
@pytest.mark.parametrize("name", HARD)
@pytest.mark.filterwarnings("error")
def test_hard_tables_are_filled(name, options):
    table = HARD[name]
    filled, gaps = fill(table, **options), np.isnan(table)
    np.testing.assert_array_equal(filled[~gaps], table[~gaps])
    assert (np.nanmin(table, 0) <= filled).all() and (filled <= np.nanmax(table, 0)).all()


def test_a_table_too_wide_for_local_covariances():
    truth = correlated(60, 129)
    table = truth.copy()
    table[:5] = hide(truth[:5], 0.7)
    assert error(fill(table), truth, table) < 0.72  # Column means give 1, and the best is 0.6.


@every_mode
def test_a_long_table_is_filled_from_a_subset_that_keeps_rare_columns(options):
    truth = correlated(2200, 3)
    table = hide(truth, 0.2)
    table[8:, 2] = np.nan
    imputer = FlowImputer(max_samples=100, random_state=0, **options).fit(table)
    assert len(pickle.dumps(imputer)) < table.nbytes / 2
    filled = imputer.transform(table)
    assert np.isfinite(filled).all() and filled[:, 2].std() > 0.1
    assert options.get("method") or np.corrcoef(filled[:, 0], truth[:, 0])[0, 1] > 0.85


def test_masked_arrays_have_gaps_where_they_are_masked():
    table = hide(correlated(30), 0.3)
    masked = np.ma.array(np.nan_to_num(table, nan=99), mask=np.isnan(table))
    np.testing.assert_array_equal(fill(masked), fill(table))


def test_seeds_decide_draws_and_global_state_is_left_alone():
    table = hide(correlated(30), 0.3)
    states = torch.get_rng_state(), pickle.dumps(np.random.get_state())
    first, again, other, _ = (
        FlowImputer(sample_posterior=True, random_state=seed).fit_transform(table)
        for seed in (0, 0, 1, None)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert torch.equal(states[0], torch.get_rng_state())
    assert states[1] == pickle.dumps(np.random.get_state())


def test_autocast_and_inference_mode_change_nothing():
    table = hide(correlated(30), 0.3)
    with torch.autocast("cpu"), torch.inference_mode():
        inside = fill(table, sample_posterior=True)
    np.testing.assert_array_equal(inside, fill(table, sample_posterior=True))


def test_progress_is_shown_on_request_only(capsys):
    table = hide(correlated(30), 0.3)
    fill(table)
    assert capsys.readouterr() == ("", "")
    fill(table, progress=True)
    assert "Filling" in capsys.readouterr().err


def test_pipeline_under_cross_validation():
    table, labels = load_wine(return_X_y=True)
    pipeline = make_pipeline(FlowImputer(random_state=0), StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, hide(table, 0.3), labels, cv=3).mean() > 0.9


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_give_the_same_results(fitted, duplicate):
    imputer, table = fitted
    np.testing.assert_array_equal(duplicate(imputer).transform(table), imputer.transform(table))
    np.testing.assert_array_equal(duplicate(imputer).sample(table, 2), imputer.sample(table, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "papr"}, "Did you mean 'paper'"),
        ({"steps": -1}, "steps must be"),
        ({"max_samples": 0}, "max_samples must be"),
        ({"sample_posterior": "no"}, "sample_posterior must be True or False"),
        ({"categorical_features": [7]}, "no column 7"),
        ({"categorical_features": [True, False, False, False]}, "names or positions"),
        ({"min_value": [0, 1]}, "min_value must be a number, 4 numbers"),
        ({"min_value": {2: 100}}, "Column 2 has no value between"),
        ({"max_value": np.nan}, "Column 0 has no value between"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fill(correlated(10), **options)


def test_bad_tables_are_named(fitted):
    with pytest.raises(ValueError, match="Column 1 has no observed value"):
        fill([[1, np.nan], [2, np.nan]])
    with pytest.raises(ValueError, match="Column 2 holds an infinite"):
        fitted[0].transform([[0, np.nan, -np.inf, 0]])
    with pytest.raises(ValueError, match="array of strings"):
        fill(np.array([["a", np.nan], ["b", 1]]))
    with pytest.raises(ValueError, match="limit is 1024"):
        fill(np.zeros((2, 1025)))
    with pytest.raises(ValueError, match="n_imputations"):
        fitted[0].sample(fitted[1], 0)


def test_a_failed_fit_leaves_nothing_to_use(fitted):
    imputer = copy.deepcopy(fitted[0])
    with pytest.raises(ValueError, match="no observed value"):
        imputer.fit([[1, np.nan]])
    with pytest.raises(NotFittedError):
        imputer.transform([[1, np.nan]])
