import numpy as np
import pytest
import torch

from flowlayers._applications.imputation import gaussian
from flowlayers._applications.imputation.columnwise import columnwise_flow
from flowlayers._applications.imputation.moments import MomentHold
from flowlayers._applications.imputation.paper import paper_flow
from flowlayers._applications.imputation.selection import ranked_score

COVARIANCE = np.array([[1.0, 0.8, 0.3], [0.8, 1.0, -0.2], [0.3, -0.2, 1.0]])
UNBOUNDED = torch.full((2,), -torch.inf).double(), torch.full((2,), torch.inf).double()


def seeded():
    return torch.Generator().manual_seed(0)


def test_complete_is_the_textbook_conditional_mean():
    random = np.random.default_rng(0)
    gaps = np.array([[i >> bit & 1 for bit in range(3)] for i in range(8)], dtype=bool)
    rows, mean = np.where(gaps, np.nan, random.normal(size=(8, 3))), random.normal(size=3)
    anchors = torch.tensor(mean).repeat(8, 1, 1)
    filled = gaussian.complete(torch.tensor(rows), anchors, torch.tensor(COVARIANCE))[:, 0]
    for row, gap, result in zip(rows, gaps, filled, strict=True):
        solved = np.linalg.solve(COVARIANCE[~gap][:, ~gap], (row - mean)[~gap])
        np.testing.assert_allclose(result, mean + COVARIANCE[:, ~gap] @ solved)


def test_draws_have_the_conditional_covariance():
    model = gaussian.Gaussian(torch.zeros(3).double(), torch.tensor(COVARIANCE))
    row = torch.tensor([[1.0, torch.nan, torch.nan]]).double()
    draws = gaussian.draw(row, model, 20000, seeded())[:, 0, 1:]
    slope = COVARIANCE[0, 1:]
    np.testing.assert_allclose(draws.mean(0), slope, atol=0.02)
    np.testing.assert_allclose(
        draws.T.cov(), COVARIANCE[1:, 1:] - np.outer(slope, slope), atol=0.02
    )


def test_em_undoes_the_bias_of_cells_missing_at_random():
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 4000)
    rows[rows[:, 0] > 0.3, 1] = np.nan
    assert np.nanmean(rows[:, 1]) < -0.4
    fitted = gaussian.fit_gaussian(torch.tensor(rows), torch.eye(3, dtype=torch.bool))
    np.testing.assert_allclose(fitted.mean, 0, atol=0.06)
    np.testing.assert_allclose(fitted.covariance, COVARIANCE, atol=0.06)


def test_ranked_score_matches_its_definition():
    draws, truth = torch.randn(6, 4, generator=seeded()), torch.arange(4.0)
    pairs = (draws[:, None] - draws).abs().sum((0, 1)) / 30
    torch.testing.assert_close(
        ranked_score(draws, truth), (draws - truth).abs().mean(0) - pairs / 2
    )


@pytest.mark.parametrize("method", ["columnwise", "paper"])
def test_flows_carry_noise_onto_a_ring(method):
    random = np.random.default_rng(0)
    angles = random.uniform(0, 2 * np.pi, 500)
    ring = torch.tensor(2**0.5 * np.column_stack([np.cos(angles), np.sin(angles)]))
    missing = torch.tensor(random.random(ring.shape) < 0.25)
    noise = torch.where(missing, torch.tensor(random.normal(size=ring.shape)), ring)
    if method == "paper":
        moved = paper_flow(ring.masked_fill(missing, torch.nan), UNBOUNDED, 50, seeded())
    else:
        moved = columnwise_flow(noise, missing, torch.eye(2), UNBOUNDED, steps=20)

    def off_ring(points):
        return (points.norm(dim=1) - 2**0.5).abs()[missing.any(1)].mean()

    assert off_ring(moved) < off_ring(noise) / 4
    assert torch.equal(moved[~missing], ring[~missing])
    assert 0.9 < moved[missing].std() < 1.1


def held(rows):
    """Conditional draws of `rows` Gaussian rows, before and after ten steps of the hold."""
    table = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, rows)
    free = torch.tensor([False, True, True]).expand(rows, 3)
    model = gaussian.Gaussian(torch.zeros(3).double(), torch.tensor(COVARIANCE))
    draws = gaussian.draw(torch.tensor(table).masked_fill(free, torch.nan), model, 64, seeded())
    hold, points = MomentHold(draws.mean(0), draws, free), draws[0].float()
    for _ in range(10):
        points = hold(points)
    return draws, points.double()


def test_the_hold_gives_one_draw_the_moments_of_many():
    draws, points = held(200)
    pool = draws.flatten(0, 1)
    assert (points.T.cov() - pool.T.cov()).norm() < (draws[0].T.cov() - pool.T.cov()).norm() / 4
    torch.testing.assert_close(points.mean(0), pool.mean(0), atol=1e-4, rtol=0)
    assert torch.equal(points[:, 0].float(), draws[0, :, 0].float())


def test_the_hold_leaves_a_lone_row_its_luck():
    draws, points = held(1)
    assert (points - draws[0]).norm() < 0.05 * (draws.mean(0) - draws[0]).norm()
