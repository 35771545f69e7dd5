import pytest
import torch
from torch.testing import assert_close

from flowlayers._base.samples import Cloud
from flowlayers._stats.point_masses import (
    column_point_masses,
    cumulative_proportions,
    point_masses,
)


def weighted(rows, weights):
    return Cloud(rows[None], (weights / weights.sum())[None])


@pytest.mark.parametrize(("others", "copies"), [(200, 800), (30, 12), (5000, 150)])
def test_a_heavy_row_is_the_point_mass_that_its_copies_are(others, copies):
    rows = torch.cat([torch.randn(others, 3), torch.zeros(copies, 3)])
    by_copies = point_masses(Cloud(rows[None]))
    counts = torch.tensor([1.0] * others + [copies])
    by_weight = point_masses(weighted(rows[: others + 1], counts))
    assert torch.equal(by_copies.found[0], (rows == 0).all(1))
    assert torch.equal(by_weight.found, by_copies.found[:, : others + 1])
    assert_close(by_weight.weights, by_copies.weights[:, : others + 1])


def test_epochs_resampling_and_padding_make_none():
    rows = torch.randn(40, 2)
    padded = weighted(torch.cat([rows, torch.zeros(60, 2)]), (torch.arange(100) < 40).float())
    for cloud in (Cloud(rows.repeat(50, 1)[None]), Cloud(rows[torch.randint(40, (1, 40))]), padded):
        assert not point_masses(cloud).found.any()


def test_a_die_and_a_collapsed_sample_are_all_point_masses():
    for rows in (torch.randint(6, (1, 300, 1)).float(), torch.ones(1, 50, 4)):
        assert point_masses(Cloud(rows)).found.all()


def test_a_columns_point_masses_count_weights_and_skip_missing_values():
    rows, weights = torch.randn(100, 3), torch.ones(100)
    rows[:10, 0] = 0
    rows[20:, 1] = torch.nan
    weights[5] = 30
    expected = torch.zeros(100, 3, dtype=torch.bool)
    expected[:10, 0] = expected[5] = True
    assert torch.equal(column_point_masses(weighted(rows, weights), rows[None])[0], expected)


def test_cumulative_proportions_are_those_of_all_pairs():
    rows, values = torch.randint(9, (2, 2, 50, 3)).double()
    weights = torch.rand(2, 50).double().softmax(1)
    below, up_to = cumulative_proportions(Cloud(rows, weights), values)
    gaps, masses = values[:, :, None] - rows[:, None], weights[:, None, :, None]
    assert_close(below, (masses * (gaps > 0)).sum(2))
    assert_close(up_to, (masses * (gaps >= 0)).sum(2))
