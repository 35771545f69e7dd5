"""FeatureSpace, alone and in everything that takes an estimator."""

import copy
import pickle

import lightning.pytorch as pl
import pytest
import torch
from models import Holder, loader, noise, trainer
from torch import nn
from torch.autograd.function import once_differentiable
from torch.testing import assert_close

import flowlayers as fl


class Map(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def network(width=2):
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, width))


def fixed(feature_map, **options):
    return fl.FeatureSpace(fl.KernelDensity(bandwidth=1.0), feature_map, **options)


def stepped(space, x, y):
    callback = fl.ParticleFlow(x, y, space, anneal_steps=2)
    return [callback.step() for _ in range(2)][-1]


def descent(space, x, y):
    leaf = getattr(x, "points", x).clone().requires_grad_()
    x = fl.Samples(leaf, weights=x.weights) if isinstance(x, fl.Samples) else leaf
    return -torch.autograd.grad(fl.FlowLoss(space)(x, y), leaf)[0]


MOVERS = {
    "flow": lambda space, x, y: fl.flow(x, y, space, steps=2),
    "layer": lambda space, x, y: fl.FlowLayer(space, steps=2)(x, y),
    "callback": stepped,
}
USES = MOVERS | {"estimator": lambda space, x, y: space(x, y), "loss": descent}
every_use = pytest.mark.parametrize("use", USES.values(), ids=USES.keys())
every_mover = pytest.mark.parametrize("use", MOVERS.values(), ids=MOVERS.keys())
both_solvers = pytest.mark.parametrize("width", [2, 40])


@pytest.fixture
def x():
    return noise(30, 4, seed=1)


@pytest.fixture
def y():
    return noise(40, 4, seed=2) + 1


def jacobians(feature_map, points):
    return torch.func.vmap(torch.func.jacrev(feature_map))(points).detach()


def test_the_field_follows_the_chain_rule(x, y):
    space, at = fixed(network()), noise(7, 4)
    s = space.feature_map
    for points in (x, at):
        among_features = space.estimator(s(x), s(y), at=s(points))
        expected = torch.einsum("nmd,nm->nd", jacobians(s, points), among_features)
        assert_close(space(x, y, at=None if points is x else at), expected)
    assert_close(
        fl.flow(x, y, space, steps=1, step_size=0.3, scheme="euler"), x + 0.3 * space(x, y)
    )


@pytest.mark.parametrize(("width", "tolerance"), [(2, 1e-5), (40, 0.3)])
def test_a_proximal_step_is_damped_least_squares(x, y, width, tolerance):
    space = fixed(network(width).requires_grad_(False))
    s, jacobian = space.feature_map, jacobians(space.feature_map, x)
    wanted = fl.flow(s(x), s(y), space.estimator, steps=1) - s(x)
    gram = jacobian @ jacobian.mT
    damped = gram + 0.01 * gram.mean(0).diag().diag()
    expected = (jacobian.mT @ torch.linalg.solve(damped, wanted[..., None]))[..., 0]
    error = (fl.flow(x, y, space, steps=1) - x - expected).norm() / expected.norm()
    assert error < tolerance


def test_only_the_plane_moves_and_the_affine_start_brings_it_there():
    x, y = noise(300, 8, seed=1), 3 + noise(300, 8, seed=2) / 2
    plane = nn.Linear(8, 2, bias=False).requires_grad_(False)
    nn.init.orthogonal_(plane.weight)
    moved = fl.flow(x, y, fl.FeatureSpace(None, plane), steps=15)
    assert_close(moved - x, plane(moved - x) @ plane.weight, atol=1e-5, rtol=0)
    assert_close(plane(moved).mean(0), plane(y).mean(0), atol=0.05, rtol=0)
    assert_close(plane(moved).std(0), plane(y).std(0), atol=0.05, rtol=0)


