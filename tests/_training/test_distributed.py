"""Two real gloo processes against one."""

import os
import subprocess
import sys
from functools import partial

import pytest
import ranks
import torch

close = partial(torch.testing.assert_close, atol=1e-4, rtol=1e-4)


def launch(*arguments):
    command = [sys.executable, ranks.__file__, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    ranks.fit(folder)
    return torch.load(folder / "0.pt")


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
@pytest.mark.slow
def test_two_ranks_give_the_results_of_one(strategy, alone, tmp_path):
    result = launch(strategy, tmp_path)
    assert result.returncode == 0, result.stderr
    first, second, parent = (torch.load(tmp_path / f"{name}.pt") for name in (0, 1, "parent"))
    close(first, alone)
    torch.testing.assert_close((second, parent), (first, first["particles"]), atol=0, rtol=0)


@pytest.mark.slow
def test_a_killed_rank_leaves_a_checkpoint_that_resumes_on_one_process(alone, tmp_path):
    assert launch("ddp", tmp_path, "kill").returncode != 0
    (checkpoint,) = tmp_path.glob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["global_step"] == 4
    model = ranks.fit(tmp_path, ckpt_path=checkpoint)
    close([particles.points for particles in model.sets], alone["particles"])
    close(model.gradients, alone["gradients"][4:])
