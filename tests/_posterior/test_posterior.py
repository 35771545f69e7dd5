"""Right answers, against closed forms, and clear errors."""

import pickle

import pytest
import torch
from torch import distributions as td
from torch.distributions import constraints
from torch.utils._python_dispatch import TorchDispatchMode

import flowlayers as fl

pytestmark = pytest.mark.filterwarnings("error:The posterior's samples")


def standard(x):
    return -x.square().sum(-1) / 2


def assert_moments(samples, mean, deviation):
    assert ((samples.mean(0) - mean) / deviation).abs().max() < 0.15
    assert (samples.std(0) / deviation - 1).abs().max() < 0.15


def test_a_far_and_ill_conditioned_gaussian(device):
    shape = (torch.linalg.qr(torch.randn(20, 20)).Q * torch.logspace(-2, 1, 20)).to(device)
    whitening = shape.inverse().T
    start = torch.randn(200, 20, device=device)
    result = fl.posterior(lambda x: standard((x - 50) @ whitening), start)
    assert result.samples.device == start.device and result.diagnostics.gradients < 600
    assert_moments(result.samples, 50, shape.norm(dim=1))
    assert ((result.samples - 50) @ whitening).std(0).sub(1).abs().max() < 0.25


def test_named_variables_get_their_jacobians():
    priors = {
        "rate": td.Gamma(3.0, 2.0),
        "chance": td.Beta(torch.tensor([2.0, 1.0]), torch.tensor([5.0, 1.0])),
        "shares": td.Dirichlet(torch.tensor([1.0, 2.0, 7.0])),
        "factor": td.LKJCholesky(3, 2.0),
        "grid": td.Normal(torch.arange(4.0).view(2, 2), 0.5),
    }

    def log_density(values):
        return sum(priors[k].log_prob(v).reshape(len(v), -1).sum(1) for k, v in values.items())

    start = {name: prior.sample((200,)) for name, prior in priors.items()}
    start["factor"] = torch.eye(3).expand(200, 3, 3)
    supports = {name: prior.support for name, prior in priors.items() if name != "grid"}
    samples = fl.posterior(log_density, start, supports).samples
    for name, prior in priors.items():
        assert samples[name].shape == start[name].shape and prior.support.check(samples[name]).all()
        if name != "factor":
            assert_moments(samples[name], prior.mean, prior.stddev)
    correlations = (samples["factor"] @ samples["factor"].mT)[:, [1, 2, 2], [0, 0, 1]]
    assert_moments(correlations, 0, 6**-0.5)  # the variance is 1 / (2η + d − 1)


def test_a_distribution_brings_its_support_and_the_whole_shape_is_right():
    stats = pytest.importorskip("scipy.stats")
    samples = fl.posterior(td.Gamma(2.0, 1.0), torch.ones(1000, dtype=torch.float64)).samples
    assert samples.dtype == torch.float64 and len(samples.unique()) == 1000
    assert stats.kstest(samples, stats.gamma(2).cdf).pvalue > 0.05


def test_a_curved_target_loses_the_flows_bias():
    def banana(x):
        return standard(torch.stack([x[:, 0], x[:, 1] - x[:, 0].square()], 1))

    samples = fl.posterior(banana, torch.randn(300, 2)).samples
    assert_moments(samples, torch.tensor([0, 1]), torch.tensor([1, 3**0.5]))


def test_more_dimensions_than_particles():
    scales = torch.logspace(-1, 1, 90)
    assert_moments(fl.posterior(td.Normal(1, scales), torch.randn(80, 90)).samples, 1, scales)


def test_regions_of_nan_are_walls():
    def half_normal(x):
        return standard(x) + 0 * x.log().sum(1)

    assert_moments(fl.posterior(half_normal, torch.randn(200, 2)).samples, 0.798, 0.603)


def test_a_failed_factorisation_is_a_wall():
    def log_density(x):
        return 4 * torch.linalg.cholesky(x[:, None]).log()[:, 0, 0] - x[:, 0]

    with pytest.warns(UserWarning, match="not reliable"):
        result = fl.posterior(log_density, torch.randn(30, 1) + 2, max_gradients=100)
    assert result.samples.min() > 0 and abs(result.samples.mean() - 3) < 0.6


