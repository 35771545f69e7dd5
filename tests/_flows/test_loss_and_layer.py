import pytest
import torch
from reference import relative, standard_log_density
from torch import nn

import flowlayers as fl
from flowlayers.metrics import energy_distance


def test_the_default_loss_matches_its_dense_formula(device):
    x, y = torch.randn(51, 3), torch.randn(41, 3) + 1
    median = (torch.cdist(x, y).square().median() / 2).sqrt()

    def pull(rows, bandwidth):
        logits = -torch.cdist(x.double(), rows.double()).square() / (2 * bandwidth**2)
        return logits.log_softmax(0).softmax(1) @ rows.double()

    push = sum(pull(y, s * median) - pull(x, s * median) for s in (0.4, 0.2, 0.1, 0.05)) / 4
    generated, target = x.to(device).clone().requires_grad_(), y.to(device).clone().requires_grad_()
    loss = fl.FlowLoss()(generated, target)
    loss.backward()
    assert relative(loss, push.square().sum(1).mean() / 2) < 1e-3
    assert relative(generated.grad, -push / 51) < 1e-3
    assert target.grad is None


def test_with_an_estimator_the_loss_follows_its_proximal_step():
    x, y = torch.randn(50, 2, requires_grad=True), torch.randn(40, 2) + 1
    estimator = fl.LocalLinear(bandwidth=1.0)
    fl.FlowLoss(estimator)(x, y).backward()
    assert relative(-50 * x.grad, fl.flow(x, y, estimator, steps=1) - x) < 1e-4


@pytest.mark.parametrize(
    ("estimator", "density"), [(None, False), (fl.LocalLinear(), False), (None, True)]
)
def test_a_generator_learns_and_its_loss_falls(estimator, density):
    generator, criterion = nn.Linear(2, 2), fl.FlowLoss(estimator)
    optimizer = torch.optim.Adam(generator.parameters(), lr=0.05, betas=(0.5, 0.99))
    target = torch.distributions.Normal(torch.tensor([3.0, -2.0]), torch.tensor([1.0, 0.5]))
    losses = []
    for step in range(200):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 200)
        loss = criterion(generator(torch.randn(64, 2)), target if density else target.sample((64,)))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert sum(losses[-20:]) < sum(losses[:20]) / 5
    assert energy_distance(generator(torch.randn(500, 2)), target.sample((500,))) < 0.1


def test_the_queue_adds_recent_rows_in_training_only_and_is_saved():
    x, (a, b, c) = torch.randn(20, 2), torch.randn(3, 20, 2)
    criterion, plain = fl.FlowLoss(queue_size=40), fl.FlowLoss()
    criterion(x, a)
    assert criterion(x, b) == plain(x, torch.cat([a, b]))
    assert criterion.eval()(x, c) == plain(x, c)
    loaded = fl.FlowLoss(queue_size=40)
    loaded.load_state_dict(criterion.state_dict())
    assert loaded(x, c) == plain(x, torch.cat([b, c]))


def test_swapped_arguments_get_a_warning():
    with pytest.warns(UserWarning, match="The order is"):
        fl.FlowLoss()(torch.randn(9, 2), torch.randn(9, 2, requires_grad=True))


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
