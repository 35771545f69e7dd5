"""The loss: where it rests, what its value is, and what it takes."""

import copy
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from models import noise
from reference import relative, standard_log_density
from scipy.spatial.distance import cdist, pdist
from torch import nn
from torch.testing import assert_close

import flowlayers as fl
from flowlayers._base.devices import TRACEABLE
from flowlayers.metrics import energy_distance

pytestmark = pytest.mark.filterwarnings("ignore:Only one side", "ignore:Most generated rows")


def gradient(criterion, x, y, **parts):
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(criterion(fl.Samples(leaf, **parts), y), leaf)[0]


def plain(n, m, d, batch=48):
    return lambda: (torch.randn(batch, n, d), {}, torch.randn(batch, m, d))


def outlier():
    x, _, y = plain(32, 128, 2)()
    y[:, 0] = 1e4 * nn.functional.normalize(y[:, 0], dim=-1)
    return x, {}, y


def small_classes():
    x, _, y = plain(32, 32, 8, 200)()
    ours, theirs = torch.randint(12, (2, 200, 32))
    return x, {"labels": ours}, fl.Samples(y, labels=theirs)


def importance_weights():
    x, _, y = plain(32, 256, 2)()
    return (
        x,
        {"weights": torch.rand(48, 32)},
        fl.Samples(2 * y, weights=(-1.5 * y.square().sum(-1)).exp()),
    )


def two_draws_for_each_context():
    x, _, y = plain(32, 16, 8, 100)()
    context = torch.randn(100, 16, 3)
    return x, {"context": context.repeat_interleave(2, 1)}, fl.Samples(y, context=context)


def density():
    return torch.randn(24, 64, 16), {}, standard_log_density


CASES = {
    "narrow": (None, plain(64, 64, 2)),
    "wide": (None, plain(16, 16, 128)),
    "three rows": (None, plain(3, 40, 8, 1000)),
    "few target rows": (None, plain(64, 8, 8)),
    "outlier": (None, outlier),
    "classes": (None, small_classes),
    "weights": (None, importance_weights),
    "context": (None, two_draws_for_each_context),
    "log-density": (None, density),
    "estimator": (fl.LocalLinear(), plain(32, 128, 16, 24)),
    "fixed bandwidth": (fl.KernelDensity(bandwidth=2.0), plain(64, 16, 16)),
}


@pytest.mark.parametrize(("estimator", "case"), CASES.values(), ids=CASES.keys())
def test_a_narrow_sample_widens_and_a_wide_one_narrows(estimator, case):
    x, parts, y = case()
    narrow, wide = (
        (gradient(fl.FlowLoss(estimator), s * x, y, **parts) * x).sum() for s in (0.93, 1.07)
    )
    assert narrow < 0 < wide


def test_a_far_target_is_about_one_step_away():
    x, y = torch.randn(2, 100, 8)
    assert relative(-gradient(fl.FlowLoss(), x, y + 10).sum(0), torch.full((8,), 10.0)) < 0.35


def test_a_lost_direction_among_many_is_pushed_back():
    x, y = torch.randn(2, 8, 256, 64)
    x[..., 0] *= 0.2
    push = -256 * gradient(fl.FlowLoss(), x, y)
    assert (push * x)[..., 0].sum(0).mean() / x[..., 0].square().mean() > 1


def test_the_value_is_the_unbiased_energy_distance(device):
    x, y = torch.randn(40, 3), torch.randn(40, 3) + 1
    across = cdist(x, y)
    truth = 2 * (across.sum() - across.trace()) / (40 * 39) - pdist(x).mean() - pdist(y).mean()
    target = y.to(device).requires_grad_()
    for estimator in (None, fl.KernelDensity()):
        loss = fl.FlowLoss(estimator)(x.to(device).requires_grad_(), target)
        assert loss.item() == pytest.approx(truth, rel=1e-4)
        loss.backward()
    assert target.grad is None


@pytest.mark.parametrize("target", [noise(1500, 64), standard_log_density])
def test_the_value_is_lowest_at_the_target(target):
    x = torch.randn(200, 64)
    at_target, *others = (fl.FlowLoss()(z, target) for z in (x, 0.01 * x, x / 2, 2 * x, x + 1))
    assert at_target.abs() < min(others) / 5


def test_classes_do_not_meet_however_far_apart():
    x, y = torch.randn(2, 60, 3, dtype=torch.float64)
    labels = torch.arange(60) % 3

    def push(shift, dtype, labels=labels):
        sides = (x + shift * torch.arange(60)[:, None] % (3 * shift) for x in (x, y))
        ours, theirs = (side.to(dtype) for side in sides)
        return gradient(fl.FlowLoss(), ours, fl.Samples(theirs, labels=labels), labels=labels)

    near = push(1, torch.float64)
    assert relative(push(1000, torch.float32), near) < 0.01
    assert relative(push(1, torch.float64, torch.eye(3)[labels]), near) < 0.2


