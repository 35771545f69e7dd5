"""The loss as real loops call it: duplicates, views, priors, weights, blanks and soft labels."""

import copy

import pytest
import torch
from reference import relative
from scipy.spatial.distance import cdist
from torch import nn
from torch.testing import assert_close

import flowlayers as fl
from flowlayers._base.devices import TRACEABLE

pytestmark = pytest.mark.filterwarnings("error::flowlayers.FlowWarning")
PRIOR = torch.distributions.Normal(0.0, 1.0)


def gradient(x, y, criterion=None, **parts):
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(
        (fl.FlowLoss() if criterion is None else criterion)(fl.Samples(leaf, **parts), y), leaf
    )[0]


def assert_rests(x, y, criterion=None, centre=0, **parts):
    pushes = ((gradient(centre + s * x, y, criterion, **parts) * x).sum() for s in (0.94, 1.06))
    assert next(pushes) < 0 < next(pushes)


@pytest.mark.parametrize("estimator", [None, fl.LocalLinear()])
@pytest.mark.parametrize(
    "repeat",
    [
        lambda x: x.repeat(1, 4, 1),
        lambda x: x.repeat_interleave(2, 1),
        lambda x: torch.cat([x, x[:, :20]], 1),
    ],
)
def test_twins_rest_at_the_target(repeat, estimator):
    assert_rests(repeat(torch.randn(16, 32, 12)), torch.randn(16, 64, 12), fl.FlowLoss(estimator))


@pytest.mark.skipif(not TRACEABLE, reason="an older torch")
def test_twins_share_the_gradient_of_their_row_also_when_compiled():
    x, y = torch.randn(2, 40, 20)
    compiled = torch.compile(fl.FlowLoss(), fullgraph=True, backend="aot_eager")
    for criterion in (None, compiled):
        assert (
            relative(3 * gradient(x.repeat(3, 1), y, criterion), gradient(x, y).repeat(3, 1)) < 1e-3
        )


def test_a_collapsed_generator_spreads_out():
    generator, criterion = nn.Linear(6, 6), fl.FlowLoss()
    nn.init.zeros_(generator.weight)
    optimizer = torch.optim.Adam(generator.parameters(), 0.03)
    for noise, real in torch.randn(100, 2, 64, 6):
        optimizer.zero_grad()
        criterion(generator(noise), real).backward()
        optimizer.step()
    assert generator(torch.randn(2000, 6)).std(0).min() > 0.75


def test_views_of_a_row_rest_as_a_batch_and_warn_as_one_sample():
    views = 0.95 * torch.randn(1, 96, 24) + 0.31 * torch.randn(3, 96, 24)
    assert_rests(views, PRIOR)


def test_a_priors_draws_are_fresh_resumable_and_undisturbed_by_validation():
    codes, criterion = torch.randn(32, 3), fl.FlowLoss()
    assert fl.FlowLoss()(codes, PRIOR) == fl.FlowLoss()(codes, PRIOR)
    assert relative(gradient(codes + 1e-6, PRIOR), gradient(codes, PRIOR)) > 0.1
    assert criterion.state_dict() == {}
    first, resumed = criterion(codes, PRIOR), fl.FlowLoss()
    resumed.load_state_dict(criterion.state_dict())
    validated = copy.deepcopy(criterion)
    validated.eval()(2 * codes, PRIOR)
    assert (
        first != criterion(codes, PRIOR) == resumed(codes, PRIOR) == validated.train()(codes, PRIOR)
    )


@pytest.mark.parametrize("side", ["generated", "target"])
def test_weights_on_one_side_beside_contexts(side):
    x, y, context = torch.randn(60, 48, 3), torch.randn(60, 24, 3), torch.randn(60, 24, 12)
    weights = torch.randn(60, 24).exp()
    real = fl.Samples(y, weights=weights if side == "target" else None, context=context)
    ours = weights.repeat(1, 2) if side == "generated" else None
    assert_rests(x, real, weights=ours, context=context.repeat(1, 2, 1))


def test_a_targets_weights_tilt_each_contexts_distribution():
    y, context = torch.randn(200, 32, 1), torch.randn(200, 32, 12)
    real = fl.Samples(y, weights=(0.6 * y[..., 0]).exp(), context=context)  # N(0.6, 1)
    x, twice = torch.randn(200, 64, 1), context.repeat(1, 2, 1)
    low, high = (gradient(x + mean, real, context=twice).sum() for mean in (0.4, 0.8))
    assert low < 0 < high


class Places(nn.Module):
    def forward(self, rows):
        return [rows.unflatten(1, (10, 3))]


