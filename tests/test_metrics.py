import math

import pytest
import torch
from reference import relative
from scipy import stats
from torchmetrics import MetricCollection

import flowlayers as fl
from flowlayers.metrics import EnergyDistance, FDivergence, energy_distance, f_divergence

# Between N(0, 1) and N(0.7, 1).
CLOSED_FORMS = {
    "backward_kl": 0.245,
    "forward_kl": 0.245,
    "pearson": math.expm1(0.49) / 2,
    "neyman": math.expm1(0.49) / 2,
    "hellinger": -math.expm1(-0.49 / 8),
}


def quantiles(n):
    """A standard normal sample without sampling noise."""
    return torch.special.ndtri((torch.arange(n) + 0.5) / n)[:, None]


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_bound_is_near_the_closed_form(name, device):
    x = quantiles(1000).to(device)
    value = f_divergence(x, x + 0.7, name, estimator=fl.LocalLinear(bandwidth=2.0))
    assert float(value) == pytest.approx(CLOSED_FORMS[name], rel=0.15)


@pytest.mark.parametrize("bound", ["variational", "donsker_varadhan"])
def test_the_two_kl_divergences_are_not_swapped(bound):
    x, y = quantiles(1500), quantiles(1500) * 1.5
    options = {"bound": bound, "estimator": fl.LocalQuadratic(bandwidth=3.0)}
    backward, forward = (f_divergence(x, y, k, **options) for k in ("backward_kl", "forward_kl"))
    assert float(backward) == pytest.approx(math.log(1.5) + 1 / 4.5 - 0.5, abs=0.04)
    assert float(forward) == pytest.approx(1.125 - math.log(1.5) - 0.5, abs=0.04)


def test_held_out_rows_keep_a_small_bandwidth_from_finding_a_difference():
    x, y = torch.randn(2, 400, 5)
    assert f_divergence(x, y, estimator=fl.LocalLinear(bandwidth=0.2)) < 0


def test_energy_distance_matches_scipy(device):
    x, y, weights = torch.randn(90), torch.rand(70), torch.rand(90)
    ours = energy_distance(
        fl.Samples(x[:, None], weights=weights).to(device), y[:, None].to(device), unbiased=False
    )
    assert relative(ours, stats.energy_distance(x, y, weights) ** 2) < 1e-5


def test_energy_distance_has_the_right_gradient():
    x, y = torch.randn(2, 6, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(energy_distance, (x, y))


def test_a_collection_accumulates_batches_and_resets():
    x, y = torch.randn(120, 2), torch.randn(90, 2) + 1
    metrics = MetricCollection(
        {"kl": FDivergence(), "energy": EnergyDistance(), "few": EnergyDistance(max_samples=50)}
    )
    metrics.update(y, x)
    metrics.reset()
    for batch in zip(x.chunk(3), y.chunk(3), strict=True):
        metrics.update(*batch)
    values = metrics.compute()
    assert values["kl"] == f_divergence(x, y) and values["energy"] == energy_distance(x, y)
    assert values["few"] != values["energy"]


def test_storage_is_bounded_and_uniform_over_the_stream():
    metric = EnergyDistance(max_samples=400)
    stream = torch.linspace(0, 1, 10_000)[:, None]
    for batch in stream.split(100):
        metric(batch, torch.rand(100, 1))
    assert max(len(t) for t in metric.metric_state["particles_rows"]) == 400
    assert metric.compute() < 0.01


def test_plot_draws_the_values():
    _, axes = EnergyDistance().plot([torch.tensor(2.0), torch.tensor(1.0)])
    assert list(axes.lines[0].get_ydata()) == [2, 1]