def test_a_conditional_generator_finds_the_mean_and_the_spread():
    slope, spread = torch.zeros(3, 2, requires_grad=True), torch.ones(1, requires_grad=True)
    optimizer = torch.optim.Adam([slope, spread], 0.05, betas=(0.5, 0.99))
    for step in range(100):
        optimizer.param_groups[0]["lr"] = 0.06 * (1 - step / 100)
        c = torch.randn(48, 3)
        real = fl.Samples(c[:, :2] + 0.2 * torch.randn(48, 2), context=1000 * c)
        c = c.repeat(2, 1)
        optimizer.zero_grad()
        drawn = fl.Samples(c @ slope + spread * torch.randn(96, 2), context=1000 * c)
        fl.FlowLoss()(drawn, real).backward()
        optimizer.step()
    assert_close(slope, torch.eye(3, 2), atol=0.06, rtol=0)
    assert spread.abs().item() == pytest.approx(0.2, abs=0.03)


def test_contexts_that_cannot_work_are_named():
    x, c, criterion = torch.randn(40, 2), torch.randn(40, 20), fl.FlowLoss()
    twice = fl.Samples(x, context=c[:20].repeat(2, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        criterion(twice, fl.Samples(x[:20], context=c[:20]))
        criterion(fl.Samples(x, context=c[:, :1]), fl.Samples(-x, context=c[:, :1]))
    with pytest.raises(ValueError, match="context of width"):
        criterion(twice, x)
    with pytest.raises(ValueError, match="context of target must be finite"):
        criterion(twice, fl.Samples(x, context=c / 0))
    with pytest.raises(ValueError, match="default field"):
        fl.FlowLoss(fl.LocalLinear())(twice, twice)


def test_rows_that_are_alone_in_their_class_stay_put_with_a_warning():
    x, labels = torch.randn(9, 2), torch.arange(9)
    with pytest.warns(UserWarning, match="at least two"):
        assert not gradient(fl.FlowLoss(), x, fl.Samples(-x, labels=labels), labels=labels).any()


class Map(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_views_are_the_mean_of_their_own_problems_in_any_units():
    x, y = torch.randn(2, 30, 6)
    labels, alone = {"labels": torch.arange(30) % 2}, fl.FlowLoss(normalize=True)

    def separately(x, y):
        whole, *places = (
            alone(x.with_points(x.points[:, part]), y.with_points(y.points[:, part]))
            for part in (slice(6), slice(3), slice(3, 6))
        )
        return (whole + sum(places) / 2) / 2

    y = fl.Samples(y + 1, **labels)
    for places in (lambda x: x.view(-1, 2, 3), lambda x: x.view(-1, 2, 3).mT[..., None]):
        views = fl.FlowLoss(fl.FeatureSpace(None, Map(lambda x, f=places: [1e3 * x, f(x) / 1e3])))
        assert_close(views(fl.Samples(x, **labels), y), separately(fl.Samples(x, **labels), y))
        assert (
            relative(gradient(views, x, y, **labels), gradient(separately, x, y, **labels)) < 1e-3
        )


def test_a_place_that_never_varies_is_not_blown_up():
    x, y = torch.randn(2, 30, 3, 1, 2)
    x[:, 0], y[:, 0] = 1e-4 * x[:, 0], 0
    push = gradient(fl.FlowLoss(fl.FeatureSpace(None, Map(lambda x: x[:, :, 0]))), x, y)
    assert 0 < push[:, 0].norm() < push[:, 1].norm() / 100


def test_a_distribution_is_drawn_from_without_touching_the_global_generator():
    x, criterion, state = noise(50, 3), fl.FlowLoss(), torch.get_rng_state()
    first, second = (criterion(x, torch.distributions.Normal(0.0, 1.0)) for _ in range(2))
    assert first != second and torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.skipif(not TRACEABLE, reason="an older torch")
def test_torchs_transforms_give_eagers_results(labelled):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.criterion = fl.FlowLoss()

        def forward(self, x, y):
            labels = torch.arange(12) % 3 if labelled else None
            return self.criterion(fl.Samples(x, labels=labels), fl.Samples(y, labels=labels))

    model, (xs, ys) = Model(), torch.randn(2, 2, 12, 20)
    x, y = xs[0].clone().requires_grad_(), ys[0]
    value = model(x, y)
    (truth,) = torch.autograd.grad(value, x)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for again in (compiled, torch.export.export(model, (x, y)).module()):
        assert_close((ours := again(x, y), torch.autograd.grad(ours, x)[0]), (value, truth))
    gradients, values = torch.vmap(torch.func.grad_and_value(model))(xs, ys)
    assert_close((values[0], gradients[0], values[1]), (value, truth, model(xs[1], ys[1])))


def test_a_second_derivative_raises_by_every_route():
    x, y = torch.randn(2, 9, 2)

    def loss(x):
        return fl.FlowLoss()(x, y) + x.pow(3).sum()

    def penalty():
        return torch.autograd.grad(loss(x.requires_grad_()), x, create_graph=True)[0].square().sum()

    routes = [
        lambda: penalty().backward(),
        lambda: torch.autograd.grad(penalty(), x),
        lambda: torch.func.grad(lambda x: torch.func.grad(loss)(x).sum())(x),
    ]
    for route in routes:
        with pytest.raises(RuntimeError, match="no second derivative"):
            route()


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_the_queue_loads_from_a_sharded_checkpoint_and_keeps_bad_batches_out(tmp_path):
    x, y = torch.randn(2, 10, 2)
    criterion, fresh = fl.FlowLoss(queue_size=40, save_queue=True), fl.FlowLoss(queue_size=40)
    criterion(x, y)
    with pytest.raises(ValueError, match="finite"):
        criterion(x, y / 0)
    dcp.save(criterion.state_dict(), checkpoint_id=tmp_path)
    state = fresh.state_dict()
    dcp.load(state, checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    assert copy.deepcopy(fresh)(x, -y) == fl.FlowLoss()(x, torch.cat([y, -y]))


@pytest.mark.parametrize("width", [16, 40])
def test_one_singular_row_of_a_feature_map_does_not_hold_the_others(width):
    x, y = torch.randn(2, 100, width)
    x[0], y = 0, y + 1
    space = fl.FeatureSpace(None, Map(lambda x: nn.functional.normalize(x, dim=-1)))
    moved, goal = (space.feature_map(z) for z in (fl.flow(x, y, space, steps=5), y))
    assert (moved - goal).mean(0).norm() < goal.mean(0).norm() / 2


@pytest.mark.parametrize(
    ("estimator", "density"), [(None, False), (fl.LocalLinear(), False), (None, True)]
)
def test_a_generator_learns_and_its_loss_falls(estimator, density):
    generator, criterion = nn.Linear(2, 2), fl.FlowLoss(estimator)
    optimizer = torch.optim.Adam(generator.parameters(), lr=0.05, betas=(0.5, 0.99))
    target = torch.distributions.Normal(torch.tensor([3.0, -2.0]), torch.tensor([1.0, 0.5]))
    losses = []
    for step in range(80):
        optimizer.param_groups[0]["lr"] = 0.2 * (1 - step / 80)
        loss = criterion(generator(torch.randn(64, 2)), target if density else target.sample((64,)))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert sum(losses[-10:]) < sum(losses[:10]) / 5
    assert energy_distance(generator(torch.randn(500, 2)), target.sample((500,))) < 0.1


def test_the_queue_adds_recent_rows_in_training_only_and_is_saved():
    x, (a, b, c) = torch.randn(20, 2), torch.randn(3, 20, 2)
    criterion, plain = fl.FlowLoss(queue_size=40, save_queue=True), fl.FlowLoss()
    criterion(x, a)
    assert criterion(x, b) == plain(x, torch.cat([a, b]))
    assert criterion.eval()(x, c) == plain(x, c)
    loaded = fl.FlowLoss(queue_size=40)
    loaded.load_state_dict(criterion.state_dict())
    assert loaded(x, c) == plain(x, torch.cat([b, c]))


def test_swapped_arguments_are_refused():
    x, y = torch.randn(9, 2), torch.randn(9, 2, requires_grad=True)
    with pytest.raises(ValueError, match="The order is"):
        fl.FlowLoss()(x, y)
    with torch.no_grad():
        assert fl.FlowLoss()(x, y) == fl.FlowLoss()(x, y.detach())


def resting_scales(draw, target, units=1.0, steps=150):
    """Where the loss brings the scale of each of a generator's columns."""
    log_scales = torch.full((4,), 0.4, requires_grad=True)
    optimizer, history = torch.optim.Adam([log_scales], 0.03, betas=(0.5, 0.99)), []
    for _ in range(steps):
        optimizer.zero_grad()
        fl.FlowLoss()(draw(log_scales.exp() * units), target() * units).backward()
        optimizer.step()
        history.append(log_scales.detach().clone())
    return torch.stack(history[steps // 2 :]).mean(0).exp()


def views_of_noise(scales, jitter):
    return scales * (torch.randn(64, 4).repeat(2, 1) + jitter * torch.randn(128, 4))


@pytest.mark.parametrize(
    ("draw", "units"),
    [
        (lambda scales: scales * torch.randn(128, 4), torch.logspace(-2, 2, 4)),
        (lambda scales: views_of_noise(scales, 0.01), 1.0),
        (lambda s: fl.Samples(views_of_noise(s, 0.2), groups=torch.arange(128) % 64), 1.0),
    ],
    ids=["units", "near-duplicates", "groups"],
)
def test_every_column_rests_at_the_targets_scale(draw, units):
    assert (resting_scales(draw, lambda: torch.randn(128, 4), units) - 1).abs().max() < 0.1
