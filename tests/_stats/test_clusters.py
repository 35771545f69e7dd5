import pytest
import torch
from torch.testing import assert_close

from flowlayers._base.samples import Cloud
from flowlayers._stats.clusters import clusters_of


@pytest.mark.parametrize("d", [2, 30])
def test_rows_are_alike_within_a_cluster_and_padding_joins_none(d):
    labels = torch.arange(340) % 2
    rows = torch.randn(340, d) + 14 * (labels[:, None] - 0.5) * torch.eye(d)[0]
    rows[300:] *= torch.linspace(0, 1, 40)[:, None]
    weights = (torch.arange(340) < 300)[None] / 300
    found = clusters_of(Cloud(rows[None], weights), torch.arange(340)[None])
    owners = found.owners[0, :300]
    alike = found.alike[0, owners][:, owners]
    same = labels[:300, None] == labels[:300]
    assert alike[~same].max() < 0.01 and alike[same].mean() > 0.4
    assert_close(found.totals(weights).sum(), torch.tensor(1.0))
