"""The first-use check finds faults that are planted in copies of the kernels."""

import importlib.util
import inspect

import pytest
import torch
from models import noise
from reference import relative

import flowlayers as fl
from flowlayers._base.samples import Cloud
from flowlayers._ops.attraction import Attraction
from flowlayers._ops.backends import choice, optional

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(
    torch.cuda.is_available(), reason="plants faults in the interpreter"
)

# The job and its width; the function, as module.name; and what is replaced by what.
FAULTS = {
    "no rescaling": ("moments", 2, "common.rescale", "tl.exp2(peak - higher)", "1 + 0 * higher"),
    "a ragged edge": (
        "moments",
        20,
        "common.load_log_weights",
        "m, values, ABSENT",
        "m + 1, values, ABSENT",
    ),
    "the last row": ("moments", 2, "narrow._sweep", "range(0, m, K)", "range(0, m - m % K, K)"),
    "no weights": ("moments", 20, "common.load_log_weights", "m, values,", "m, 0 * values,"),
    "no labels": ("moments", 2, "common.mask_by_ids", "logits, ABSENT", "logits, logits"),
    "no left-out row": ("moments", 20, "common.mask_skipped", "SKIPPED, logits", "logits, logits"),
    "no groups": ("moments", 20, "common.mask_by_ids", "(given & GROUPS) != 0", "given < 0"),
    "one tile of queries": ("moments", 20, "common.locate", "program % blocks * Q", "0"),
    "one batch entry": ("moments", 20, "wide.sample_of", "entry * m\n", "0 * entry\n"),
    "far queries": ("moments", 20, "wide.logits_of", "offset * offset", "offset"),
    "a slab's edge": (
        "moments",
        200,
        "stored._load",
        "index[None, :] < m",
        "index[None, :] < m - 1",
    ),
    "a fit's ridge": ("fit", 2, "narrow.fit", "-ridge, trial", "0 * ridge, trial"),
    "no conjugation": ("fit", 20, "cg.finish_iteration", "beta, 0.0)", "0 * beta, 0.0)"),
    "a line's link": ("linked", 20, "common.ratio", "slope = value / inside", "slope = value"),
    "backward, a tile": ("gradients", 20, "backward.to_rows", "total += ", "total = "),
    "backward, an edge": ("gradients", 20, "backward.to_rows", "which < k,", "which < k + 1,"),
    "backward, a line": ("gradients", 20, "backward._tile", "a * rho_prime", "a"),
    "the loss's left-out row": (
        "loss",
        2,
        "attraction._distances",
        "at_row) != tl",
        "at_row) - 99 != tl",
    ),
    "the loss's labels": (
        "loss",
        2,
        "attraction._distances",
        "at_row) == tl.load",
        "at_row) >= tl.load",
    ),
    "the loss's tiles": ("loss", 2, "attraction.seen_by_keys", "totals[i] * fades[i]", "totals[i]"),
    "the loss's sides": (
        "loss",
        2,
        "attraction.at_rows",
        "* 2 + side) * n + x[:",
        "* 2) * n + x[:",
    ),
    "the loss's edge": ("loss", 2, "attraction.at_rows", "z[None, :] < end", "z[None, :] < k"),
}


@pytest.fixture
def fresh(monkeypatch):
    monkeypatch.setattr(optional, "faults", [])
    monkeypatch.setattr(optional, "_verdicts", {})


def plant(where, right, wrong, folder, monkeypatch):
    module, name = where.split(".")
    module = importlib.import_module(f"flowlayers._ops.backends.triton.{module}")
    kernel = getattr(module, name)
    source = inspect.getsource(kernel.fn)
    assert right in source
    (path := folder / "faulty.py").write_text(source.replace(right, wrong), encoding="utf-8")
    scope = dict(vars(module))
    exec(compile(path.read_text(encoding="utf-8"), path, "exec"), scope)
    for attribute, value in vars(scope[name]).items():
        monkeypatch.setattr(kernel, attribute, value, raising=False)


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(fault, fresh, tmp_path, monkeypatch):
    job, d, *change = FAULTS[fault]
    plant(*change, tmp_path, monkeypatch)
    x = noise(1, 5, d)
    with pytest.warns(UserWarning, match="gave a wrong result"):
        if job == "loss":
            assert choice.attraction_for("triton", x) is Attraction
        else:
            passes = optional.triton_module("passes", "triton", x).passes_of(Cloud(x))
            assert not passes.serves(Cloud(x), (job,), None)


def test_tiles_then_stand_in_with_one_warning(fresh, tmp_path, monkeypatch):
    plant(*FAULTS["no rescaling"][2:], tmp_path, monkeypatch)
    x, y = (noise(5, 2, seed=seed) for seed in range(2))
    with pytest.warns(UserWarning, match="gave a wrong result") as caught:
        ours = fl.LocalLinear(bandwidth=1.0, backend="triton")(x, y)
    assert len(caught) == 1
    assert relative(ours, fl.LocalLinear(bandwidth=1.0, backend="tiled")(x, y)) < 1e-3


def test_a_full_gpu_is_not_taken_for_a_faulty_kernel(fresh, monkeypatch):
    def refuse(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    estimator, x = fl.KernelDensity(bandwidth=1.0, backend="triton"), noise(5, 2)
    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr("flowlayers._ops.backends.triton.passes.launch", refuse)
        estimator(x, x + 1)
    estimator(x, x + 1)
    assert list(optional._verdicts.values()) == [True] and not optional.faults
