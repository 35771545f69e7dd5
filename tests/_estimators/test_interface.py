"""What holds for every estimator."""

import copy
import pickle
from functools import partial

import pytest
import torch
from reference import ESTIMATORS, SAMPLE_ESTIMATORS, target_for
from torch import nn
from torch.testing import assert_close

import flowlayers as fl

close = partial(assert_close, atol=2e-4, rtol=2e-3)


@pytest.fixture(params=ESTIMATORS)
def kind(request):
    return request.param


def test_shapes(kind, device):
    x, y, at = (torch.randn(n, 3).to(device) for n in (30, 20, 7))
    result = kind().estimate(x, target_for(kind, y), at=at)
    assert [tuple(part.shape) for part in result] == [(7, 3), (7,), (), (7,), (7,)]
    assert {part.device.type for part in result} == {device.type}
    assert_close(kind()(x, target_for(kind, y), at=x[:7]), kind()(x, target_for(kind, y))[:7])


@pytest.mark.parametrize("bandwidth", ["auto", "median", 1.0])
def test_a_batch_equals_a_loop(kind, bandwidth, device):
    x, y = torch.randn(2, 6, 6, 6).to(device).mT  # batch = n = d, and not contiguous
    estimator = kind(bandwidth=bandwidth)
    loop = [estimator(a, target_for(kind, b)) for a, b in zip(x, y, strict=True)]
    close(estimator(x, target_for(kind, y)), torch.stack(loop))


def test_weight_two_is_a_repeated_row(kind, device):
    x, y = torch.randn(2, 40, 2).to(device)
    weights = torch.ones(40, device=device).index_fill(0, torch.arange(5, device=device), 2)
    options = {"ridge": 0.0} if kind in (fl.LocalLinear, fl.LocalQuadratic) else {}
    estimator = kind(bandwidth=2.0, **options)
    weighted = estimator(
        fl.Samples(x, weights=weights), target_for(kind, fl.Samples(y, weights=weights))
    )
    close(weighted, estimator(torch.cat([x, x[:5]]), target_for(kind, torch.cat([y, y[:5]])), x))


@pytest.mark.parametrize("soft", [False, True])
def test_only_equal_labels_interact(kind, soft, device):
    x, y = torch.randn(2, 40, 2).to(device)
    classes = torch.arange(40, device=device) % 2 * 3
    labels = nn.functional.one_hot(classes).float() if soft else classes
    estimator = kind(bandwidth=1.0)
    ours = estimator(fl.Samples(x, labels=labels), target_for(kind, fl.Samples(y, labels=labels)))
    for rows in (classes == 0, classes == 3):
        close(ours[rows], estimator(x[rows], target_for(kind, y[rows])))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_it_computes_in_float32_at_least_and_answers_in_the_particles_dtype(kind, dtype):
    x, y = torch.randn(2, 40, 2).to(dtype)
    estimator = kind(bandwidth=1.0)
    exact = estimator(x.double(), target_for(kind, y.double()))
    with torch.autocast("cpu", torch.bfloat16):
        ours = estimator(x, target_for(kind, y))
    assert_close(ours, exact.to(dtype), atol=1e-4, rtol=max(torch.finfo(dtype).eps, 1e-3))


def test_it_survives_copying(kind):
    x, y = torch.randn(2, 30, 2)
    estimator = kind(bandwidth=nn.Parameter(torch.tensor([0.75])))
    loaded = kind(bandwidth=nn.Parameter(torch.ones(1)))
    loaded.load_state_dict(estimator.state_dict())
    copies = [pickle.loads(pickle.dumps(estimator)), copy.deepcopy(estimator).double(), loaded]
    for again in copies:
        assert_close(again(x, target_for(kind, y)), estimator(x, target_for(kind, y)))


def gradcheck(build, kind, d):
    x, y, at = (torch.randn(n, d, dtype=torch.float64) for n in (9, 8, 3))
    inputs = [x, y, at, torch.rand(9) + 0.5, torch.rand(8) + 0.5, torch.tensor([1.1 * d**0.5])]

    def field(x, y, at, x_weights, y_weights, bandwidth):
        target = fl.Samples(y, weights=y_weights)
        if kind not in SAMPLE_ESTIMATORS:
            target = torch.distributions.Normal(y.mean(0), 1.0)
        result = build(bandwidth=bandwidth).estimate(fl.Samples(x, weights=x_weights), target, at)
        return result.velocity, result.log_ratio

    inputs = [t.double().requires_grad_() for t in inputs]
    return torch.autograd.gradcheck(field, inputs, fast_mode=True, atol=1e-5)


@pytest.mark.parametrize("d", [2, 34])
def test_gradients_reach_points_weights_and_bandwidth(kind, d):
    assert gradcheck(kind, kind, d)


@pytest.mark.parametrize("kind", SAMPLE_ESTIMATORS)
@pytest.mark.parametrize(
    "divergence",
    ["forward_kl", "pearson", "neyman", "jensen_shannon", "hellinger", "total_variation"],
)
@pytest.mark.parametrize("d", [2, 14])
def test_gradients_of_every_divergence(kind, divergence, d):
    assert gradcheck(partial(kind, divergence), kind, d)


def test_gradients_pass_through_the_median_rule(kind):
    x, y = torch.randn(2, 7, 2, dtype=torch.float64)
    estimator = kind(bandwidth="median")
    assert torch.autograd.gradcheck(
        lambda x: estimator(x, target_for(kind, y)), [x.requires_grad_()], fast_mode=True
    )


def test_backward_keeps_nothing_of_quadratic_size(kind):
    x, y = torch.randn(2, 500, 2, requires_grad=True)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), lambda _: x):
        kind(bandwidth=1.0)(x, target_for(kind, y))
    assert 0 < max(sizes) <= 500 * 8


def test_inputs_and_global_state_are_left_alone(kind):
    x, y = torch.randn(2, 30, 2)
    before = x.clone(), y.clone(), torch.get_rng_state()
    first, second = (kind()(x, target_for(kind, y)) for _ in range(2))
    assert_close((x, y, torch.get_rng_state(), second), (*before, first), atol=0, rtol=0)


def test_it_runs_in_inference_mode(kind):
    x, y = torch.randn(2, 30, 2)
    with torch.inference_mode():
        ours = kind()(x.clone(), target_for(kind, y.clone()))
    assert_close(ours, kind()(x, target_for(kind, y)))
