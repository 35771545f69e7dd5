import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flowlayers._base.samples import Cloud
from flowlayers._stats.outliers import fences, without_outliers

D = torch.distributions


def flagged(rows, weights=None):
    cloud = Cloud(rows[None], None if weights is None else (weights / weights.sum())[None])
    found = fences(cloud).outliers(cloud.points)[0]
    if weights is None:  # The short cut for clean rows agrees.
        assert torch.equal(without_outliers(cloud).points[0] != rows, found)
    return found


@given(
    st.integers(40, 3000),
    st.lists(st.floats(3.3, 30), min_size=1, max_size=4),
    st.floats(-3, 3),
    st.integers(0, 99),
)
def test_codes_are_found_and_nothing_else(n, magnitudes, unit, seed):
    torch.manual_seed(seed)
    rows = torch.randn(n, 3) + 5
    planted = torch.zeros(n, 3, dtype=torch.bool)
    for row, magnitude in zip(torch.randperm(n), magnitudes, strict=False):
        rows[row, 0] = 10**magnitude * (-1) ** int(row)
        planted[row, 0] = True
    assert torch.equal(flagged(rows * 10**unit), planted)


@pytest.mark.parametrize("codes", [[-9999.0] * 30, [-9999.0, -9998, -9997, -9996], [-999.0, 9999]])
def test_repeated_and_neighbouring_codes_are_found(codes):
    rows = torch.randn(400, 1)
    rows[: len(codes), 0] = torch.tensor(codes)
    assert flagged(rows)[:, 0].nonzero()[:, 0].tolist() == list(range(len(codes)))


@pytest.mark.parametrize("n", [30, 300, 3000])
@pytest.mark.parametrize(
    ("tail", "most"),
    [(D.LogNormal(0.0, 2.0), 0.01), (D.StudentT(2.0), 0.01), (D.Cauchy(0.0, 1.0), 0.03)],
)
def test_a_heavy_tail_seldom_loses_an_entry(n, tail, most):
    assert flagged(tail.sample((n, 400))).any(0).float().mean() <= most


@pytest.mark.parametrize(("rows", "distance"), [(2, 100), (4, 300), (20, 3000), (100, 1e6)])
def test_a_rare_mode_is_kept(rows, distance):
    sample = torch.randn(500, 4)
    sample[:rows] += distance
    assert not flagged(sample).any()


def test_sparse_and_discrete_columns_are_kept():
    sparse = torch.randn(500, 50).exp() * (torch.rand(500, 50) < torch.linspace(0, 0.1, 50))
    flags = (torch.rand(500, 50) < torch.linspace(0, 0.5, 50)).float()
    assert not flagged(torch.cat([sparse, flags], 1)).any()


def test_a_heavy_row_is_no_outlier_and_padding_does_not_count():
    rows, weights = torch.randn(400, 1), torch.ones(400)
    rows[0], rows[100:], weights[100:] = 9999, 5000, 0
    assert flagged(rows, weights)[0]
    weights[0] = 50
    assert not flagged(rows, weights)[0]


def test_an_outlier_is_filled_or_clipped():
    rows = torch.linspace(-1, 1, 101)[None, :, None].clone()
    rows[0, 1] = -9999
    assert without_outliers(Cloud(rows)).points[0, 1].item() == pytest.approx(0, abs=1e-6)
    assert without_outliers(Cloud(rows), clip=True).points[0, 1].item() == pytest.approx(-1)
