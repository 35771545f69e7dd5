"""The layer's query points, and the layer under torch's transforms."""

import pytest
import torch
from reference import relative, standard_log_density
from torch import nn

import flowlayers as fl
from flowlayers._base.devices import TRACEABLE

LAYERS = {
    "default": lambda: fl.FlowLayer(steps=3),
    "fixed": lambda: fl.FlowLayer(fl.LocalLinear(bandwidth=1.0), steps=2),
    "features": lambda: fl.FlowLayer(fl.FeatureSpace(fl.KernelDensity(), nn.Linear(2, 2))),
}


@pytest.mark.parametrize("build", LAYERS.values(), ids=LAYERS.keys())
@pytest.mark.parametrize("labelled", [False, True])
def test_query_points_move_like_particles_and_shape_nothing(build, labelled):
    def sample(rows):
        return fl.Samples(rows, labels=torch.arange(len(rows)) % 2 if labelled else None)

    layer, x, y = build(), torch.randn(60, 2), 3 * torch.randn(60, 2).sign() + torch.rand(60, 2)
    moved = layer(sample(x), sample(y))
    crowd = torch.cat([x[:5], torch.full((20, 2), 1.5)])
    assert relative(layer(sample(x), sample(y), at=sample(crowd))[:5], moved[:5]) < 1e-3
    assert relative(layer(sample(x), sample(y), at=sample(x[:1])), moved[:1]) < 1e-3


def test_query_points_towards_a_density_and_through_a_batch():
    layer, x = fl.FlowLayer(steps=2), torch.randn(3, 20, 2) + 1
    moved = layer(x, standard_log_density, at=x[0, :4])
    assert moved.shape == (3, 4, 2)
    assert relative(moved[0], layer(x[0], standard_log_density)[:4]) < 1e-3


def test_query_points_have_gradients():
    x, y = torch.randn(2, 30, 2).double()
    at = torch.randn(3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda at: LAYERS["fixed"]()(x, y, at), at, fast_mode=True)


def test_a_single_particle_is_pointed_to_at():
    with pytest.raises(ValueError, match="at=row"):
        fl.FlowLayer()(torch.randn(1, 2), torch.randn(9, 2))
    with pytest.raises(ValueError, match=r"at\[None\]"):
        fl.FlowLayer()(torch.randn(9, 2), torch.randn(9, 2), at=torch.randn(2))


def test_a_learned_step_size_gets_a_gradient_even_if_no_step_needs_it():
    layer, x = fl.FlowLayer(step_size=nn.Parameter(torch.ones(1))), torch.randn(50, 2)
    layer(x, 2 * x + 1).sum().backward()
    assert layer.step_size.grad == 0


class Model(nn.Module):
    def __init__(self, density):
        super().__init__()
        self.density, kind = density, fl.NadarayaWatson if density else fl.LocalLinear
        self.layer = fl.FlowLayer(kind(bandwidth=1.0), step_size=nn.Parameter(torch.ones(1)))

    def forward(self, x, y):
        target = (lambda z: -(z - y[0]).square().sum(-1)) if self.density else y
        return self.layer(x, target).square().sum()


@pytest.mark.parametrize("density", [False, True])
@pytest.mark.skipif(not TRACEABLE, reason="an older torch")
def test_a_numeric_bandwidth_compiles_exports_and_transforms(density):
    model, (xs, ys) = Model(density), torch.randn(2, 2, 12, 2)
    x, y = xs.requires_grad_()[0], ys[0]

    def with_gradient(value):
        return value.detach(), torch.autograd.grad(value, xs)[0][0]

    eager = with_gradient(model(x, y))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    exported = torch.export.export(model, (x.detach(), y)).module()
    for ours in (
        with_gradient(compiled(x, y)),
        with_gradient(torch.vmap(model)(xs, ys)[0]),
        (exported(x.detach(), y), torch.func.grad(model)(x.detach(), y)),
    ):
        torch.testing.assert_close(ours, eager, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("bandwidth", ["auto", "cv"])
def test_other_bandwidths_compile_through_a_graph_break(bandwidth):
    layer, (x, y) = fl.FlowLayer(fl.KernelDensity(bandwidth=bandwidth)), torch.randn(2, 20, 2)
    torch.testing.assert_close(torch.compile(layer, backend="eager")(x, y), layer(x, y))


@pytest.mark.parametrize("density", [False, True])
def test_a_second_derivative_through_a_fit_is_refused(density):
    x, y = torch.randn(12, 2, requires_grad=True), torch.randn(12, 2)
    (gradient,) = torch.autograd.grad(Model(density)(x, y), x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(gradient.square().sum(), x)
