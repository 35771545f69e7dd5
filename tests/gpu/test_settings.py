"""Every entry point against float64 on the CPU, under the settings that GPU users choose.

Without a GPU, a dispatch mode does to the CPU's arithmetic what those settings do to CUDA's.
"""

import copy
from contextlib import ExitStack, contextmanager, nullcontext

import pytest
import torch
from models import noise
from mps import mimicked_mps
from reference import relative, standard_log_density
from torch import nn

import flowlayers as fl
from benchmarks.gpu.counting import Inside
from flowlayers import metrics
from flowlayers._base.devices import exact
from flowlayers._ops.backends import optional

CUDA = torch.cuda.is_available()
DEVICE = "cuda" if CUDA else "cpu"
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "matmul", "addmm_", "baddbmm_", "linear", "einsum"}


class LikeCuda(Inside):
    """Rounds the factors of float32 products to TF32, and refuses what is not deterministic."""

    def run(self, func, args, kwargs):
        name = func.overloadpacket.__name__
        if torch.are_deterministic_algorithms_enabled():
            with_indices = name in ("median", "nanmedian", "kthvalue") and len(args) > 1
            running = name == "cumsum" and args[0].is_floating_point()
            weighted = name == "bincount" and len(args) > 1 and args[1] is not None
            assert not (with_indices or running or weighted), f"{func} is not deterministic on CUDA"
        if name in PRODUCTS and torch.get_float32_matmul_precision() != "highest":
            args = (*args[:-2], *map(rounded, args[-2:]))
        return func(*args, **kwargs)


def rounded(factor):
    if not isinstance(factor, torch.Tensor) or factor.dtype != torch.float32:
        return factor
    return (factor.view(torch.int32) & -(2**13)).view(torch.float32)


@contextmanager
def setting(*names):
    precision = next((name for name in names if name in ("high", "medium")), "highest")
    with ExitStack() as stack:
        torch.set_float32_matmul_precision(precision)
        stack.callback(torch.set_float32_matmul_precision, "highest")
        torch.use_deterministic_algorithms("deterministic" in names)
        stack.callback(torch.use_deterministic_algorithms, False)
        stack.enter_context(torch.autocast(DEVICE, torch.bfloat16, "autocast" in names))
        stack.enter_context(nullcontext() if CUDA else LikeCuda())
        if not CUDA:  # As on a GPU, nothing may count on being on the host to pick an algorithm.
            patch = stack.enter_context(pytest.MonkeyPatch.context())
            patch.setattr("flowlayers._ops.neighbours.on_host", lambda _: False)
        yield
        assert torch.get_float32_matmul_precision() == precision
        assert torch.are_deterministic_algorithms_enabled() == ("deterministic" in names)
        assert torch.is_autocast_enabled(DEVICE) == ("autocast" in names)


def test_the_settings_do_harm_unguarded_arithmetic():
    x = noise(256, 256).to(DEVICE)
    with setting("high"):
        harmed = x @ x
    assert relative(harmed, x.double() @ x.double()) > 1e-4
    with setting("deterministic"), pytest.raises((AssertionError, RuntimeError), match="determin"):
        x.nanmedian(0)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="an older torch")
def test_the_newer_flags_are_lifted_and_put_back():
    flags = torch.backends.cuda.matmul
    before, flags.fp32_precision = flags.fp32_precision, "tf32"
    try:
        with exact(torch.device(DEVICE)):
            assert flags.fp32_precision == "ieee"
        assert flags.fp32_precision == "tf32"
    finally:
        flags.fp32_precision = before


def labelled(call):
    def marked(points):
        index = torch.arange(len(points), device=points.device)
        return fl.Samples(points, weights=(1 + index % 4).to(points.dtype), labels=index % 2)

    return lambda x, y: call(marked(x), marked(y))


def with_context(call):
    def conditioned(points):
        return fl.Samples(points, context=noise(len(points), 2).to(points))

    return lambda x, y: call(conditioned(x), conditioned(y))


