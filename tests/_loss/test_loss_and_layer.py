import pytest
import torch
from reference import standard_log_density
from torch import nn

import flowlayers as fl


def test_the_layer_is_the_flow():
    x, y = torch.randn(2, 40, 2)
    assert torch.equal(fl.FlowLayer(steps=4)(x, y), fl.flow(x, y, steps=4))


@pytest.mark.parametrize("kind", [fl.LocalLinear, fl.LocalQuadratic, fl.NadarayaWatson])
@pytest.mark.parametrize("scheme", ["proximal", "euler"])
@pytest.mark.parametrize("d", [2, 10])
def test_the_layers_gradients(kind, scheme, d):
    def moved(x, y, bandwidth, step_size):
        layer = fl.FlowLayer(kind(bandwidth=bandwidth), steps=2, step_size=step_size, scheme=scheme)
        return layer(x, fl.Score(lambda z: y[0] - z) if kind is fl.NadarayaWatson else y)

    inputs = torch.randn(8, d), torch.randn(7, d), torch.tensor([d**0.5]), torch.tensor([0.3])
    inputs = [t.double().requires_grad_() for t in inputs]
    assert torch.autograd.gradcheck(moved, inputs, fast_mode=True)


def test_the_layer_has_finite_gradients_under_a_density_with_flat_directions():
    x = torch.randn(30, 4, requires_grad=True)
    fl.FlowLayer(steps=2)(x, lambda z: standard_log_density(z[:, :2])).square().sum().backward()
    assert x.grad.isfinite().all()


def test_learned_lengths_are_parameters():
    estimator = fl.LocalLinear(bandwidth=nn.Parameter(torch.ones(1)))
    layer = fl.FlowLayer(estimator, step_size=nn.Parameter(torch.ones(1)))
    assert set(dict(layer.named_parameters())) == {"step_size", "estimator.bandwidth"}


@pytest.mark.parametrize("module", [fl.FlowLoss(), fl.FlowLayer(fl.LocalLinear(bandwidth=1.0))])
def test_they_run_under_torch_compile_without_recompiling(module):
    linear, y = nn.Linear(2, 2), torch.randn(30, 2)

    def step(x):
        return module(linear(x).tanh(), y).square().sum()

    compiled = torch.compile(step, backend="aot_eager")
    compiled(torch.randn(30, 2))
    x = torch.randn(30, 2)
    with torch._dynamo.config.patch(error_on_recompile=True):
        ours, eager = (torch.autograd.grad(f(x), linear.weight) for f in (compiled, step))
    torch.testing.assert_close(ours, eager)
