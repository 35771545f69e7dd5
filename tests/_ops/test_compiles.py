"""Every kernel builds for real cards. This needs no card: `make test-compile` runs it."""

import importlib
import os
import pkgutil

import pytest

triton = pytest.importorskip("triton")
if os.environ.get("TRITON_INTERPRET") == "1":
    pytest.skip("The interpreter compiles nothing.", allow_module_level=True)

from triton.backends.compiler import GPUTarget  # noqa: E402
from triton.compiler import ASTSource  # noqa: E402

from flowlayers._ops.backends import triton as package  # noqa: E402

MOST_SHARED_BYTES = 99 * 1024  # what a consumer card has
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
    if parameter.name.endswith(("labels", "skips")):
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
    options = {"num_warps": shape.warps, "num_stages": shape.stages}
    return triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options)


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
def test_it_compiles_within_the_shared_memory_of_any_card(shape, capability):
    binary = compiled(shape, capability)
    assert binary.asm["cubin"] and binary.metadata.shared <= MOST_SHARED_BYTES
