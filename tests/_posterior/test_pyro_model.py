from functools import partial

import pytest
import torch

import flowlayers as fl

pyro = pytest.importorskip("pyro")
dist = pyro.distributions


def test_plates_masks_and_a_support_that_depends_on_a_variable():
    def model(counts):
        with pyro.plate("groups", 2):
            rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
            with pyro.plate("days", 3), pyro.poutine.mask(mask=counts < 99):
                pyro.sample("counts", dist.Poisson(pyro.deterministic("mean", rate)), obs=counts)
        limit = pyro.sample("limit", dist.Uniform(1.0, 3.0))
        pyro.sample("below", dist.Uniform(0.0, limit))

    state = torch.get_rng_state()
    result = fl.posterior(partial(model, torch.tensor([[1.0, 9], [3, 7], [2, 99]])), 200)
    assert torch.equal(torch.get_rng_state(), state)
    assert result.reliable and list(result.samples) == ["rate", "limit", "below"]
    rate, limit, below = result.samples.values()
    exact = dist.Gamma(torch.tensor([8.0, 18]), torch.tensor([4.0, 3]))
    assert ((rate.mean(0) - exact.mean) / exact.stddev).abs().max() < 0.1
    assert (rate.std(0) / exact.stddev - 1).abs().max() < 0.1
    assert (below < limit).all()
    assert (limit.mean(), below.mean()) == pytest.approx((2, 1), abs=0.07)


def test_a_start_by_name():
    prior = dist.Dirichlet(torch.tensor([2.0, 3, 5]))
    result = fl.posterior(lambda: pyro.sample("p", prior), {"p": torch.randn(100, 3).softmax(1)})
    assert torch.allclose(result.samples["p"].mean(0), prior.mean, atol=0.02)
    with pytest.raises(ValueError, match="shapes"):
        fl.posterior(lambda: pyro.sample("p", prior), {"q": torch.rand(100, 3)})


def test_subsampling_is_noise():
    data = torch.randn(50)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 50, subsample_size=10) as rows:
            pyro.sample("data", dist.Normal(mean, 1), obs=data[rows])

    with pytest.warns(UserWarning, match="mini-batch"):
        fl.posterior(model, 20, max_gradients=5)


def test_models_that_cannot_run_say_why():
    def branches():
        return 1 if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0 else 2

    with pytest.raises(ValueError, match=r"torch\.where"):
        fl.posterior(branches, 10)
    with pytest.raises(ValueError, match="discrete"):
        fl.posterior(lambda: pyro.sample("coin", dist.Bernoulli(0.5)), 10)