@every_mover
@both_solvers
def test_the_scale_of_each_feature_changes_nothing(use, x, y, width):
    s, scales = network(width).double(), torch.logspace(-4, 4, width)
    x, y, scaled = x.double(), y.double(), Map(lambda x: s(x) * scales + 5)
    # Many features of about one size would share a unit, so both maps have uneven ones.
    expected = use(fl.FeatureSpace(None, Map(lambda x: s(x) / scales)), x, y)
    assert (expected - x).norm() > 1
    assert_close(use(fl.FeatureSpace(None, scaled), x, y), expected, atol=1e-4, rtol=0)


@every_use
@pytest.mark.parametrize("shape", [(1, 2, 2), (2, 2)])
def test_images_move_as_their_flat_rows_do(use, x, y, shape):
    s = network()
    images = use(fixed(nn.Sequential(nn.Flatten(), s)), x.view(-1, *shape), y.view(-1, *shape))
    assert_close(images, use(fixed(s), x, y).view(-1, *shape))


@every_use
@both_solvers
def test_a_batch_is_a_loop(use, width):
    x, y, space = noise(4, 4, 4, seed=1), noise(4, 9, 4, seed=2), fixed(network(width))
    looped = torch.stack([use(space, *pair) for pair in zip(x, y, strict=True)])
    assert_close(use(space, x, y) * (4 if use is descent else 1), looped, atol=1e-3, rtol=0)


@every_use
def test_padding_is_absent_even_where_the_map_is_undefined_at_zero(use, x, y):
    def padded(points):
        rows = torch.cat([torch.full((3, 4), torch.nan), points]).view(-1, 1, 2, 2)
        return fl.Samples(rows, weights=torch.arange(len(rows)) >= 3)

    space = fixed(Map(lambda x: x.flatten(1) / x.flatten(1).square().sum(1, keepdim=True).sqrt()))
    x, y = x.double(), y.double()
    assert_close(use(space, padded(x), padded(y))[3:].flatten(1), use(space, x, y))


def test_labels_reach_the_features():
    x, labels = noise(60, 4), torch.arange(60) % 2
    y = x + 4 * labels[:, None] - 2
    space = fl.FeatureSpace(None, Map(lambda x: x[:, :2]))
    moved = fl.flow(fl.Samples(x, labels=labels), fl.Samples(y, labels=labels), space, steps=10)
    assert (moved - y)[:, :2].abs().mean() < 0.1


def test_a_density_is_that_of_the_features():
    normal = torch.distributions.MultivariateNormal(torch.full((2,), 3.0), torch.eye(2))
    x, space = noise(100, 4), fl.FeatureSpace(None, Map(lambda x: 2 * x[:, :2]))
    moved = fl.flow(x, normal, space, steps=30)
    assert_close(moved[:, :2].mean(0), torch.full((2,), 1.5), atol=0.1, rtol=0)
    assert torch.equal(moved[:, 2:], x[:, 2:])


@every_use
def test_the_map_and_the_inputs_are_left_as_they_were(use, x, y):
    s = nn.Sequential(nn.ELU(inplace=True), nn.BatchNorm1d(4), nn.Dropout(), network())
    s[3].eval()
    s[1].weight.grad = torch.ones(4)

    def state():
        gradients = [p.grad for p in s.parameters()]
        flags = [m.training for m in s.modules()] + [p.requires_grad for p in s.parameters()]
        return copy.deepcopy([s.state_dict(), gradients, flags, x, y, torch.get_rng_state()])

    before, result = state(), use(fixed(s), x, y)
    assert_close(state(), before, atol=0, rtol=0)
    assert_close(result, use(fixed(s.eval()), x, y))


def test_the_loss_trains_a_generator_and_not_the_map(y):
    shift, s = torch.zeros(4, requires_grad=True), nn.Linear(4, 2)
    loss, optimizer = fl.FlowLoss(fl.FeatureSpace(None, s)), torch.optim.SGD([shift], lr=2)
    for _ in range(40):
        optimizer.zero_grad()
        loss(y - 3 + shift, y).backward()
        optimizer.step()
    # The loss matches distributions, not rows, so forty fixed rows leave a sampling error.
    assert_close(s(y - 3 + shift), s(y), atol=0.2, rtol=0)
    assert s.weight.grad is None


