"""Every kernel builds for real GPUs. This needs no GPU: `make test-compile` runs it."""

import importlib
import os
import pkgutil
import re
import subprocess

import pytest
import torch

triton = pytest.importorskip("triton")
if os.environ.get("TRITON_INTERPRET") == "1":
    pytest.skip("The interpreter compiles nothing.", allow_module_level=True)

from triton.backends.compiler import GPUTarget  # noqa: E402
from triton.compiler import ASTSource, make_backend  # noqa: E402
from triton.runtime.jit import JITFunction, create_function_from_signature  # noqa: E402

import flowlayers as fl  # noqa: E402
from flowlayers._ops.backends import optional  # noqa: E402
from flowlayers._ops.backends import triton as package  # noqa: E402

MOST_SHARED_BYTES = 99 * 1024  # what a consumer GPU has
MOST_SPILLED_BYTES = 48  # a thread; a dozen numbers, in a few kernels for 128 columns
FLOATS = {"tolerance", "exponent"}
MODULES = [
    importlib.import_module(f"{package.__name__}.{found.name}")
    for found in pkgutil.iter_modules(package.__path__)
]
SHAPES = [shape for module in MODULES for shape in getattr(module, "shapes", list)()]
FIRST_OF_EACH = list({shape.kernel: shape for shape in reversed(SHAPES)}.values())


def kind(parameter):
    """A parameter's type, from the kernels' naming rules."""
    if parameter.is_constexpr:
        return "constexpr"
    if parameter.do_not_specialize:
        return "i32"
    if parameter.name.endswith(("labels", "skips", "groups")):
        return "*i64"
    return (
        "fp32" if parameter.name in FLOATS else "*i1" if parameter.name == "converged" else "*fp32"
    )


def compiled(shape, capability):
    signature = {parameter.name: kind(parameter) for parameter in shape.kernel.params}
    names = [name for name, kind in signature.items() if kind == "constexpr"]
    aligned = {
        (i,): [["tt.divisibility", 16]] for i, t in enumerate(signature.values()) if "*" in t
    }
    source = ASTSource(
        shape.kernel, signature, dict(zip(names, shape.constants, strict=True)), aligned
    )
    return triton.compile(source, target=GPUTarget("cuda", capability, 32), options=shape.options())


def label(value):
    if isinstance(value, int):
        return f"sm{value}"
    module = value.kernel.fn.__module__.rpartition(".")[2]
    return "-".join(map(str, [module, value.kernel.fn.__name__, *value.constants]))


@pytest.mark.parametrize(
    ("shape", "capability"),
    [*((shape, 90) for shape in SHAPES), *((shape, 80) for shape in FIRST_OF_EACH)],
    ids=label,
)
def test_it_compiles_within_the_shared_memory_and_the_registers(shape, capability, tmp_path):
    binary = compiled(shape, capability)
    assert binary.metadata.shared <= MOST_SHARED_BYTES
    assert "wgmma" not in binary.asm["ptx"], "Triton can miscompile chained wgmma products."
    (tmp_path / "kernel").write_bytes(binary.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel"]
    usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert capability < 90 or int(re.search(r"STACK:(\d+)", usage)[1]) <= MOST_SPILLED_BYTES


@pytest.mark.parametrize("d", [2, 20, 200])
def test_another_number_of_rows_needs_no_other_binary(d, monkeypatch):
    """Launches go as far as the key under which Triton's own binder looks for a binary."""
    backend, keys = make_backend(GPUTarget("cuda", 90, 32)), []

    def run(kernel, *arguments, grid, warmup, **options):
        bind = create_function_from_signature(kernel.signature, kernel.params, backend)
        keys[-1].add((kernel.fn.__qualname__, str(bind(*arguments, **options)[1:])))

    monkeypatch.setattr(JITFunction, "run", run)
    monkeypatch.setattr(optional, "_obstacle", lambda device: "")
    monkeypatch.setattr(optional, "_verdicts", {})
    monkeypatch.setattr(optional, "agree", lambda *results: True)
    monkeypatch.setattr("flowlayers._base.syncs.readable", lambda tensor: False)
    monkeypatch.setattr("flowlayers._ops.backends.choice._span", lambda *clouds: 1.0)
    for n, m in [(3, 3), (2, 16), (17, 1), (256, 320), (301, 255)]:
        keys.append(set())
        x, y = torch.randn(n, d, requires_grad=True), torch.randn(m, d)
        fl.LocalLinear(bandwidth=9.0, backend="triton")(x, y).sum().backward()
        fl.FlowLoss(backend="triton")(x, y)
    assert keys[1] and all(later == keys[1] for later in keys[2:])