def test_it_is_repeatable_and_changes_nothing_global(monkeypatch):
    monkeypatch.setattr(td.Distribution, "_validate_args", True)  # torch.compile turns it off.
    start, weight = torch.randn(100, 2), torch.ones(2, requires_grad=True)
    before = start.clone(), torch.get_rng_state()
    first, second, other = (
        fl.posterior(lambda x: standard(x * weight), start, seed=seed).samples
        for seed in (None, None, 1)
    )
    assert torch.equal(first, second) and not torch.allclose(first, other)
    assert torch.equal(start, before[0]) and torch.equal(torch.get_rng_state(), before[1])
    assert weight.grad is None and not first.requires_grad
    with pytest.raises(ValueError):
        td.Normal(0.0, -1.0)  # Validation is on again.


def test_inference_mode_and_autocast():
    with torch.inference_mode(), torch.autocast("cpu"):
        matrix = torch.tensor([[2.0, 0], [0, 0.5]])
        result = fl.posterior(lambda x: standard(x @ matrix - 300), torch.randn(100, 2))
    assert_moments(result.samples, 300 / matrix.diag(), 1 / matrix.diag())


def test_a_trajectory_reads_nothing_from_the_device():
    from flowlayers._flows.density.hamiltonian import transition
    from flowlayers._posterior.density import Density
    from flowlayers._posterior.metric import Metric
    from flowlayers._posterior.variables import Variables

    class OneDevice(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert len({a.device for a in args if isinstance(a, torch.Tensor) and a.ndim}) <= 1
            return func(*args, **(kwargs or {}))

    start = torch.empty(8, 3, device="meta")  # It has no values, so a read would raise.
    density = Density(Variables(standard, start, constraints.positive))
    metric = Metric(start[:3], start[0], start[0, 0])
    with OneDevice():
        chains, _ = transition(density, density(start), metric, start[0, 0], 2, torch.Generator())
    assert chains.points.is_meta and density.gradients == 3


def test_the_summary_the_plot_and_the_bar(capsys):
    start = {"theta": torch.randn(100, 25), "tau": torch.randn(100)}
    result = fl.posterior(
        lambda v: standard(v["theta"]) - (v["tau"] - 7) ** 2, start, progress=True
    )
    assert "gradients" in capsys.readouterr().err
    lines = {line.split()[0]: line.split()[1:] for line in str(result).splitlines()[1:] if line}
    assert float(lines["tau"][0]) == pytest.approx(7, abs=0.1) and "Reliable:" in lines
    assert "theta[24]" not in lines and "theta[24]" in result.summary("theta")
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    with pytest.raises(ValueError, match="The variables are"):
        result.summary("sigma")
    pytest.importorskip("matplotlib")
    corner = result.plot("tau", "theta[3]").axes[2]
    assert (corner.get_xlabel(), corner.get_ylabel()) == ("tau", "theta[3]")
    assert (corner.collections[0].get_offsets()[:, 0] == result.samples["tau"].numpy()).all()


ROWS = torch.linspace(1, 2, 20).view(10, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ROWS, ROWS), "use fl.flow"),
        ((standard, ROWS.numpy()), "start must be a tensor"),
        ((standard, ROWS[:2]), "at least 4"),
        ((standard, ROWS / 0), "NaN or infinity"),
        ((standard, 300), "pass the particles"),
        ((standard, {"a": ROWS, "b": ROWS[:5]}), "same number of particles"),
        ((standard, {"a": ROWS}, {"b": constraints.positive}), r"names \['b'\]"),
        ((standard, ROWS, "positive"), "torch.distributions.constraints"),
        ((standard, -ROWS, constraints.positive), "outside"),
        ((standard, ROWS, constraints.simplex), "outside"),
        ((standard, ROWS, constraints.boolean), "discrete"),
        ((standard, ROWS, constraints.corr_cholesky), "needs 2 axes"),
        ((torch.sum, ROWS), "one number for each particle"),
        ((lambda x: standard(x.detach()), ROWS), "no gradient"),
        ((lambda x: standard(x).log(), ROWS), "at every particle"),
        ((fl.Score(standard), ROWS), "in the form of start"),
        ((td.Normal(torch.zeros(3), 1), ROWS), r"shape \(10, 3\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fl.posterior(*arguments)
