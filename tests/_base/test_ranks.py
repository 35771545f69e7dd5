"""Three real processes, in the groups {0, 2} and {1}. As a script: test_ranks.py FOLDER."""

import copy
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import flowlayers as fl
from flowlayers._base.fitted import FittedModule
from flowlayers._base.gathering import gather_samples
from flowlayers._base.ranks import Ranks, alone, carrier


def check_exchanges(rank, ranks):
    members = [1] if rank == 1 else [0, 2]
    ours = torch.full((rank + 1, 2), float(rank))
    sample = fl.Samples(ours, labels=ours[:, 0].long(), context=-ours[:, :1])
    with torch.profiler.profile() as profile:
        whole, _ = gather_samples("x", sample, replace(ranks, device=ours.device))
    # One report, and then the bytes of the points, the labels and the context.
    assert sum(e.name == "c10d::allgather_" for e in profile.events()) == 2 * (rank != 1)
    assert whole.labels.tolist() == [member for member in members for _ in range(member + 1)]
    assert torch.equal(whole.context, -whole.points[:, :1])
    assert copy.deepcopy(ranks).broadcast(ours[0])[0] == members[0]
    assert ranks.all_reduce(ours[0])[0][0] == ranks.size
    with pytest.raises(RuntimeError, match="no pickle can hold"):
        pickle.loads(pickle.dumps(ranks)).shares(5)


class Views(torch.nn.Module):
    def forward(self, x):
        return [x, x.view(-1, 2, 10)]


def check_loss(rank, group):
    """Rank 1 works alone. Of the others, rank 0 has no generated rows."""
    x, y, c = torch.randn(3, 12, 20, generator=torch.Generator().manual_seed(rank % 2))
    x.requires_grad_()
    ours, theirs = [(slice(0), slice(5)), (slice(12), slice(12)), (slice(12), slice(5, 12))][rank]
    for estimator in (None, fl.FeatureSpace(None, Views())):
        whole = fl.FlowLoss(estimator, gather=False)(
            *(fl.Samples(z, context=c[:, :1]) for z in (x, y))
        )
        sides = (fl.Samples(z[rows], context=c[rows, :1]) for z, rows in ((x, ours), (y, theirs)))
        shared = copy.deepcopy(fl.FlowLoss(estimator, process_group=group))(*sides)
        truth, found = (torch.autograd.grad(loss, x)[0][ours] for loss in (whole, shared))
        torch.testing.assert_close((shared, found), (whole, dist.get_world_size(group) * truth))


def check_errors(rank):
    class Local(RuntimeError):
        pass

    cpu = torch.device("cpu")
    with (
        pytest.raises(RuntimeError, match="On rank 2: out of memory"),
        Ranks(True).guarded(cpu) as ranks,
    ):
        if rank == 2:
            raise Local("out of memory")
        with ranks.guarded(cpu) as inner:
            inner.all_reduce(torch.ones(1))
    with pytest.raises(ValueError, match="ranks disagree"), Ranks(True).guarded(cpu) as ranks:
        gather_samples("x", fl.Samples(torch.ones(2, 1 + rank)), ranks)


class Scaling(FittedModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.bias, self.scaling = torch.nn.Parameter(torch.ones(1)), Scaling()

    def forward(self, x, scaled):
        return self.bias + (self.scaling.weight * x if scaled else x)


def check_parameters_of_a_fit(rank):
    """DDP goes on whether or not they get a gradient, and one that they get is the ranks' mean."""
    net = Net()
    wrapped = torch.nn.parallel.DistributedDataParallel(net)
    for scaled in (False, False, True, True, False):
        wrapped(torch.tensor(float(rank)), scaled).backward()
    assert (net.scaling.weight.grad, net.bias.grad) == (2, 5)
    with alone():
        assert Ranks.of(True).size == 1
    parts = {"rows": torch.ones(rank + 2), "text": "x" * 5000 * (1 - rank)}
    torch.testing.assert_close(Ranks(True).broadcast_object(parts)["rows"], torch.ones(2))


def work(rank, folder):
    options = {"rank": rank, "world_size": 3, "timeout": timedelta(seconds=120)}
    dist.init_process_group("gloo", f"file://{folder}/meeting", **options)
    group = [dist.new_group([0, 2]), dist.new_group([1])][rank % 2]
    check_exchanges(rank, Ranks.of(True, group))
    check_loss(rank, group)
    check_errors(rank)
    check_parameters_of_a_fit(rank)
    dist.destroy_process_group()


@pytest.mark.slow
def test_groups_keep_to_themselves_and_errors_reach_everyone(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, tmp_path]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("backends", "given", "used"),
    [
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo", "mps", "cpu"),
    ],
)
def test_a_tensor_travels_on_a_device_that_the_back_end_serves(backends, given, used):
    assert carrier(backends, torch.device(given)).type == used


def test_reports_travel_from_the_rows_gpu_and_not_the_current_one():
    gpu = torch.device("cuda", 3)
    assert carrier("cuda:nccl", torch.device("cpu"), gpu) == gpu


if __name__ == "__main__":
    torch.multiprocessing.start_processes(work, (sys.argv[1],), 3, start_method="fork")
