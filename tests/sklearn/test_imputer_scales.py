"""FlowImputer finds the columns that are better filled on another scale."""

import pickle

import numpy as np
import pytest

from flowlayers.sklearn import FlowImputer


def hide(truth, rate=0.25):
    return np.where(np.random.default_rng(1).random(truth.shape) < rate, np.nan, truth)


def factors(rows, width):
    random = np.random.default_rng(0)
    return random.normal(size=(rows, 1)) + 0.3 * random.normal(size=(rows, width))


@pytest.fixture(scope="module")
def mammals():
    """Body and brain weights in kilograms, by the three-quarters power law."""
    body, noise = np.random.default_rng(0).normal([[1.3], [0]], [[3.1], [0.7]], (2, 62))
    truth = np.exp(np.column_stack([body, 0.75 * body - 4.8 + noise]))
    return truth, hide(truth), FlowImputer(random_state=0).fit(hide(truth))


def test_weights_of_mammals_are_filled_as_well_as_their_logarithms(mammals):
    truth, table, imputer = mammals
    gaps, filled = np.isnan(table), pickle.loads(pickle.dumps(imputer)).transform(table)
    by_hand = FlowImputer(random_state=0, scale="linear").fit_transform(np.log(table))
    informed = gaps & ~gaps.all(1, keepdims=True)  # An empty row gets the arithmetic means.
    errors = [np.std((logs - np.log(truth))[informed]) for logs in (np.log(filled), by_hand)]
    assert imputer.scales_ == ["log", "log"] and errors[0] < 1.1 * errors[1]
    assert (filled[:, 1] < filled[:, 0]).all()
    assert (imputer.sample(table, 6) == np.nanmin(table, 0))[:, gaps].mean() < 0.1


@pytest.mark.parametrize(("seed", "noise"), [(1, 0.5), (2, 0.8), (3, 1.0)])
def test_estimates_on_a_logarithmic_scale_are_conditional_means(seed, noise):
    random = np.random.default_rng(seed)
    body = random.lognormal(1, 1.5, 1000)
    table = np.column_stack([body, body * random.lognormal(0, noise, 1000)])
    imputer = FlowImputer(random_state=0, steps=0).fit(table)
    sizes = np.geomspace(0.5, 15, 40)
    filled = imputer.transform(np.column_stack([sizes, np.full(40, np.nan)]))[:, 1]
    assert imputer.scales_[1] == "log"
    assert np.mean(filled / sizes) == pytest.approx(np.exp(noise**2 / 2), rel=0.11)


def test_neither_units_nor_zero_nor_sign_matter_to_the_scale(mammals):
    _, table, imputer = mammals
    units = np.array([-1e3, 1e100])
    other = FlowImputer(random_state=0).fit(table * units + 50)
    assert other.scales_ == imputer.scales_
    filled = (other.transform(table * units + 50) - 50) / units
    assert np.median(abs(np.log(filled / imputer.transform(table))[np.isnan(table)])) < 0.15


def test_a_logarithmic_scale_reaches_beyond_the_fitted_range():
    table = np.exp(2 * np.linspace(-2, 2, 80)[:, None] * [1, 0.5])
    imputer = FlowImputer(random_state=0, max_value=np.inf).fit(table)
    assert imputer.transform([[81.0, np.nan]])[0, 1] == pytest.approx(9, rel=0.1)


def test_two_long_tails_take_ranks_and_other_columns_stay():
    truth = factors(300, 3) ** [1, 1, 3]
    table = hide(truth)
    imputers = [FlowImputer(random_state=0, scale=scale).fit(table) for scale in ("auto", "linear")]
    assert [i.scales_ for i in imputers] == [["linear", "linear", "rank"], ["linear"] * 3]
    found, plain = (abs(i.transform(table) - truth)[:, 2].mean() for i in imputers)
    assert found < plain


def test_skewed_columns_that_add_up_stay_linear():
    parts = np.random.default_rng(0).lognormal(size=(200, 2))
    table = hide(np.column_stack([parts, parts.sum(1)]), 0.1)
    assert FlowImputer(random_state=0, steps=0).fit(table).scales_ == ["linear"] * 3


def test_no_scale_is_taken_at_the_cost_of_the_other_columns():
    random = np.random.default_rng(3)
    truth = np.exp(1.2 * factors(400, 1) + 0.6 * random.normal(size=(400, 4)))
    truth = truth @ random.random((4, 12)) ** 3 * random.lognormal(0, 0.08, (400, 12))
    table = hide(truth, 0.4)
    found, plain = (
        FlowImputer(random_state=0, steps=0, scale=scale).fit_transform(table)
        for scale in ("auto", "linear")
    )
    assert abs(found - truth).mean() <= abs(plain - truth).mean()