class TwoViews(nn.Module):
    def forward(self, x):
        return [x, x[..., None]]


def to_density(call):
    return lambda x, y: call(x, lambda z: standard_log_density(z - y.mean(0)))


def measured(metric):
    def call(x, y):
        fresh = copy.deepcopy(metric).to(x.device)
        fresh.update(x.detach(), y.detach())
        return fresh.compute()

    return call


def stepped(x, y):
    callback = fl.ParticleFlow(x, y.detach(), anneal_steps=3)
    return [callback.step() for _ in range(3)][-1]


def in_features(build):
    return lambda x, y: build(fl.DensityRatioPreservingMap(x.shape[1], 2).to(x))(x, y)


def fitted_basis(x, y):
    return fl.DensityRatioPreservingMap(x.shape[1], 1).to(x).fit(x, y, steps=1).basis.detach().abs()


def on_modes(call):
    """Three modes 20 units apart, which is where rounded products did most harm."""

    def spread(points):
        return points + 20 * (torch.arange(len(points), device=points.device)[:, None] % 3 - 1) / 2

    return lambda x, y: call(spread(x[:, :2] / 3), spread(y[:, :2] / 3))


ENTRIES = {
    "backward KL": fl.LocalLinear(bandwidth=3.0),
    "backward KL on modes": on_modes(fl.LocalLinear(bandwidth=0.3)),
    "forward KL with labels": labelled(fl.LocalLinear("forward_kl", bandwidth="median")),
    "Hellinger on modes": on_modes(fl.LocalLinear("hellinger", bandwidth=0.3)),
    "a custom f": fl.LocalLinear(fl.Divergence(lambda r: r * r.log()), bandwidth=6.0, subset=50),
    "cross-validation": fl.KernelDensity(),
    "LocalQuadratic": fl.LocalQuadratic(bandwidth=3.0),
    "NadarayaWatson": to_density(fl.NadarayaWatson()),
    "SVGD": to_density(fl.SVGD()),
    "FlowLayer": fl.FlowLayer(steps=2),
    "FlowLayer to a density": to_density(fl.FlowLayer(steps=2)),
    "flow": lambda x, y: fl.flow(x, y, steps=3),
    "flow to a density": to_density(lambda x, target: fl.flow(x, target, steps=3)),
    "ParticleFlow": stepped,
    "FlowMap": lambda x, y: fl.FlowMap().fit(x, y)(x),
    "integrate": lambda x, y: fl.integrate([y.detach(), x.detach()], reference=0)[1](x),
    "LandmarkField": lambda x, y: fl.LandmarkField().fit(x, y).log_ratio(x),
    "two_sample_test": lambda x, y: metrics.two_sample_test(x, y)["particle_scores"],
    "FlowLoss": fl.FlowLoss(),
    "FlowLoss with labels": labelled(fl.FlowLoss()),
    "FlowLoss with a context": with_context(fl.FlowLoss()),
    "FlowLoss with views": lambda x, y: fl.FlowLoss(fl.FeatureSpace(None, TwoViews()))(x, y),
    "FlowLoss to a density": to_density(fl.FlowLoss()),
    "FlowLoss with an estimator": fl.FlowLoss(fl.LocalLinear()),
    "FeatureSpace": in_features(lambda s: fl.FeatureSpace(fl.LocalLinear(bandwidth=1.0), s)),
    "FlowLayer in features": in_features(lambda s: fl.FlowLayer(fl.FeatureSpace(None, s))),
    "the feature map's loss": in_features(lambda s: s.loss),
    "the feature map's fit": fitted_basis,
    "f_divergence": metrics.f_divergence,
    "energy_distance": metrics.energy_distance,
    "sample_quality": lambda x, y: torch.stack(
        list(metrics.sample_quality(x, y).values())
    ).detach(),
    "FDivergence": measured(metrics.FDivergence()),
    "EnergyDistance": measured(metrics.EnergyDistance()),
}
SETTINGS = ["high", "medium", "autocast", "deterministic"]


