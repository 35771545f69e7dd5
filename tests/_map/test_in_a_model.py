"""A map inside a model: precision, averaging, checkpoints and ranks."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as sharded
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils._pytree import tree_leaves

import flowlayers as fl


def batches(n=200, seed=0):
    source, target = torch.randn(2, n, 3, generator=torch.Generator().manual_seed(seed))
    return (0.5 * source).exp() + 500, target


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_cast_model_keeps_its_map(dtype):
    source, target = batches()
    model = nn.Sequential(fl.FlowMap().fit(source, target))
    expected, rounded = model(source), model(source.to(dtype).float())
    model.to(dtype)
    assert torch.allclose(model(source), expected, atol=1e-4)
    assert torch.allclose(model(source.to(dtype)), rounded.to(dtype), atol=1e-3)


def test_batches_of_two_dtypes():
    source, target = batches()
    mixed = fl.FlowMap().fit(source.double(), target.half())(source)
    assert (
        mixed - fl.FlowMap().fit(source.double(), target.half().double())(source)
    ).abs().max() < 1e-3


@pytest.mark.parametrize("use_buffers", [False, True])
def test_a_later_fit_arrives_in_an_averaged_model_and_in_no_other_copy(use_buffers):
    model, (source, target) = nn.Sequential(fl.FlowMap(), nn.Linear(3, 1)), batches()
    average, other = AveragedModel(model, use_buffers=use_buffers), copy.deepcopy(model)
    average.update_parameters(model)
    model[0].fit(source, target)
    average.update_parameters(model)
    assert torch.allclose(average(source), model(source), atol=1e-5)
    with pytest.raises(RuntimeError, match="not fitted"):
        other(source)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_sharded_checkpoint_loads_into_a_new_map(tmp_path):
    (source, target), new = batches(), fl.FlowMap()
    transport, state = fl.FlowMap().fit(source, target), new.state_dict()
    sharded.save(transport.state_dict(), checkpoint_id=tmp_path)
    sharded.load(state, checkpoint_id=tmp_path)
    new.load_state_dict(state)
    assert torch.equal(new(source), transport(source))
    assert torch.equal(new.matched(source), transport.matched(source))


def test_many_rows_go_by_tiles_with_their_gradients():
    transport, rows = fl.FlowMap().fit(*batches()), batches(5000, 1)[0]
    assert torch.allclose(transport(rows)[-9:], transport(rows[-9:]), atol=1e-6)
    slopes = [
        torch.autograd.grad(transport(part.requires_grad_()).sum(), part)[0][-9:]
        for part in (rows.clone(), rows[-9:].clone())
    ]
    assert torch.allclose(*slopes, atol=1e-5)


@pytest.mark.parametrize("kind", ["map", "ratio map", "field"])
def test_a_fit_holds_no_row(kind):
    """Each landmark is a mean of at least five rows, so no stored table is as long as a sample."""
    source, target = torch.randn(2, 300, 3)
    module = {
        "map": fl.FlowMap(),
        "ratio map": fl.DensityRatioPreservingMap(3, 3),
        "field": fl.LandmarkField(),
    }[kind].fit(source.exp(), target)
    tensors = [t for t in tree_leaves(module._parts) if isinstance(t, torch.Tensor) and t.ndim > 1]
    assert tensors and max(max(t.shape) for t in tensors) <= 600 / 5
    rows = torch.cat([source.exp(), target])
    tables = [t.reshape(-1, 3).float() for t in tensors if t.shape[-1] == 3 and t.numel()]
    assert not any((table[:, None] - rows).norm(dim=-1).min() < 1e-4 for table in tables)
