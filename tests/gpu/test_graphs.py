"""Calls inside a CUDA graph, and what has to follow the rows to another device."""

import pytest
import torch
from mimicked_cuda import captured
from models import noise
from reference import relative, standard_log_density
from test_accelerators import OneDevice
from torch import distributions as D

import flowlayers as fl
from flowlayers import metrics

PRIOR = D.MultivariateNormal(torch.ones(3), torch.eye(3) + 0.5)
CALLS = {
    "a field": fl.LocalLinear(bandwidth=1.5),
    "a layer": fl.FlowLayer(fl.LocalLinear(bandwidth=1.5), steps=2),
    "a layer to a density": lambda x, y: (
        fl.FlowLayer(fl.SVGD(bandwidth=1.0))(x, PRIOR) + 0 * y.sum()
    ),
    "a divergence": lambda x, y: metrics.f_divergence(
        x, y, estimator=fl.LocalLinear(bandwidth=1.5)
    ),
    "the energy distance": metrics.energy_distance,
    "the loss": fl.FlowLoss(),
    "the loss with an estimator": fl.FlowLoss(fl.LocalLinear(bandwidth=1.5)).eval(),
    "the loss to a density": lambda x, y: fl.FlowLoss()(x, standard_log_density) + 0 * y.sum(),
}


def outcome(call, x, y):
    x = x.clone().requires_grad_()
    result = call(x, y)
    return result.detach(), torch.autograd.grad(result.square().sum(), x)[0]


@pytest.mark.parametrize("name", CALLS)
def test_a_captured_call_waits_for_nothing_and_gives_the_eager_result(name):
    x, y = noise(30, 3), noise(40, 3, seed=1) + 1
    eager = outcome(CALLS[name], x, y)
    with captured():
        results = outcome(CALLS[name], x, y)
    assert all(relative(*pair) < 1e-3 for pair in zip(results, eager, strict=True))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("name", CALLS)
def test_a_bad_row_gives_nan_there(name, side, bad):
    samples = [noise(12, 3), noise(14, 3, seed=1)]
    samples[side][5, 1] = bad
    with captured():
        result = CALLS[name](*samples)
    assert result.isnan().all()


@pytest.mark.parametrize("d", [2, *(pytest.param(d, marks=pytest.mark.slow) for d in (20, 130))])
@pytest.mark.parametrize("side", [0, 1])
def test_the_kernels_do_not_drop_it_even_in_a_class_of_its_own(side, d, triton_device):
    labels = (torch.arange(6) == 5).long().to(triton_device)
    samples = [fl.Samples(noise(6, d, seed=s).to(triton_device), labels=labels) for s in (0, 1)]
    for module in (fl.FlowLoss(backend="triton"), fl.LocalLinear(bandwidth=9.0, backend="triton")):
        module(*(sample.points for sample in samples))
        broken = list(samples)
        broken[side] = samples[side].with_points(samples[side].points / (1 - labels[:, None]) * 0)
        with pytest.raises(ValueError, match="must be finite"):
            module(*broken)
        with captured():
            result = module(*broken)
        assert result.isnan().all()


@pytest.mark.slow
def test_wide_rows_stay_in_float32_with_gradients_near_float64(triton_device):
    mixing = noise(40, 200, seed=2) * torch.logspace(0, -2, 40)[:, None]
    x, y = (noise(n, 40, seed=n) @ mixing + shift for n, shift in ((16, 0), (140, 0.1)))
    estimator = fl.LocalLinear(bandwidth=20.0, backend="triton")
    for call in (lambda x, y: estimator(y, x, at=x), fl.FlowLoss(backend="triton")):
        truths = outcome(call, x.double(), y.double())
        outcome(call, *(t[:3].to(triton_device) for t in (x, y)))
        with captured() as recording:
            results = outcome(call, x.to(triton_device), y.to(triton_device))
        assert recording.dtypes == {torch.float32}
        assert all(relative(*pair) < 5e-3 for pair in zip(results, truths, strict=True))


@pytest.mark.parametrize("d", [3, 7, 20])
def test_cross_validation_scores_alike_on_the_kernels(d, triton_device):
    x, y = noise(24, d), 1.3 * noise(24, d, seed=1) + 0.3
    rule = fl.CrossValidation(candidates=[0.5 * d**0.5, 2 * d**0.5], queries=8)
    ours = rule.scores(fl.LocalLinear(backend="triton"), x.to(triton_device), y.to(triton_device))
    tiles = rule.scores(fl.LocalLinear(), x, y)
    assert (ours.losses.cpu() - tiles.losses).abs().max() < 0.02 * tiles.standard_errors.max()


def test_a_captured_loss_draws_from_a_prior_without_reseeding():
    x, prior = 3 * noise(200, 2), D.Normal(0.0, 1.0)
    with captured():
        values = [fl.FlowLoss()(x, prior) for _ in range(2)]
    assert values[0] != values[1] and relative(values[0], fl.FlowLoss()(x, prior)) < 0.3


def test_a_captured_queue_turns_over_in_place_and_keeps_bad_rows_out():
    x, batches = noise(8, 2), noise(4, 8, 2, seed=1)
    loss = fl.FlowLoss(queue_size=16)
    with captured(), pytest.raises(RuntimeError, match="before you capture"):
        loss(x, batches[0])
    loss(x, batches[0]), loss(x, batches[1])
    memory = loss.queue.rows.points
    with captured():
        value, bad = loss(x, batches[2]), loss(x, batches[3] / 0)
    assert bad.isnan() and torch.equal(memory, batches[1:3].flatten(0, 1))
    torch.testing.assert_close(value, fl.FlowLoss()(x, memory))


DISTRIBUTIONS = [
    D.HalfCauchy(5.0),
    D.Gumbel(0.0, 1.0),
    D.Uniform(-torch.ones(3), torch.ones(3)),
    PRIOR,
    D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Independent(D.Normal(noise(2, 3), 1.0), 1)),
]


@pytest.mark.parametrize("target", DISTRIBUTIONS, ids=lambda target: type(target).__name__)
def test_a_distribution_follows_the_rows_and_stays_as_it_was(target):
    rows, before = torch.rand(4, 3), target.log_prob(torch.full((3,), 0.5))
    with pytest.MonkeyPatch.context() as patch, OneDevice():
        patch.setattr("flowlayers._base.placement.capturing", lambda: True)  # no validation
        assert fl.FlowLayer()(rows.to("meta"), target).is_meta
    assert torch.equal(target.log_prob(torch.full((3,), 0.5)), before)


@pytest.mark.parametrize("fixed", [True, False])
def test_a_callback_goes_on_after_its_particles_have_moved(fixed):
    particles, target = fl.Particles(noise(40, 2)), noise(90, 2, seed=1) ** 3
    callback = fl.ParticleFlow(particles, target if fixed else None, anneal_steps=9)
    callback.step(None if fixed else target)
    particles.to("meta")
    with OneDevice():
        assert callback.step(None if fixed else target).is_meta
