"""Targets on which the samples are wrong, and the result must say so."""

import pytest
import torch
from torch import distributions as td
from torch.distributions import constraints

import flowlayers as fl


def mixture(weights, centres, scales):
    parts = td.Normal(torch.tensor(centres)[:, None].expand(-1, 3), torch.tensor(scales)[:, None])
    return td.MixtureSameFamily(td.Categorical(torch.tensor(weights)), td.Independent(parts, 1))


def funnel(x):
    return -(x[:, 0] ** 2) / 18 - x[:, 0] - x[:, 1:].square().sum(1) * (-x[:, 0]).exp() / 2


CASES = {
    "a funnel": (funnel, "unmixed"),
    "a mode far from the start": (mixture([0.5, 0.5], [0.0, 15.0], [1.0, 1.0]), "mode"),
    "a low, wide mode": (mixture([0.5, 0.5], [0.0, 20.0], [0.3, 4.0]), "mode"),
    "no moments": (td.Cauchy(0.0, 1.0), "imprecise"),
    "no prior": (lambda x: torch.nn.functional.logsigmoid(x).sum(1), "drifting"),
    "a huge float32 value": (lambda x: -x.square().sum(1) - 1e8, "rounding"),
}


@pytest.mark.parametrize(("target", "fault"), CASES.values(), ids=CASES.keys())
def test_a_wrong_result_says_so(target, fault):
    with pytest.warns(UserWarning, match="not reliable") as caught:
        result = fl.posterior(target, torch.randn(200, 3), max_gradients=400)
    assert not result.reliable and result.samples.isfinite().all()
    assert result.diagnostics.problems[fault] in str(caught[-1].message)
    assert caught[-1].filename == __file__ and "NOT RELIABLE" in str(result)
    assert result.diagnostics.gradients < 600


@pytest.mark.parametrize("seed", range(3))
def test_two_modes_are_reported_whether_or_not_the_chains_reach_both(seed):
    torch.manual_seed(seed)
    target = mixture([0.4, 0.6], [-4.0, 4.0], [1.0, 1.0])
    with pytest.warns(UserWarning, match="not reliable"):
        result = fl.posterior(target, torch.randn(200, 3), max_gradients=400)
    both = result.samples[:, 0].min() < -2 and result.samples[:, 0].max() > 2
    assert ("unmixed" if both else "mode") in result.diagnostics.problems


def test_a_missed_mode_is_located():
    with pytest.warns(UserWarning, match=r"another peak, at x\[\d\] = 15\b"):
        fl.posterior(mixture([0.5, 0.5], [0.0, 15.0], [1.0, 1.0]), torch.randn(200, 3))


@pytest.mark.parametrize("seed", range(3))
def test_the_high_narrow_peak_of_a_non_centred_model_is_no_mode(seed):
    means = 0.6 * torch.randn(25)

    def log_density(v):
        misfit = (v["scale"][:, None] * v["noise"] - means) / 0.45
        return -(misfit.square() + v["noise"].square()).sum(1) / 2 - v["scale"].square() / 8

    start = {"scale": torch.rand(300) + 0.5, "noise": torch.randn(300, 25)}
    assert fl.posterior(log_density, start, {"scale": constraints.positive}, seed=seed).reliable


def test_mass_that_float32_rounds_onto_an_edge():
    with pytest.warns(UserWarning, match="float64"):
        fl.posterior(td.Beta(0.05, 0.05), torch.rand(300), max_gradients=300)


def test_a_handful_of_particles_cannot_show_many_moments():
    with pytest.warns(UserWarning, match="more particles"):
        fl.posterior(td.Normal(0.0, 1.0), torch.randn(8, 40), max_gradients=400)


def test_a_mini_batch_gets_the_flow_alone():
    data = torch.randn(100) + 3

    def log_density(x):
        return -50 * (data[torch.randperm(100)[:80]] - x).square().mean(1)

    with pytest.warns(UserWarning, match="mini-batch"):
        result = fl.posterior(log_density, torch.randn(50, 1), max_gradients=100)
    assert list(result.diagnostics.problems) == ["noisy"]
    assert result.samples.mean() == pytest.approx(data.mean().item(), abs=0.05)


def test_a_score_gets_the_flow_alone_with_the_jacobian():
    gamma = fl.Score(lambda v: {"rate": 2 / v["rate"] - 1})
    with pytest.warns(UserWarning, match="fl.Score"):
        result = fl.posterior(
            gamma, {"rate": torch.rand(100) + 1}, constraints.positive, max_gradients=100
        )
    assert result.samples["rate"].mean() == pytest.approx(3, abs=0.15)


def counted_process(dtype):
    """A Gaussian process with next to no noise, and a list that grows with each call of it."""
    calls, grid = [], torch.linspace(0, 3, 9, dtype=dtype)

    def log_density(v):
        calls.append(1)
        kernel = (-(grid[:, None] - grid).square() / (2 * v[:, :1, None].exp() ** 2)).exp()
        factor = torch.linalg.cholesky(kernel + 1e-10 * torch.eye(9, dtype=dtype))
        misfit = (factor @ v[:, 1:, None] - 0.5).square().sum((1, 2))
        return -misfit - 10 * (v[:, 0] - 0.3) ** 2 - v[:, 1:].square().sum(1) / 2

    return log_density, calls


@pytest.mark.parametrize("budget", [40, 700])
def test_failed_factorisations_count_against_the_budget(budget):
    log_density, calls = counted_process(torch.float32)
    with pytest.warns(fl.FlowWarning, match=r"reliable\. A factorisation [^.]* float64"):
        result = fl.posterior(log_density, 0.3 * torch.randn(120, 10), max_gradients=budget)
    assert len(calls) == result.diagnostics.gradients < budget + 30
    assert list(result.diagnostics.problems) == ["rounding"] and result.samples.isfinite().all()


def test_float64_is_a_way_out_of_failed_factorisations():
    log_density, _ = counted_process(torch.float64)
    assert fl.posterior(log_density, 0.3 * torch.randn(120, 10).double()).reliable


def test_a_factorisation_that_fails_everywhere_names_float64():
    log_density, calls = counted_process(torch.float32)
    with pytest.raises(ValueError, match="float64"):
        fl.posterior(log_density, 0.1 * torch.randn(500, 10) + 3, max_gradients=60)
    assert len(calls) == 60


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (lambda x: 2 * x[:, 1] - x[:, 0].square(), "drifting"),
        (lambda x: -(x.sum(1) - 4).square(), "drifting"),
        (td.StudentT(0.8), "imprecise"),
    ],
    ids=["a slope without end", "only a sum is known", "heavy tails"],
)
def test_the_main_cause_comes_first(target, cause):
    firsts = []
    for _ in range(3):  # In heavy tails, rounding alone changes what one run shows.
        with pytest.warns(fl.FlowWarning) as caught:
            result = fl.posterior(target, torch.randn(150, 2), max_gradients=900)
        first, text = next(iter(result.diagnostics.problems.items()))
        assert f"not reliable. {text}" in str(caught[-1].message)
        firsts.append(first)
    assert firsts.count(cause) >= (1 if cause == "imprecise" else 3)
