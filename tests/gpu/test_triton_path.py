"""Whole jobs on the Triton back end: on a GPU, or else in the interpreter."""

import os
import subprocess
import sys

import pytest
import torch
from models import Holder, noise, trainer
from reference import relative, standard_log_density

import flowlayers as fl
from benchmarks.gpu.__main__ import counted, timed
from benchmarks.gpu.work import WORK
from flowlayers._ops.backends import optional


@pytest.mark.slow
def test_the_demos_trainer_runs_on_it(triton_device):
    datasets = pytest.importorskip("sklearn.datasets")
    digits = torch.tensor(datasets.load_digits().data[:40], dtype=torch.float32) / 16

    def run(backend, accelerator):
        model = Holder(rows=16, width=64)
        flow = fl.ParticleFlow("particles", digits, fl.LocalLinear(backend=backend))
        options = {"accelerator": accelerator, "devices": 1, "max_epochs": 1}
        trainer(flow, **options).fit(model, range(4))
        return model.particles.points.cpu()

    moved = run("triton", triton_device.type)
    assert any(key[0] == "solve" for key in optional._verdicts)
    assert relative(moved, run("tiled", "cpu")) < 1e-2
    assert (moved.mean(0) - digits.mean(0)).abs().max() < 0.2


@pytest.mark.parametrize(
    "build",
    [
        lambda **options: fl.LocalLinear(
            bandwidth=fl.CrossValidation(candidates=[1, 4]), **options
        ),
        lambda **options: fl.LocalLinear("total_variation", bandwidth=4.0, **options),
        lambda **options: fl.LocalQuadratic(bandwidth=3.0, **options),
        fl.SVGD,
    ],
)
@pytest.mark.slow
def test_other_estimators_are_built_from_its_passes(build, triton_device):
    def outcome(backend, device):
        x, y = (noise(7, 5, seed=seed).to(device).requires_grad_() for seed in range(2))
        estimator = build(backend=backend)
        velocity = estimator(x, standard_log_density if estimator.takes_scores else y)
        return torch.cat([velocity, *torch.autograd.grad(velocity.square().sum(), x)])

    assert relative(outcome("triton", triton_device), outcome("tiled", "cpu")) < 1e-3


def test_bad_input_ends_the_kernels_loops_and_is_named(triton_device):
    for d in (2, 5):
        x = noise(4, d).to(triton_device)
        with pytest.raises(ValueError, match="target must be finite"):
            fl.LocalLinear(bandwidth=1.0, backend="triton")(x, x / 0 * 0)


@pytest.mark.parametrize(
    "work", [w for w in WORK if w.d <= 128], ids=lambda work: f"{work.name}-{work.d}"
)
def test_a_call_reads_the_device_once(work):
    pytest.importorskip("triton")
    counts = counted(work)
    assert counts["Host syncs"] == 1 and counts["Triton launches"] >= 3
    assert work is not WORK[0] or counts["Torch operations"] + counts["Triton launches"] <= 60


@pytest.mark.slow
def test_the_benchmark_times_a_call(triton_device):
    assert timed(WORK[0], triton_device.type, most=4)["ms"] > 0


def test_a_field_on_embeddings_takes_few_launches_and_waits():
    pytest.importorskip("triton")
    counts = counted(next(work for work in WORK if work.d == 768))
    assert counts["Torch operations"] + counts["Triton launches"] <= 300
    assert counts["Host syncs"] <= 4


WITHOUT_TRITON = """
import sys, types, pytest, torch, flowlayers as fl
from flowlayers._ops.backends import optional
x, y = torch.randn(2, 20, 2)
cases = {"missing": None, "too old": types.SimpleNamespace(__version__="3.2.0")}
for reason, stand_in in (cases | {"on a CUDA device": __import__("triton")}).items():
    sys.modules["triton"] = stand_in
    optional.faults.clear(), optional._obstacle.cache_clear()
    with pytest.warns(UserWarning, match=reason) as caught:
        ours = [fl.LocalLinear(bandwidth=1.0, backend="triton")(x, y) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(ours[0], fl.LocalLinear(bandwidth=1.0)(x, y), atol=1e-3, rtol=0)
"""


@pytest.mark.slow
def test_where_triton_cannot_run_it_warns_once_and_torch_serves():
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_TRITON], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
