import pytest
import torch

from flowlayers._stats.landmarks import Partition, partition_of


def drawn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_sums_match_the_dense_formula_far_from_the_origin():
    points, landmarks, values = drawn(5000, 3) + 1e6, drawn(7, 3, seed=1) + 1e6, drawn(5000, 2)
    partition = Partition(landmarks, torch.tensor(0.8, dtype=torch.float64))
    dense = (-(points[:, None] - landmarks).square().sum(-1) / (2 * 0.8**2)).softmax(1)
    torch.testing.assert_close(partition.sums(points, values), dense.mT @ values)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_distant_cluster_gets_a_landmark(seed):
    points = drawn(10_000, 5, seed=seed).float()
    points[:100] += 15
    landmarks = partition_of(points, 16, seed=seed).landmarks
    assert (landmarks - 15).norm(dim=1).min() < 3


@pytest.mark.parametrize("rows", [3, 40, 5000])
def test_no_landmark_is_a_row_even_an_outlying_or_heavy_one(rows):
    points, weights = drawn(rows, 8), torch.ones(rows, dtype=torch.float64)
    points[0] = 100
    weights[1] = 1 + rows / 50
    assert torch.cdist(partition_of(points, 64, weights).landmarks, points).min() > 0.2


@pytest.mark.parametrize("rows", [300, 5000])
def test_order_and_padding_change_nothing(rows):
    points, order = drawn(rows, 3), drawn(rows + 50, seed=1).argsort()
    padded = torch.cat([points, drawn(50, 3) + 9])[order]
    other = partition_of(padded, 8, (order < rows).double())
    torch.testing.assert_close(other, partition_of(points, 8))


@pytest.mark.parametrize("values", [1, 2])
def test_equal_rows_give_finite_memberships(values):
    points = (torch.arange(100.0) % values)[:, None].expand(-1, 2)
    partition = partition_of(points, 8)
    assert len(partition.landmarks) == values
    torch.testing.assert_close(partition.memberships(points) @ partition.landmarks, points)
