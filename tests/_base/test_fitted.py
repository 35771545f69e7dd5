"""What every fitted module survives, shown on the smallest one."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as sharded
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict
from torch.optim.swa_utils import AveragedModel

from flowlayers._base.fitted import FittedModule

ROWS = torch.tensor([[1000.0, 3.0], [1001.0, 5.0]])


class Centring(FittedModule):
    def fit(self, rows):
        self._keep({"mean": rows.mean(0), "more": [rows[:1], torch.tensor(7), "text", None]})
        return self

    def forward(self, rows):
        return rows - self._parts["mean"]

    def _migrate(self, old, version):
        return {"mean": old["centre"]}


def model(fitted=True):
    net = nn.Sequential(Centring(), nn.Linear(2, 1))
    if fitted:
        net[0].fit(ROWS)
    return net


def through_file(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, **options)


def loaded(net, **options):
    new = model(fitted=False)
    new.load_state_dict(through_file(get_model_state_dict(net), weights_only=True), **options)
    return new


def loaded_on_meta(net):
    with torch.device("meta"):
        new = model(fitted=False)
    new.load_state_dict(net.state_dict(), assign=True)
    return new


def with_buffers_cast(net):
    for buffer in net.buffers():  # as FSDP's mixed precision does
        buffer.data = buffer.to(torch.float16)
    return net


def fitted_in_inference_mode(_):
    with torch.inference_mode():
        return copy.deepcopy(model())


@pytest.mark.parametrize(
    "treat",
    [
        lambda net: net.bfloat16().float(),
        lambda net: net.to_empty(device="cpu"),
        lambda net: pickle.loads(pickle.dumps(net)),
        lambda net: through_file(net, weights_only=False),
        copy.deepcopy,
        loaded,
        loaded_on_meta,
        with_buffers_cast,
        fitted_in_inference_mode,
    ],
)
def test_a_fit_comes_through_whole(treat):
    module = treat(model())[0]
    assert torch.equal(module(ROWS), ROWS - ROWS.mean(0))
    first, count, *rest = module._parts["more"]
    assert (int(count), count.dtype, rest) == (7, torch.long, ["text", None])
    assert first.untyped_storage().nbytes() == 8 and not first.is_inference()


def test_a_fit_follows_float64_and_the_device_even_when_only_buffers_are_moved():
    module = Centring().fit(ROWS).double()
    assert module._parts["mean"].dtype == torch.float64
    module._buffers["_anchor"] = module._anchor.to("meta")
    assert module._parts["mean"].is_meta


def test_a_module_with_no_fit_says_so_and_its_state_clears_a_fit():
    net = model()
    net.load_state_dict(model(fitted=False).state_dict())
    assert not net[0].is_fitted
    with pytest.raises(RuntimeError, match="Centring is not fitted"):
        net(ROWS)


def test_parts_that_no_checkpoint_could_load_are_refused():
    with pytest.raises(TypeError, match="cannot hold a device"):
        Centring()._keep({"where": torch.device("cpu")})


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_average_takes_each_new_fit_and_a_plain_copy_does_not(use_buffers):
    net = model(fitted=False)
    plain = copy.deepcopy(net)
    average = AveragedModel(net, use_buffers=use_buffers)
    for shift in (0, 5):
        net[0].fit(ROWS + shift)
        average.update_parameters(net)
        assert torch.equal(loaded(average.module)[0](ROWS), net[0](ROWS))
    snapshot = copy.deepcopy(average)
    pairs = [copy.deepcopy((net, average)), pickle.loads(pickle.dumps((net, average)))]
    for net_too, average_too in [(net, average), *pairs]:
        net_too[0].fit(ROWS)
        assert torch.equal(average_too.module[0](ROWS), ROWS - ROWS.mean(0))
    assert torch.equal(snapshot.module[0](ROWS), ROWS - ROWS.mean(0) - 5)
    assert not plain[0].is_fitted


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_sharded_checkpoint_loads_into_a_model_with_no_fit(tmp_path):
    sharded.save(get_model_state_dict(model()), checkpoint_id=tmp_path)
    new = model(fitted=False)
    state = get_model_state_dict(new)
    sharded.load(state, checkpoint_id=tmp_path)
    new.load_state_dict(state)
    assert torch.equal(new[0](ROWS), ROWS - ROWS.mean(0))


@pytest.mark.parametrize(
    "old",
    [
        {"centre": ROWS[0], "format_version": torch.tensor(2)},
        {"centre": ROWS[0], "_extra_state": {"format_version": 3}},
        {"_extra_state": {"format_version": 3, "parts": ({"centre": ROWS[0]},)}},
    ],
)
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_every_old_layout_reaches_the_one_migration(old, tmp_path):
    module = Centring()
    module.load_state_dict(old)
    assert torch.equal(module(ROWS), ROWS - ROWS[0])

    net = model(fitted=False)
    stored = {f"0.{key}": value for key, value in old.items()}
    stored |= {f"1.{key}": value + 1 for key, value in net[1].state_dict().items()}
    sharded.save({"model": stored}, checkpoint_id=tmp_path)
    state = {"model": net.state_dict()}
    sharded.load(state, checkpoint_id=tmp_path)
    net.load_state_dict(state["model"])
    assert torch.equal(net[0](ROWS), ROWS - ROWS[0]) and torch.equal(net[1].bias, stored["1.bias"])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_sharded_checkpoint_without_the_module_is_still_refused(tmp_path):
    sharded.save({"other": ROWS}, checkpoint_id=tmp_path)
    with pytest.raises(sharded.CheckpointException, match="Missing key"):
        sharded.load(Centring().state_dict(), checkpoint_id=tmp_path)


def test_an_old_pickle_reaches_the_one_migration():
    old = nn.Module()
    old.register_buffer("centre", ROWS[0])
    module = object.__new__(Centring)
    module.__setstate__(vars(old) | {"format_version": 3})
    assert torch.equal(module(ROWS), ROWS - ROWS[0])
    assert list(module.state_dict()) == ["_extra_state"]


def test_a_fitted_module_compiles_whole():
    module = torch.compile(Centring().fit(ROWS), backend="eager", fullgraph=True)
    assert torch.equal(module(ROWS), ROWS - ROWS.mean(0))
