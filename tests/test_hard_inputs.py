"""Inputs that break libraries like this one, through every entry point that takes two samples."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from reference import SAMPLE_ESTIMATORS, relative, standard_log_density
from torch import nn
from torch.testing import assert_close

import flowlayers as fl
from flowlayers.metrics import EnergyDistance, FDivergence, energy_distance, f_divergence


def points_of(x):
    return x.points if isinstance(x, fl.Samples) else x


def stepped(x, y):
    callback = fl.ParticleFlow(x, y, anneal_steps=3)
    return [callback.step() for _ in range(3)][-1]


def measured(metric, x, y):
    metric.update(x, y)
    return metric.compute()


def loss_gradient(x, y, estimator=None):
    leaf = points_of(x).detach().requires_grad_()
    x = fl.Samples(leaf, weights=x.weights, labels=x.labels) if isinstance(x, fl.Samples) else leaf
    return -torch.autograd.grad(fl.FlowLoss(estimator)(x, y), leaf)[0]


FIELDS = {
    "linear": lambda x, y: fl.LocalLinear()(x, y),
    "forward": lambda x, y: fl.LocalLinear("forward_kl", bandwidth="median")(x, y),
    "hellinger": lambda x, y: fl.LocalLinear("hellinger", bandwidth="median")(x, y),
    "quadratic": lambda x, y: fl.LocalQuadratic()(x, y),
    "density": lambda x, y: fl.KernelDensity()(x, y),
    "features": lambda x, y: fl.FeatureSpace(fl.LocalLinear(), nn.Identity())(x, y),
}
MOVERS = {
    "flow": lambda x, y: fl.flow(x, y, steps=3),
    "layer": lambda x, y: fl.FlowLayer(steps=2)(x, y),
    "callback": stepped,
}
VALUES = {
    "loss": lambda x, y: fl.FlowLoss()(x, y),
    "linear loss": lambda x, y: fl.FlowLoss(fl.LocalLinear())(x, y),
    "f_divergence": f_divergence,
    "energy_distance": energy_distance,
    "FDivergence": lambda x, y: measured(FDivergence(), x, y),
    "EnergyDistance": lambda x, y: measured(EnergyDistance(), x, y),
}
ALL = FIELDS | MOVERS | VALUES
STEPS = {name: lambda x, y, f=f: f(x, y) - points_of(x) for name, f in MOVERS.items()}
PUSHES = FIELDS | STEPS | {"loss": loss_gradient}


def over(entries):
    return pytest.mark.parametrize("call", entries.values(), ids=entries.keys())


@pytest.fixture
def x():
    return torch.randn(40, 3)


@pytest.fixture
def y():
    return torch.randn(30, 3) + 0.5


@over(ALL)
@pytest.mark.filterwarnings("ignore:The samples hardly overlap")
def test_degenerate_samples_give_finite_values(call, x, y):
    mostly_equal = torch.cat([x[:1].expand(30, 3), x[:10]])
    cases = [
        (x[:1].expand(40, 3), y),
        (x, y[:1].expand(30, 3)),
        (torch.ones(5, 3), torch.ones(4, 3)),
        (mostly_equal, mostly_equal + 1),
        (x[:1], y[:1]),
        (x[:2], y[:2]),
        (torch.randn(5, 40), torch.randn(6, 40)),
    ]
    assert all(call(*case).isfinite().all() for case in cases)


@pytest.mark.parametrize("kind", [fl.NadarayaWatson, fl.SVGD])
@pytest.mark.parametrize("start", [torch.ones(20, 2), torch.ones(1, 2), torch.eye(5, 40)])
def test_degenerate_particles_under_a_density(kind, start):
    assert kind().estimate(start, standard_log_density).bandwidth > 0
    assert fl.flow(start, standard_log_density, kind(), steps=5).isfinite().all()


def test_a_collapsed_start_spreads():
    target = torch.randn(200, 2) + 3
    assert relative(fl.flow(torch.zeros(200, 2), target).std(0), target.std(0)) < 0.1
    assert relative(fl.flow(torch.zeros(200, 2), standard_log_density).std(0), torch.ones(2)) < 0.15
    by_the_paper = fl.flow(torch.zeros(200, 2), target, fl.LocalLinear(bandwidth=1.0))
    assert relative(by_the_paper.std(0), target.std(0)) < 0.25


@pytest.mark.parametrize("kind", SAMPLE_ESTIMATORS)
@pytest.mark.parametrize("divergence", ["backward_kl", "forward_kl", "neyman", "jensen_shannon"])
@pytest.mark.parametrize(("distance", "bandwidth"), [(1000, 1.0), (10, 1e-6)])
def test_samples_without_overlap_point_at_the_target_or_warn(
    kind, divergence, distance, bandwidth, x, y
):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        velocity = kind(divergence, bandwidth=bandwidth)(x, y + distance)
    assert velocity.isfinite().all()
    assert (velocity.sum(-1) > 0).all() or any("overlap" in str(w.message) for w in caught)


@over(PUSHES)
def test_an_offset_changes_nothing(call, x, y):
    x, y = x + 1e4 - 1e4, y + 1e4 - 1e4
    assert relative(call(x + 1e4, y + 1e4), call(x, y)) < (5e-3 if call in STEPS.values() else 1e-3)


@over(PUSHES)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_scale_the_result(call, unit, x, y):
    factor = 1 / unit if call in FIELDS.values() else unit
    assert relative(call(x * unit, y * unit), call(x, y) * factor) < 1e-3


@over(VALUES)
@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_values_follow_units_and_offsets(call, unit, offset, x, y):
    power = round(float((call(2 * x, 2 * y) / call(x, y)).log2()))
    assert relative(call(x * unit + offset, y * unit + offset), call(x, y) * unit**power) < 1e-2


@over(PUSHES)
def test_a_constant_column_stays_put(call, x, y):
    x[:, 1] = y[:, 1] = 0.3
    push = call(x, y)
    assert push[:, 1].abs().max() <= 1e-6 * push.abs().max()


@over({name: call for name, call in ALL.items() if name not in ("callback", *list(VALUES)[-2:])})
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64, torch.int64])
def test_results_come_back_in_the_particles_dtype(call, dtype, x, y):
    x = (3 * x).to(dtype)
    ours = call(x, 3 * y)
    assert ours.dtype == (dtype if dtype.is_floating_point else torch.float32)
    assert relative(ours, call(x.double(), 3 * y.double())) < 1e-2
    assert call(x.float(), y.double()).dtype == torch.float32


@over(ALL)
def test_autocast_changes_nothing(call, x, y):
    with torch.autocast("cpu", torch.bfloat16):
        ours = call(x, y)
    assert_close(ours, call(x, y))


@over(ALL)
def test_bad_samples_are_named(call, x, y):
    first = "generated" if call in list(VALUES.values())[:2] else "particles"
    cases = [
        (x.index_fill(0, torch.tensor(3), torch.nan), y, f"{first} must be finite.*row 3"),
        (x, y.index_fill(0, torch.tensor(3), torch.inf), "target must be finite"),
        (x[:0], y, f"{first} is empty"),
        (x, y[:0], "target is empty"),
        (x, y[:, :2], "target.*width"),
        (x, y.to("meta"), "target.*device"),
        (x[:, 0], y[:, 0], "unsqueeze"),
        (x.view(40, 3, 1, 1), y.view(30, 3, 1, 1), "(?i)flatten"),
    ]
    for particles, target, message in cases:
        if call is stepped and target.is_meta:
            continue  # The callback moves a fixed target to its particles.
        with pytest.raises(ValueError, match=message):
            call(particles, target)
    with pytest.raises(TypeError, match="from_numpy"):
        call(x, np.zeros((3, 3)))
    with pytest.raises(TypeError, match=r"target\[0\]"):
        call(x, [y])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fl.LocalLinear("backwards_kl"), "'hellinger'.*Did you mean 'backward_kl'"),
        (lambda: FDivergence("kl"), "'forward_kl'"),
        (lambda: fl.KernelDensity(bandwidth="meadian"), "Did you mean 'median'"),
        (lambda: fl.SVGD(bandwidth="cv"), "'median'"),
        (lambda: fl.LocalQuadratic(bandwidth=-1.0), "bandwidth.*positive"),
        (lambda: fl.NadarayaWatson(bandwidth=torch.zeros(1)), "bandwidth.*positive"),
        (lambda: fl.LocalLinear(ridge=-1), "ridge.*non-negative"),
        (lambda: fl.LocalLinear(backend="cuda"), "'compiled'"),
        (lambda: fl.FlowLayer(step_size=-1.0), "step_size.*positive"),
        (lambda: fl.FlowLayer(scheme="oiler"), "'euler'"),
        (lambda: fl.ParticleFlow("particles", step_size=-1.0), "step_size.*positive"),
        (lambda: fl.ParticleFlow("particles", every_n_batches=0), "every_n_batches"),
        (lambda: fl.flow(torch.eye(2), torch.eye(2), step_size=-1), "step_size.*positive"),
        (lambda: fl.flow(torch.eye(2), torch.eye(2), steps=-1), "steps"),
        (
            lambda: fl.Samples(torch.eye(2), weights=torch.tensor([1.0, -1.0])),
            "weights.*non-negative",
        ),
        (lambda: fl.Samples(torch.eye(2), weights=torch.ones(3)), "one entry for each row"),
        (lambda: fl.Samples(torch.eye(2), labels=torch.ones(2)), r"labels.long\(\)"),
    ],
)
def test_bad_options_are_refused_at_construction(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def padded(points, factor):
    weights = torch.cat([torch.full((len(points),), factor), torch.zeros(7)])
    return fl.Samples(torch.cat([points, torch.full((7, 3), torch.nan)]), weights=weights)


@over(ALL | {"gradient": loss_gradient})
@pytest.mark.parametrize("factor", [1.0, 1e-9])
def test_padding_is_as_if_absent(call, factor, x, y):
    ours, truth = call(padded(x, factor), padded(y, factor)), call(x, y)
    assert relative(ours[:40] if ours.ndim else ours, truth) < 1e-3


@pytest.mark.parametrize("kind", [fl.NadarayaWatson, fl.SVGD])
def test_padding_is_as_if_absent_under_a_density(kind, x):
    for call in (kind(), fl.FlowLayer(kind(), steps=3)):
        ours = call(padded(x, 1e-9), standard_log_density)[:40]
        assert relative(ours, call(x, standard_log_density)) < 1e-3


@over(PUSHES)
def test_a_label_on_one_side_stays_put_with_one_warning(call, x, y):
    ours = fl.Samples(x, labels=torch.arange(40) % 3)
    with pytest.warns(UserWarning, match=r"label\(s\) \[2\]") as caught:
        push = call(ours, fl.Samples(y, labels=torch.arange(30) % 2))
    assert len(caught) == 1
    assert not push[ours.labels == 2].any() and push[ours.labels < 2].all()


@over(MOVERS | {"f_divergence": f_divergence, "energy_distance": energy_distance})
def test_a_batch_equals_a_loop(call):
    x, y = torch.randn(2, 6, 6, 6).mT
    loop = torch.stack([call(a, b) for a, b in zip(x, y, strict=True)])
    assert relative(call(x, y), loop) < 1e-3


@pytest.mark.parametrize("scheme", ["proximal", "euler"])
@pytest.mark.parametrize("kind", [fl.LocalLinear, fl.NadarayaWatson])
def test_k_flows_of_one_step_are_one_flow_of_k_steps(scheme, kind, x, y):
    options = {"estimator": kind(bandwidth=1.0), "step_size": 0.1, "scheme": scheme}
    target, moved = y if kind is fl.LocalLinear else standard_log_density, x
    for _ in range(4):
        moved = fl.flow(moved, target, steps=1, **options)
    assert torch.equal(moved, fl.flow(x, target, steps=4, **options))


@over(FIELDS | {name: VALUES[name] for name in list(VALUES)[:4]})
def test_identical_samples_give_zero_with_finite_gradients(call):
    x = torch.randn(300, 2, requires_grad=True)
    result = call(x, x.detach())
    assert result.abs().max() < (0.05 if call is f_divergence else 1e-4)
    assert torch.autograd.grad(result.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: fl.LocalLinear(fl.Divergence(lambda r: (r - 1) * r.log())),
        lambda: fl.LocalLinear(bandwidth=fl.Anneal(2.0, 1.0)),
        lambda: fl.FlowLayer(steps=2, step_size=nn.Parameter(torch.ones(1))),
        lambda: fl.FlowLoss(fl.KernelDensity(), queue_size=50).eval(),
        FDivergence,
        EnergyDistance,
    ],
)
def test_modules_survive_copying(build, x, y):
    module, loaded = build(), build()
    loaded.load_state_dict(module.state_dict())
    others = [
        pickle.loads(pickle.dumps(module)),
        copy.deepcopy(module).to(torch.float64),
        loaded,
    ]
    truth = module(x, y)
    for again in others:
        assert_close(again(x, y), truth)


@over(ALL)
def test_very_wide_rows_need_no_square_matrix(call):
    assert call(*torch.randn(2, 6, 50_000)).isfinite().all()


def test_very_wide_rows_under_a_density():
    assert fl.flow(torch.randn(6, 50_000), standard_log_density, steps=2).isfinite().all()
