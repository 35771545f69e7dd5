"""Real DDP, with one seed on every rank, as most scripts have it."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import flowlayers as fl
from flowlayers.metrics import TwoSampleTest, two_sample_test


class Scale(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale, self.transport = nn.Parameter(torch.zeros(())), fl.FlowMap()

    def forward(self, noise):
        return self.log_scale.exp() * noise


def resting_scale(model, rank):
    criterion, data = fl.FlowLoss(), torch.Generator().manual_seed(100 + rank)
    optimizer, history = torch.optim.Adam(model.parameters(), 0.02, betas=(0.5, 0.99)), []
    for _ in range(50):
        optimizer.zero_grad()
        criterion(model(torch.randn(48, 16)), torch.randn(48, 16, generator=data)).backward()
        optimizer.step()
        history.append(model.module.log_scale.item())
    return torch.tensor(history[20:]).mean().exp()


def work(rank, size, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    torch.manual_seed(0)
    x, y = torch.randn(2, 240, 3)
    x, model = 2 * x + torch.tensor([3.0, 0, 0]), Scale()
    share = torch.arange(240).tensor_split([30, 60, 100][: size - 1])[rank]

    model.transport.fit(x[share], y[share])
    assert 0.95 < resting_scale(DistributedDataParallel(model), rank) < 1.05
    assert_close(model.transport(x), fl.FlowMap().fit(x, y)(x))
    alone = fl.FlowMap().fit(x[share], y[share], gather=False)
    assert not torch.allclose(alone(x), model.transport(x), atol=0.01)

    metric = TwoSampleTest(y)
    metric.update(x[share])
    assert_close(metric.compute(), two_sample_test(x, y))
    ratio_map = fl.DensityRatioPreservingMap(3, 2)
    fl.FlowLoss(fl.FeatureSpace(None, ratio_map, refit_every=5))(x[share], y[share])
    assert_close(ratio_map.log_ratio(x), fl.DensityRatioPreservingMap(3, 2).fit(x, y).log_ratio(x))
    dist.destroy_process_group()


@pytest.mark.parametrize("size", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_the_loss_the_maps_and_the_test_on_ranks_with_one_seed(size, tmp_path):
    torch.multiprocessing.spawn(work, (size, tmp_path), size)
