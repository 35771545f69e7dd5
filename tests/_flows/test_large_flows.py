import lightning as L
import pytest
import torch

import flowlayers as fl

ROWS = 6000


def mixture(n, d, rare=0.01):
    rows = torch.randn(n, d)
    rows[: int(rare * n), 0] += 12
    rows[n // 2 :, 1] += 6
    return rows[torch.randperm(n)]


def in_rare_mode(rows):
    return rows[rows[:, 0] > 7]


@pytest.mark.parametrize("d", [2, 12])
@pytest.mark.needs_field
def test_a_large_flow_fills_a_rare_mode_and_copies_no_row(d):
    target = mixture(ROWS, d)
    moved = fl.flow(torch.randn(ROWS, d), target)
    assert len(in_rare_mode(moved)) == pytest.approx(len(in_rare_mode(target)), rel=0.1)
    assert (moved[:, 0] - 6).abs().min() > 1
    assert torch.allclose(moved.std(0), target.std(0), rtol=0.03)
    spacing = torch.cdist(target[:500], target).topk(2, largest=False).values[:, 1].median()
    assert torch.cdist(moved[:500], target).amin(1).median() > 0.8 * spacing


@pytest.mark.needs_field
def test_a_rare_mode_with_twice_its_rows_is_noticed():
    moved = fl.flow(mixture(3 * ROWS, 3, rare=0.02), mixture(3 * ROWS, 3))
    assert len(in_rare_mode(moved)) == pytest.approx(0.03 * ROWS, rel=0.1)


def test_rows_that_match_stay():
    rows = mixture(ROWS, 3)
    assert (fl.flow(rows, mixture(ROWS, 3)) - rows).abs().mean() < 0.05


def test_weights_count_and_whole_numbers_stay_whole():
    target = torch.cat([torch.randn(ROWS, 1), torch.poisson(torch.full((ROWS, 1), 2.0))], 1)
    moved = fl.flow(torch.randn(ROWS, 2), fl.Samples(target, weights=(target[:, 0] > 0).float()))
    assert moved[:, 0].min() >= 0 and torch.equal(moved[:, 1], moved[:, 1].round())
    assert moved[:, 0].mean() == pytest.approx((2 / torch.pi) ** 0.5, abs=0.05)


@pytest.mark.needs_field
def test_the_callback_moves_more_particles_than_all_pairs_allow():
    L.seed_everything(0, verbose=False)
    flow = fl.ParticleFlow(torch.randn(80_000, 2), mixture(2000, 2), anneal_steps=4)
    for _ in range(5):
        moved = flow.step()
    assert len(in_rare_mode(moved)) == pytest.approx(800, rel=0.1)
