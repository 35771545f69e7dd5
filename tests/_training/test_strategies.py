"""Each stateful module under each strategy, with real Trainers and processes."""

import os
import subprocess
import sys

import lightning.pytorch as pl
import pytest
import strategies
import torch
from strategies import SETTINGS, SOURCE, TARGET

IN_PROCESS = [name for name in SETTINGS if not name.startswith(("ddp", "sharded"))]


@pytest.mark.parametrize(
    "name",
    [n if n in IN_PROCESS else pytest.param(n, marks=pytest.mark.slow) for n in SETTINGS],
)
def test_every_module_comes_through_training_and_a_checkpoint(name, tmp_path):
    if name.startswith("averaging") and not hasattr(pl.callbacks, "WeightAveraging"):
        pytest.skip("an older Lightning")
    if name in IN_PROCESS:
        strategies.run(name, tmp_path)
    else:
        result = subprocess.run(
            [sys.executable, strategies.__file__, name, tmp_path],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert result.returncode == 0, result.stderr

    trained = torch.load(tmp_path / "trained-0.pt")
    assert (trained["particles"].mean(0) - 5).abs().max() < 0.3
    assert (trained["map"].mean(0) - TARGET.mean(0)).abs().max() < 0.3
    assert trained["ratio map"][SOURCE[:, 0].argmin()] < -2 and trained["field"][:, 0].mean() > 1
    records = list(tmp_path.glob("*.pt"))
    assert len(records) >= (3 if name in IN_PROCESS else 5)
    for record in records:
        torch.testing.assert_close(torch.load(record), trained, atol=0, rtol=0, msg=record.name)
