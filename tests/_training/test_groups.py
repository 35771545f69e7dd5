"""The callback on three real processes, in the groups {0, 1} and {2}."""

import os
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from models import noise

import flowlayers as fl

MODES = noise(60, 2) + 6 * noise(60, 1, seed=4).sign()


def failing_on(rank, function):
    def call(*arguments):
        if dist.get_rank() == rank:
            raise RuntimeError("broken")
        return function(*arguments)

    return call


def on_rank(rank, store):
    options = {"rank": rank, "world_size": 3, "timeout": timedelta(seconds=60)}
    dist.init_process_group("gloo", f"file://{store}", **options)
    group = [dist.new_group([0, 1]), dist.new_group([2])][rank // 2]
    whole = MODES + 10 * (rank // 2)
    share = [whole[:25], whole[25:], whole][rank]
    shared = fl.ParticleFlow(noise(41, 2), anneal_steps=4, process_group=group)
    alone = fl.ParticleFlow(noise(41, 2), anneal_steps=4, gather=False)
    for _ in range(5):
        torch.testing.assert_close(shared.step(share), alone.step(whole), atol=1e-3, rtol=0)

    rule = failing_on(1, lambda *_: 1.0)
    cases = [
        ({}, failing_on(1, lambda x: -x.square().sum(-1))),
        ({"hook": failing_on(1, lambda step: None)}, MODES),
        ({"estimator": fl.KernelDensity(bandwidth=rule)}, MODES),
    ]
    for options, target in cases:
        with pytest.raises(RuntimeError, match="On rank 1: broken"):
            fl.ParticleFlow(noise(9, 2), **options).step(target)
    dist.destroy_process_group()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_each_group_has_its_own_flow_and_an_error_reaches_every_rank(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, __file__, str(tmp_path / "store")]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    torch.multiprocessing.start_processes(on_rank, (sys.argv[1],), 3, start_method="fork")
