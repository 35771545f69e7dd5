"""Estimators under torch's own tools, and what a second derivative does."""

import pytest
import torch
from models import noise
from reference import relative, standard_log_density
from torch import nn

import flowlayers as fl
from flowlayers._base.devices import TRACEABLE
from flowlayers.metrics import energy_distance, f_divergence

X, Y = noise(20, 3), noise(18, 3, seed=1) + 0.5


class Model(nn.Module):
    def __init__(self, estimator, labels=None):
        super().__init__()
        self.estimator, self.labels = estimator, labels

    def forward(self, x, y):
        if self.labels is not None:
            x, y = (fl.Samples(t, labels=self.labels[: len(t)]) for t in (x, y))
        return self.estimator(x, standard_log_density if self.estimator.takes_scores else y)


CLASSES = torch.arange(20) % 3
MODELS = {
    "backward KL": Model(fl.LocalLinear(bandwidth=1.0)),
    "classes": Model(
        fl.LocalLinear("total_variation", bandwidth=nn.Parameter(torch.ones(1))), CLASSES
    ),
    "probabilities": Model(fl.KernelDensity(bandwidth=1.0), noise(20, 2).softmax(1)),
    "quadratic": Model(fl.LocalQuadratic("hellinger", bandwidth=1.0)),
    "density": Model(fl.SVGD(bandwidth=1.0)),
}
TOOLS = {
    "compile": lambda model: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "export": lambda model: torch.export.export(model, (X, Y)).module(),
    "vmap": lambda model: lambda x, y: torch.vmap(model, (0, None))(torch.stack([x + 1, x]), y)[1],
}


def with_gradient(call):
    x = X.clone().requires_grad_()
    velocity = call(x, Y)
    return torch.cat([velocity, *torch.autograd.grad(velocity.square().sum(), x)])


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS.keys())
@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.skipif(not TRACEABLE, reason="an older torch")
def test_a_tool_gives_eagers_results(tool, model):
    torch.compiler.reset()
    assert relative(with_gradient(TOOLS[tool](model)), with_gradient(model)) < 1e-5


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS.keys())
def test_func_grad_gives_eagers_gradient_for_each_of_a_batch(model):
    gradient = torch.func.grad(lambda x: model(x, Y).square().sum())
    truth = with_gradient(model)[len(X) :]
    assert relative(gradient(X), truth) < 1e-5
    assert relative(torch.vmap(gradient)(torch.stack([X, X + 1]))[0], truth) < 1e-5


def test_a_traced_call_passes_nan_on_instead_of_raising():
    bad = torch.stack([Y, Y.index_fill(0, torch.tensor(3), torch.nan)])
    for d in (3, 15):
        x, y = X.repeat(1, d // 3), bad.repeat(1, 1, d // 3)
        fields = torch.vmap(fl.LocalLinear(bandwidth=2.0), (None, 0))(x, y)
        assert fields[0].isfinite().all() and fields[1].isnan().all()


def test_a_bandwidth_rule_is_a_graph_break():
    estimator = fl.KernelDensity()
    assert torch.equal(torch.compile(estimator, backend="aot_eager")(X, Y), estimator(X, Y))


def test_labels_that_cannot_be_read_refuse_a_rule():
    with pytest.raises(ValueError, match="numeric bandwidth"):
        TOOLS["vmap"](Model(fl.LocalLinear(), CLASSES))(X, Y)


def penalty(call, x):
    return torch.autograd.grad(call(x).square().sum(), x, create_graph=True)[0].square().sum()


ROUTES = {
    "backward": lambda call, x: penalty(call, x).backward(),
    "grad": lambda call, x: torch.autograd.grad(penalty(call, x), x),
    "hessian": lambda call, x: torch.autograd.functional.hessian(lambda z: call(z).sum(), x),
    "func": lambda call, x: torch.func.grad(
        lambda z: torch.func.grad(lambda w: call(w).sum())(z).sum()
    )(x),
}
CALLS = {
    "linear": lambda x: fl.LocalLinear(bandwidth=1.0)(x, Y),
    "wide forward KL": lambda x: fl.LocalLinear("forward_kl", bandwidth=3.0)(
        x.repeat(1, 5), Y.repeat(1, 5)
    ),
    "at": lambda x: fl.KernelDensity(bandwidth=1.0)(X, Y, at=x),
    "layer": lambda x: fl.FlowLayer(fl.LocalLinear(bandwidth=1.0))(x, Y),
    "energy": lambda x: energy_distance(x, Y),
    "divergence": lambda x: f_divergence(x, Y, estimator=fl.KernelDensity(bandwidth=1.0)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS.keys())
@pytest.mark.parametrize("route", ROUTES)
def test_a_second_derivative_is_refused_by_every_route(route, call):
    with pytest.raises(RuntimeError, match="no second derivative"):
        ROUTES[route](call, X.clone().requires_grad_())


def test_forward_mode_is_refused():
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="jvp"):
        CALLS["linear"](torch.autograd.forward_ad.make_dual(X, X))


@pytest.mark.parametrize("divergence", ["backward_kl", "hellinger"])
@pytest.mark.parametrize("d", [3, 15])
def test_the_back_ends_give_equal_gradients(divergence, d):
    def outcome(backend):
        estimator = fl.LocalLinear(divergence, bandwidth=d**0.5, backend=backend)
        return with_gradient(
            lambda x, y: estimator(x.repeat(1, d // 3), y.repeat(1, d // 3))[:, :3]
        )

    assert all(relative(outcome(name), outcome("tiled")) < 1e-4 for name in ("auto", "fused"))
