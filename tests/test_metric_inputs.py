"""The metrics and cross-validation with copies, other units, many dimensions and classes."""

import warnings

import pytest
import torch

import flowlayers as fl
from flowlayers.metrics import (
    EnergyDistance,
    FDivergence,
    energy_distance,
    f_divergence,
    sample_quality,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_each_row_twice_changes_neither_the_divergence_nor_the_bandwidth(device):
    x, y = torch.randn(2, 200, 2).to(device)
    assert 0 <= f_divergence(x.repeat(2, 1), y.repeat(2, 1)) < 0.03
    once, twice = ((x.repeat(k, 1), y.repeat(k, 1) + 1) for k in (1, 2))
    assert float(f_divergence(*twice)) == pytest.approx(float(f_divergence(*once)), rel=0.05)
    chosen = [fl.CrossValidation().scores(fl.LocalLinear(), *pair).chosen for pair in (once, twice)]
    assert 0.7 < chosen[1] / chosen[0] < 1.4


def test_five_updates_against_one_real_batch():
    real, metric = torch.randn(200, 2), FDivergence()
    for _ in range(5):
        metric.update(torch.randn(200, 2), real)
    assert 0 <= metric.compute() < 0.03


def test_copies_still_count_in_discrete_data_and_in_a_collapse():
    p, q = torch.tensor([[0.1, 0.2, 0.3, 0.4], [0.4, 0.1, 0.4, 0.1]])
    x, y = (torch.arange(4.0).repeat_interleave((400 * s).round().long())[:, None] for s in (q, p))
    assert float(f_divergence(x, y)) == pytest.approx(float(q @ (q / p).log()), rel=0.1)
    real = torch.randn(300, 2)
    assert f_divergence(torch.randn(3, 2).repeat(100, 1), real) > 2


def test_the_divergence_does_not_depend_on_the_columns_units():
    x, y = torch.randn(2, 800, 3) + torch.tensor([[[0.0, 0, 0]], [[1, 0, 0]]])
    units, plain = torch.tensor([1e-20, 100, 1e20]), float(f_divergence(x, y))
    assert plain == pytest.approx(0.5, abs=0.12)
    assert float(f_divergence((x + 5) * units, (y + 5) * units)) == pytest.approx(plain, rel=1e-2)


def test_cross_validation_follows_the_units_of_the_columns():
    x, y = torch.randn(2, 200, 2) + torch.tensor([[[0.0, 0]], [[1, 0]]])
    chosen = [fl.LocalLinear().estimate(x * unit, y * unit).bandwidth / unit for unit in (1, 100)]
    torch.testing.assert_close(*chosen)
    units = torch.tensor([1.0, 100])
    velocity = fl.LocalLinear()(x * units, y * units) * units
    assert (velocity.mean(0) - torch.tensor([1.0, 0])).abs().max() < 0.3


@pytest.mark.parametrize("bound", ["variational", "donsker_varadhan"])
def test_an_estimate_near_zero_stays_near_zero_in_many_dimensions(bound):
    x, y = torch.randn(2, 40, 128)
    for other in (x, x + 0.01 * y, y):
        assert 0 <= f_divergence(x, other, bound=bound) < 0.1
    assert f_divergence(x, y + 1, bound=bound) > 2


def test_the_divergence_has_the_right_gradient_through_the_units():
    x, y = torch.randn(2, 12, 2, dtype=torch.float64)
    estimator = fl.LocalLinear(bandwidth="median")
    x, y = x.requires_grad_(), y + 2
    assert torch.autograd.gradcheck(
        lambda x: f_divergence(x, y, estimator=estimator), x, atol=1e-3, fast_mode=True
    )


def test_the_unbiased_energy_distance_is_the_u_statistic_and_ignores_copies(device):
    x, y = torch.randn(7, 3, dtype=torch.float64), torch.randn(9, 3, dtype=torch.float64)
    expected = 2 * torch.cdist(x, y).mean() - torch.pdist(x).mean() - torch.pdist(y).mean()
    metric = EnergyDistance(unbiased=True).to(device)
    metric.update(x.float().repeat(3, 1).to(device), y.float().to(device))
    assert float(metric.compute()) == pytest.approx(float(expected), abs=1e-5)
    inputs = x.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(lambda *xy: energy_distance(*xy, unbiased=True), inputs)


def test_the_unbiased_energy_distance_is_near_zero_with_a_hundred_classes():
    labels = torch.arange(1001) % 100
    labels[-1] = 100  # one row, which has no pair
    x, y = (fl.Samples(rows, labels=labels) for rows in torch.randn(2, 1001, 2))
    assert energy_distance(x, y, unbiased=False) > 0.3 and abs(energy_distance(x, y)) < 0.05


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("function", [f_divergence, energy_distance, sample_quality])
def test_a_class_that_only_the_target_has_is_refused(function, soft):
    labels = torch.arange(30) % 3
    x = fl.Samples(torch.randn(30, 2), labels=torch.eye(3)[labels % 2] if soft else labels % 2)
    with pytest.raises(ValueError, match=r"Only the target has the label\(s\) \[2\]"):
        function(x, fl.Samples(torch.randn(30, 2), labels=labels))
    function(x, fl.Samples(torch.randn(30, 2), weights=(labels < 2).float(), labels=labels))


def test_a_batch_may_lack_a_class_but_an_epoch_may_not():
    labels, metric = torch.arange(30) % 3, EnergyDistance()
    batch = [fl.Samples(torch.randn(30, 2), labels=part) for part in (labels % 2, labels)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        metric(*batch)
        fl.FlowLoss()(*batch)
    with pytest.raises(ValueError, match="Only the target"):
        metric.compute()
