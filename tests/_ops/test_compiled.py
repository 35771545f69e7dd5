import os
import shutil
import subprocess
import sys

import pytest
import torch
from reference import kernel, relative
from torch._dynamo.utils import counters

from flowlayers._base.samples import Cloud
from flowlayers._ops.local import LocalMoments


@pytest.mark.skipif(shutil.which("g++") is None, reason="no C++ compiler")
@pytest.mark.filterwarnings("error:backend='compiled'")
@pytest.mark.slow
def test_it_matches_the_dense_result_and_compiles_once(device):
    graphs = [counters["stats"]["unique_graphs"]]
    for n, m, scale in [(300, 500, 1.0), (1, 1, 1.0), (2, 2049, 3.0), (77, 3071, 0.1)]:
        x, y = scale * torch.randn(n, 2), scale * torch.randn(m, 2)
        ours = LocalMoments(x[None].to(device), Cloud(y[None].to(device)), backend="compiled")
        k = kernel(x, y, 1.0)
        a = k / k.sum(1, keepdim=True)
        assert relative(ours.log_mass[0].exp(), k.mean(1)) < 1e-4
        assert relative(ours.mean[0], a @ y.double()) < 1e-4
        assert relative(ours.effective_size[0], 1 / a.square().sum(1)) < 1e-4
        graphs.append(counters["stats"]["unique_graphs"])
    assert graphs[0] < graphs[1] == graphs[-1]


@pytest.mark.slow
def test_without_a_compiler_it_warns_and_falls_back(tmp_path):
    script = """
import torch, flowlayers as fl
x, y = torch.randn(2, 50, 2)
ours, stock = (fl.LocalLinear(bandwidth=1.0, backend=b)(x, y) for b in ("compiled", "auto"))
assert torch.equal(ours, stock)
"""
    bare = os.environ | {"CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=bare, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("falls back") == 1