@pytest.mark.parametrize(("use", "width"), [("estimator", 2), ("layer", 2), ("layer", 33)])
def test_gradients_match_finite_differences(use, width):
    def result(x, y, weight):
        return USES[use](fixed(Map(lambda x: (x @ weight).tanh())), x, y)

    shapes = [(5, 2), (6, 2), (2, width)]
    inputs = [noise(*s, seed=i).double().div(3).requires_grad_() for i, s in enumerate(shapes)]
    assert torch.autograd.gradcheck(
        result, inputs, fast_mode=True, rtol=1e-3 if width == 2 else 0.05
    )


@both_solvers
@pytest.mark.parametrize("use", ["estimator", "flow", "layer", "callback"])
def test_inference_mode_and_autocast_change_nothing(use, x, y, width):
    space = fixed(network(width))
    expected = USES[use](space, x, y)
    with torch.inference_mode():
        assert_close(USES[use](space, x.clone(), y.clone()), expected, atol=1e-3, rtol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(USES[use](space, x, y), expected)


@pytest.mark.parametrize("width", [2, 40])
def test_attention_and_convolutions_serve_as_maps(width):
    attention = nn.TransformerEncoderLayer(4, 1, 8, batch_first=True)
    s = nn.Sequential(
        nn.Conv2d(1, 3, 3), nn.Flatten(2), attention, nn.Flatten(), nn.Linear(12, width)
    )
    x, y = noise(20, 1, 4, 4, seed=1), noise(20, 1, 4, 4, seed=2) + 1
    moved = fl.flow(x, y, fl.FeatureSpace(None, s), steps=5)
    gap, before = ((s.eval()(z) - s(y)).mean(0).norm() for z in (moved, x))
    assert gap < before / 2


@pytest.mark.parametrize("make", [network, lambda: fl.DensityRatioPreservingMap(4, 2)])
def test_copies_and_conversions_agree(make, x, y):
    space, other = fixed(make()), fixed(make())
    nn.init.normal_(next(space.parameters()))
    other.load_state_dict(space.state_dict())
    expected = space(x, y)
    for again in (other, copy.deepcopy(space), pickle.loads(pickle.dumps(space))):
        assert torch.equal(again(x, y), expected)
    for dtype, tolerance in ((torch.float64, 1e-6), (torch.float16, 5e-3), (torch.bfloat16, 0.03)):
        again = copy.deepcopy(space).to(dtype)
        assert_close(again(x, y), expected, atol=tolerance, rtol=0)
        assert_close(again(x.to(dtype), y.to(dtype)), expected.to(dtype), atol=tolerance, rtol=0)
        assert fl.flow(x.to(dtype), y, again, steps=1).dtype == dtype


def test_refitting_lets_the_affine_start_fix_three_directions_with_one():
    x, y = noise(300, 5, seed=1), noise(300, 5, seed=2) * torch.tensor([0.2, 3, 1, 1, 1])
    y[:, 2] += 4

    def error(every):
        space = fl.FeatureSpace(None, fl.DensityRatioPreservingMap(5, 1), refit_every=every)
        moved = fl.flow(x, y, space, steps=24)
        return max((moved.std(0) / y.std(0)).log().abs().max(), (moved - y).mean(0).abs().max())

    assert error(4) < 0.4 < 1 < error(24)


class Discriminator(nn.Linear):
    """A map that trains by autograd, and records the particles that it was fitted to."""

    def __init__(self):
        super().__init__(4, 1)
        self.seen = []

    def fit(self, particles, target):
        self.seen.append(particles.points.clone())
        gap = self(target).mean() - self(particles.points).mean()
        self.weight.data += torch.autograd.grad(gap, self.weight)[0]


def test_a_flow_refits_any_map_on_schedule_at_the_current_particles(x, y):
    s, before = Discriminator(), []
    fl.flow(x, y, fixed(s, refit_every=2), steps=5, hook=lambda step: before.append(step.previous))
    assert_close(s.seen, before[::2])


def test_a_refitted_map_resumes_from_a_checkpoint(tmp_path):
    def run(epochs, checkpoint=None):
        s, model = fl.DensityRatioPreservingMap(3, 1), Holder(width=3)
        space = fl.FeatureSpace(None, s, refit_every=3)
        fitter = trainer(
            fl.ParticleFlow("particles", None, space, anneal_steps=6, save_queue=True),
            max_epochs=epochs,
        )
        fitter.fit(model, loader(noise(2, 30, 3) + 2), ckpt_path=checkpoint)
        fitter.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return model.particles.points, s.basis

    whole, (_, early) = run(3), run(1)
    assert not torch.allclose(early, whole[1])
    assert_close(run(3, tmp_path / "1.ckpt"), whole, atol=0, rtol=0)


def test_a_trainer_validates_through_a_feature_space(x, y):
    class Model(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.loss = fl.FlowLoss(fixed(fl.DensityRatioPreservingMap(4, 2)))

        def validation_step(self, batch, index):
            self.log("loss", self.loss(x, batch) + self.loss.estimator.feature_map.loss(x, batch))

    model = Model()
    expected = model.loss(x, y) + model.loss.estimator.feature_map.loss(x, y)
    (logs,) = trainer().validate(model, loader([y]), verbose=False)
    assert logs["loss"] == pytest.approx(expected.item())


@every_use
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.sum(1), r"shape \(n, features\)"),
        (lambda x: x.view(-1, 2, 2), "Flatten"),
        (lambda x: x[:5], r"shape \(n, features\)"),
        (lambda x: (x, x), "pick one of its outputs"),
        (lambda x: x.detach(), "passes no gradient"),
        (lambda x: x.round(), "passes no gradient"),
        (lambda x: x.detach().repeat(1, 10), "passes no gradient"),
        (lambda x: x.argmax(1, keepdim=True), "passes no gradient"),
        (lambda x: x.log(), "feature_map returned NaN"),
        (lambda x: (x * (x > 0)).sqrt(), "gradient that is not finite"),
    ],
)
def test_a_faulty_map_is_named(use, x, y, function, message):
    if use is descent and message in ("Flatten", "pick one of its outputs"):
        assert use(fixed(Map(function)), x, y).any()  # The loss takes these as views.
        return
    skips = use is stepped and ("NaN" in message or "finite" in message)
    with pytest.warns(match=message) if skips else pytest.raises(ValueError, match=message):
        use(fixed(Map(function)), x, y)


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 2 * grad


@pytest.mark.parametrize(
    "function", [Doubling.apply, lambda x: torch.cdist(x, 9 * torch.eye(4), p=3)]
)
def test_only_wide_maps_need_a_second_derivative(function, x, y):
    moved = fl.flow(x, y, fl.FeatureSpace(None, Map(function)), steps=5)
    gap, before = ((function(z).mean(0) - function(y).mean(0)).norm() for z in (moved, x))
    assert gap < before / 2
    with pytest.raises(ValueError, match="differentiate twice"):
        fl.flow(x, y, fixed(Map(lambda x: function(x).repeat(1, 10))), steps=1)


def test_wrong_arguments_are_named(x, y):
    with pytest.raises(TypeError, match="estimator must be"):
        fl.FeatureSpace(network(), fl.LocalLinear())
    with pytest.raises(TypeError, match=r"must be a torch\.nn\.Module"):
        fixed(torch.sin)
    with pytest.raises(TypeError, match="method fit"):
        fixed(network(), refit_every=2)
    with pytest.raises(ValueError, match="refit_every"):
        fixed(Discriminator(), refit_every=0)
    with pytest.raises(ValueError, match="same width"):
        fixed(nn.Flatten())(x.view(-1, 1, 2, 2), y)