def outcome(call, d, device, dtype):
    """The result, and its gradient in the particles if it has one."""
    x, y = (
        t.to(device, dtype).requires_grad_() for t in (noise(90, d), noise(80, d, seed=1) + 0.5)
    )
    call = copy.deepcopy(call).to(device) if isinstance(call, nn.Module) else call
    result = call(x, y)
    assert result.device.type == torch.device(device).type
    if not result.requires_grad:
        return [result]
    return [
        result,
        *torch.autograd.grad(
            result, x, noise(*result.shape or (1,), seed=2).to(result).view_as(result)
        ),
    ]


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.parametrize("d", [2, 16] if CUDA else [16])
def test_results_and_gradients_do_not_depend_on_the_settings(name, d):
    plain = outcome(ENTRIES[name], d, DEVICE, torch.float32)
    for ours, truth in zip(plain, outcome(ENTRIES[name], d, "cpu", torch.float64), strict=True):
        assert relative(ours, truth) < 5e-3
    for names in [[name] for name in SETTINGS] if CUDA else [SETTINGS]:
        with setting(*names):
            results = outcome(ENTRIES[name], d, DEVICE, torch.float32)
        for ours, truth in zip(results, plain, strict=True):
            assert relative(ours, truth) < (1e-3 if CUDA else 2e-5), names
    assert not optional.faults


@pytest.mark.parametrize("name", ENTRIES)
def test_every_entry_point_runs_without_float64_eigh_or_qr(name):
    expected = outcome(ENTRIES[name], 5, "cpu", torch.float32)
    with mimicked_mps() as device:
        results = [result.cpu() for result in outcome(ENTRIES[name], 5, device, torch.float32)]
    for ours, truth in zip(results, expected, strict=True):
        # Ties are broken by noise that follows the precision, which may turn one row's vote.
        assert relative(ours, truth) < (2e-2 if name == "sample_quality" else 5e-3)


def test_a_large_flow_and_a_posterior_run_there_too():
    x, y = noise(2600, 2), noise(2600, 2, seed=1).sign() + 0.1 * noise(2600, 2, seed=2)
    with mimicked_mps() as device:
        moved = fl.flow(x.to(device), y.to(device), steps=2).cpu()
        samples = fl.posterior(standard_log_density, x[:100].to(device)).samples.cpu()
    assert moved.abs().min() > 0.5 and (samples.std(0) - 1).abs().max() < 0.2
    with setting(*SETTINGS):
        assert fl.flow(x.to(DEVICE), y.to(DEVICE), steps=2).abs().min() > 0.5


@pytest.mark.skipif(not CUDA, reason="no CUDA device")
@pytest.mark.parametrize(
    "module",
    [fl.LocalLinear(bandwidth=3.0), fl.FlowLayer(fl.LocalLinear(bandwidth=3.0)), fl.FlowLoss()],
)
def test_a_cuda_graph_replays_on_new_rows(module):
    x, y = noise(200, 16).cuda(), noise(200, 16, seed=1).cuda()
    module(x, y)  # Kernels compile and are checked now.
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = module(x, y)
    y += 0.5
    graph.replay()
    assert relative(result, module(x, y)) < 1e-4


def test_a_posterior_does_not_depend_on_the_settings():
    """Chains amplify rounding, so float64 gives other draws; the same arithmetic gives the same."""
    start, matrix = noise(60, 2).to(DEVICE), torch.tensor([[1.1, 0.7], [0, 2.3]], device=DEVICE)

    def samples():
        return fl.posterior(lambda x: standard_log_density(x @ matrix - 3), start).samples

    plain = samples()
    with setting(*SETTINGS):
        assert relative(samples(), plain) < 1e-3
