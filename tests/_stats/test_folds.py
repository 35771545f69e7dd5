import pytest
import torch

from flowlayers._stats.folds import folds_of, hashed_folds, is_better, mean_and_error


def drawn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_each_stratum_is_spread_evenly():
    strata = (torch.arange(110) < 10).long()
    folds = folds_of(drawn(110, 3), 5, strata=strata)
    assert folds[:10].bincount().tolist() == [2] * 5
    assert folds[10:].bincount().tolist() == [20] * 5


@pytest.mark.parametrize("split", [folds_of, hashed_folds])
def test_groups_stay_whole(split):
    groups = 10**12 * (torch.arange(3000) % 1000) - 7
    folds = split(drawn(3000, 2), 5, groups=groups).view(3, 1000)
    assert (folds == folds[0]).all()
    assert folds[0].bincount().min() > 160


def test_the_split_ignores_order_units_and_offset_but_follows_the_seed():
    points, order = drawn(200, 3), drawn(200, seed=1).argsort()
    folds = folds_of(points, 4)
    assert torch.equal(folds_of(points[order] * torch.tensor([1e-6, 1, 1e6]) + 9, 4), folds[order])
    assert not torch.equal(folds_of(points, 4, seed=1), folds)


def test_a_hashed_fold_is_the_same_in_any_batch_and_even_on_a_grid():
    points = torch.cartesian_prod(torch.arange(70.0), torch.arange(70.0))
    folds = hashed_folds(points, 5)
    assert torch.equal(torch.cat([hashed_folds(part, 5) for part in points.split(33)]), folds)
    assert (folds.bincount() - 980).abs().max() < 100


def test_the_error_is_the_textbook_one_and_counts_a_group_once():
    values = drawn(2, 50)
    expected = values.mean(1), values.std(1) / 50**0.5
    torch.testing.assert_close(mean_and_error(values), expected)
    repeated = mean_and_error(values.repeat(1, 3), groups=torch.arange(150) % 50)
    torch.testing.assert_close(repeated, expected)
    padded = torch.nn.functional.pad(values, (0, 5), value=torch.nan)
    torch.testing.assert_close(mean_and_error(padded, 3.0 * (torch.arange(55) < 50)), expected)


def test_chance_gains_pass_at_the_nominal_rate_and_one_group_proves_nothing():
    assert 0.015 < is_better(drawn(4000, 100), 2.0).float().mean() < 0.035
    assert not is_better(torch.ones(9), 1.0, groups=torch.zeros(9, dtype=torch.long))
