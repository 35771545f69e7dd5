"""Feature maps and pullbacks where a device has its own limits."""

import pytest
import torch
from mps import mimicked_mps
from reference import relative
from torch import nn

import flowlayers as fl
from flowlayers._features.space import Pullback


class Recurrent(nn.Module):
    """Notes whether cuDNN would have run it."""

    def __init__(self, layer):
        super().__init__()
        self.layer, self.cudnn = layer, set()

    def forward(self, rows):
        self.cudnn.add(torch.backends.cudnn.enabled)
        return self.layer(rows[..., None])[0][:, -1]


@pytest.mark.parametrize("layer", [nn.LSTM, nn.GRU, nn.RNN])
def test_a_recurrent_map_runs_without_cudnn(layer):
    encoder = Recurrent(layer(1, 3, batch_first=True))
    x, y = torch.randn(2, 20, 4)
    assert fl.FeatureSpace(fl.LocalLinear(bandwidth=1.0), encoder)(x, y + 1).any()
    assert encoder.cudnn == {False} and torch.backends.cudnn.enabled


def test_a_step_is_pulled_back_without_float64():
    encoder = nn.Linear(30, 20, bias=False)
    x, step = torch.randn(8, 30), torch.randn(8, 20)
    jacobian = encoder.weight.detach().double()
    gram = jacobian @ jacobian.T
    expected = step.double() @ (gram + 0.01 * gram.diag().diag()).inverse() @ jacobian
    with mimicked_mps() as device:
        found = Pullback(encoder.to(device), "particles", x.to(device)).pull_step(step.to(device))
        assert relative(found.cpu(), expected) < 1e-4
