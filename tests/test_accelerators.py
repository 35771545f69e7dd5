"""Readiness for a GPU without one. Meta tensors have no values, so reading any is an error."""

import pytest
import torch
from reference import ESTIMATORS, relative, standard_log_density, target_for
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import flowlayers as fl
from flowlayers._ops import newton, solver
from flowlayers._ops.backends import tiled
from flowlayers.metrics import (
    EnergyDistance,
    FDivergence,
    energy_distance,
    f_divergence,
    sample_quality,
)


class OneDevice(TorchDispatchMode):
    """Rejects what CUDA rejects, mixed devices, and what makes it wait, solvers' error checks."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert "_linalg_check_errors" not in str(func)
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        devices = {t.device for t in tensors if t.ndim or t.is_meta}
        assert len(devices) <= 1 or func is torch.ops.aten.copy_.default, f"{func} mixes devices"
        return func(*args, **(kwargs or {}))


def test_the_check_catches_mixed_devices():
    with OneDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


def learned():
    return nn.Parameter(torch.ones(1))


def space(d):
    return fl.FeatureSpace(fl.KernelDensity(bandwidth=1.0), nn.Linear(d, 2))


# Each gives a module, and whether its target is a density.
MODULES = {
    "forward KL": lambda d: fl.LocalLinear("forward_kl", bandwidth="median"),
    "cross-validation": lambda d: fl.KernelDensity(),
    "loss": lambda d: fl.FlowLoss(queue_size=20),
    "linear loss": lambda d: fl.FlowLoss(fl.LocalLinear()),
    "feature loss": lambda d: fl.FlowLoss(space(d)),
    "layer": lambda d: fl.FlowLayer(steps=2),
    "feature layer": lambda d: fl.FlowLayer(space(d), step_size=learned()),
    "feature space": space,
    "total variation": lambda d: fl.LocalLinear("total_variation", bandwidth=1.0),
}


def run(call, d=2, target=None):
    x = torch.empty(12, d, device="meta", requires_grad=True)
    y = fl.Samples(torch.empty(10, d, device="meta"), weights=torch.empty(10, device="meta"))
    with OneDevice():
        result = call(x, y if target is None else target(y))
        if result.requires_grad:
            result.sum().backward()
    return result, x.grad


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_estimators(kind):
    estimator = kind(bandwidth=learned()).to("meta")
    _, gradient = run(estimator, target=lambda y: target_for(kind, y))
    assert gradient.is_meta and estimator.bandwidth.grad.is_meta


@pytest.mark.parametrize("build", MODULES.values(), ids=MODULES.keys())
def test_modules(build):
    assert run(build(2).to("meta"))[1].is_meta


def test_conjugate_gradients():
    assert run(fl.LocalLinear("forward_kl", bandwidth=1.0), d=20)[1].is_meta


def test_flows_metrics_and_the_callback():
    calls = [
        lambda x, y: fl.flow(x, y, steps=2),
        lambda x, y: fl.FlowLayer()(x, standard_log_density),
        lambda x, y: fl.ParticleFlow(fl.Particles(torch.zeros(9, 2)).to("meta")).step(y),
        lambda x, y: f_divergence(x, y, estimator=fl.KernelDensity(bandwidth=1.0)),
        f_divergence,
        energy_distance,
        lambda x, y: energy_distance(x, y, unbiased=True),
        lambda x, y: sample_quality(x, y)["particle_accuracy"],
        FDivergence(estimator=fl.KernelDensity(bandwidth=1.0)).to("meta"),
        EnergyDistance().to("meta"),
        fl.DensityRatioPreservingMap(2, 1).to("meta").loss,
    ]
    assert all(run(call)[0].is_meta for call in calls)


@pytest.mark.parametrize("divergence", ["backward_kl", "hellinger"])
@pytest.mark.parametrize("d", [2, 16])
def test_an_accelerators_fixed_iterations_reach_the_same_field(divergence, d, monkeypatch):
    x, y = torch.randn(100, d), torch.randn(100, d) + 1 / d**0.5
    estimator = fl.LocalLinear(divergence, bandwidth=0.4 * d**0.5)
    adaptive = estimator(x, y)
    for module, name in [
        (newton, "on_host"),
        (newton, "readable"),
        (solver, "on_host"),
        (solver, "readable"),
        (tiled, "on_host"),
    ]:
        monkeypatch.setattr(module, name, lambda _: False)
    fixed = estimator.estimate(x, y)
    assert fixed.converged.all() and relative(fixed.velocity, adaptive) < 1e-3