def test_blank_places_take_the_scale_of_those_that_vary():
    ink, criterion = (torch.arange(30) < 6).float(), fl.FlowLoss(fl.FeatureSpace(None, Places()))
    x, y, error = torch.rand(3, 80, 30)
    large, small = (gradient(x * ink + e * error, y * ink, criterion).norm() for e in (1e-2, 1e-5))
    assert 0.8 < small / large < 1.2


@pytest.mark.parametrize("period", [2, 3])
def test_the_order_of_many_target_rows_does_not_bias_the_value(period):
    x, y = (
        torch.randn(n, 2) + 8 * (torch.arange(n)[:, None] % period) for n in (300, 1024 * period)
    )
    assert fl.FlowLoss()(x, y).abs() < 0.1


def test_an_estimator_sees_both_of_two_alternating_modes():
    x, y = torch.randn(2, 128, 2)
    x, y = x + 8 * (torch.arange(128)[:, None] // 64), y + 8 * (torch.arange(128)[:, None] % 2)
    assert 128 * gradient(x, y, fl.FlowLoss(fl.LocalLinear())).norm(dim=1).mean() < 1


@pytest.mark.parametrize("labelled", [False, True])
def test_a_far_generated_row_leaves_the_others_gradients(labelled):
    x, y = torch.randn(2, 200, 24)
    labels = torch.arange(200) % 3 if labelled else None
    far, target = torch.cat([x[:-1], x[-1:] - 3e5]), fl.Samples(y + 0.4, labels=labels)
    pushes = (gradient(rows, target, labels=labels)[:-1].flatten() for rows in (x, far))
    assert torch.cosine_similarity(*pushes, dim=0) > 0.95


def test_heavy_tails_are_drawn_in_and_a_shell_is_thickened():
    x = torch.randn(8, 256, 32)
    for rows, sign in (
        (x * (0.3 * torch.randn(8, 256, 1)).exp() / 1.05, 1),
        (5.6 * x / x.norm(dim=-1, keepdim=True) + 0.2 * x.flip(1), -1),
    ):
        radii = rows.norm(dim=-1)
        outwards = -8 * 256 * (gradient(rows, PRIOR) * rows).sum(-1) / radii
        assert sign * (outwards * (radii - radii.mean())).mean() / radii.var() < -1


def mixture(centres, shape):
    classes = torch.randint(len(centres), shape)
    noise = torch.randn(*shape, centres.shape[1])
    chances = (-torch.cdist(centres[classes] + noise, centres).square() / 2).softmax(-1)
    return centres[classes], noise, classes, chances


@pytest.mark.parametrize("hard", [False, True])
def test_soft_labels_rest_at_the_target(hard):
    centres = 0.7 * torch.randn(12, 20)
    (mean, noise, classes, chances), theirs = (mixture(centres, (12, 127)) for _ in range(2))
    target = fl.Samples(theirs[0] + theirs[1], labels=theirs[3])
    assert_rests(noise, target, centre=mean, labels=classes if hard else chances)


def test_soft_labels_move_each_class_to_its_own_target_and_give_its_energy_distance():
    x, y, shifts = torch.randn(240, 3), torch.randn(300, 3), 2 * torch.randn(6, 3)
    ours, theirs = (
        (6 * nn.functional.one_hot(torch.arange(n) % 6)).float().softmax(1) for n in (240, 300)
    )
    y = y + shifts[torch.arange(300) % 6]
    moves = -gradient(x, fl.Samples(y, labels=theirs), labels=ours).view(40, 6, 3).sum(0)
    assert torch.cosine_similarity(moves, shifts).min() > 0.8

    def mean(first, a, second, b):
        pairs = a[:, None] * b * (1 - torch.eye(len(a)) if first is second else 1)
        return (pairs * torch.tensor(cdist(first, second))).sum() / pairs.sum()

    each = [
        2 * mean(x, a, y, b) - mean(x, a, x, a) - mean(y, b, y, b)
        for a, b in zip(ours.T, theirs.T, strict=True)
    ]
    value = fl.FlowLoss()(fl.Samples(x, labels=ours), fl.Samples(y, labels=theirs))
    assert_close(value, torch.stack(each).mean().float(), rtol=1e-3, atol=0)


def test_the_loss_refits_its_map_in_training_alone():
    ratio_map = fl.DensityRatioPreservingMap(5, 2)
    criterion = fl.FlowLoss(fl.FeatureSpace(None, ratio_map, refit_every=2), queue_size=400)
    x, y = torch.randn(2, 150, 5)
    for column, expected in ((1, 1), (3, 1), (3, 3)):
        pushes = gradient(x, y + 2 * torch.eye(5)[column], criterion).abs().sum(0)
        assert pushes.argmax() == ratio_map.basis[:, 0].abs().argmax() == expected
        criterion.eval()(x, y + 2 * torch.eye(5)[0])
        criterion.train()
