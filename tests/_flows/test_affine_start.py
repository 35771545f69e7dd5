"""What the default flow's affine start achieves alone. These tests need no field."""

import pytest
import torch
from reference import relative
from test_matching import clusters

import flowlayers as fl

pytestmark = pytest.mark.filterwarnings("error:The flow has ended")


def error(moved, truth):
    return float((moved - truth).square().mean().sqrt())


def stepped(x, y):
    callback = fl.ParticleFlow(x, y)
    return [callback.step() for _ in range(3)][-1]


@pytest.mark.parametrize("run", [fl.flow, fl.FlowLayer(steps=5), stepped])
@pytest.mark.parametrize(("n", "m", "d"), [(30, 300, 64), (300, 30, 64), (40, 400, 10)])
def test_by_the_affine_start_the_spread_is_the_targets_at_any_sizes(run, n, m, d):
    target = 2 * torch.randn(m, d) + 1
    assert relative(run(torch.randn(n, d), target).std(0), target.std(0)) < 0.05


def test_by_the_affine_start_particles_that_follow_the_target_hardly_move():
    for x, y in (
        torch.randn(2, 100, 64),
        (clusters(300, 2, (9, 5, 1)), clusters(300, 2, (8, 6, 1))),
    ):
        assert error(fl.flow(x, y) / y.std(0), x / y.std(0)) < 0.2


def test_by_the_affine_start_a_batch_effect_is_undone_though_the_clusters_shares_differ():
    clean, target = clusters(300, 20, (11, 10, 9)), clusters(300, 20, (9, 10, 11))
    rows = 1.2 * clean + 1
    by_columns = (rows - rows.mean(0)) / rows.std(0) * target.std(0) + target.mean(0)
    assert error(fl.flow(rows, target), clean) < 0.7 * error(by_columns, clean)


def test_by_the_affine_start_each_class_gets_its_own_weighted_moments():
    labels, weights = torch.arange(200) % 2, torch.rand(200)
    y = torch.randn(200, 3) * (1 + 3 * labels[:, None]) + 5 * labels[:, None]
    moved = fl.flow(
        fl.Samples(torch.randn(200, 3), labels=labels),
        fl.Samples(y, weights=weights, labels=labels),
    )
    for rows in (labels == 0, labels == 1):
        deviations = y[rows].T.cov(aweights=weights[rows]).diagonal().sqrt()
        assert relative(moved[rows].std(0), deviations) < 0.05


def test_by_the_affine_start_cells_that_a_hook_pins_stay_and_the_others_adapt():
    x, y = torch.randn(200, 2), torch.randn(200, 1) + 0.3 * torch.randn(200, 2)
    moved = fl.flow(x, y, hook=lambda step: torch.stack([x[:, 0], step.points[:, 1]], 1))
    assert torch.equal(moved[:, 0], x[:, 0])
    assert abs(moved.T.corrcoef()[0, 1] - y.T.corrcoef()[0, 1]) < 0.05


def test_by_the_affine_start_a_zero_row_under_a_normalising_map_does_not_stop_the_others():
    class Unit(torch.nn.Module):
        def forward(self, x):
            return torch.nn.functional.normalize(x, dim=-1)

    x, y, unit = torch.randn(100, 16), torch.randn(100, 16) + 1, Unit()
    x[0] = 0
    moved = fl.flow(unit(x), unit(y), fl.FeatureSpace(None, unit), steps=8)
    assert (unit(moved[1:]).mean(0) - unit(y).mean(0)).norm() < 0.15


def test_flags_come_back_exactly_and_still_pass_gradients():
    rows = torch.cat([torch.randn(800, 4), (torch.rand(800, 2) < 0.3).float()], 1)
    clean, target = rows.chunk(2)
    distorted = (1.5 * clean - 2).requires_grad_()
    moved = fl.FlowLayer()(distorted, target)
    assert torch.equal(moved[:, 4:], clean[:, 4:])
    (gradient,) = torch.autograd.grad(moved[0, 5], distorted)
    assert gradient[0, 5] == pytest.approx(1 / 1.5, rel=0.15)


def test_a_rare_value_of_a_sparse_column_is_no_wild_cell(recwarn):
    particles, target = torch.randn(2, 300, 3)
    particles[:, 0], target[:, 0] = 0, 0
    particles[:120, 0], particles[299, 0], target[5, 0] = 1e-4, 0.3, 0.06
    fl.flow(particles, target, steps=1)
    assert not [caught for caught in recwarn if "far beyond" in str(caught.message)]


@pytest.mark.parametrize("n", [50, 100, 130])
def test_few_rows_for_their_width_keep_the_noise_around_a_factor(n):
    target = torch.randn(n, 1) + 0.2 * torch.randn(n, 60)
    moved = fl.flow(torch.randn(n, 60), target)
    ours, theirs = ((rows - rows.mean(1, keepdim=True)).std() for rows in (moved, target))
    assert abs(ours / theirs - 1) < 0.1
