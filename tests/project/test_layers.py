import ast
import subprocess
import sys
from pathlib import Path

import pytest

import flowlayers

PACKAGE = Path(flowlayers.__file__).parent
LAYERS = [
    ["_base"],
    ["_kernels"],
    ["_estimators"],
    ["_flows"],
    ["_training", "metrics", "plots"],
    ["_applications"],
    ["sklearn"],
    ["__init__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported(source):
    """The parts of the package that `source` imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), "Imports are absolute."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if top == "flowlayers":
                    yield rest[0] if rest and rest[0] in HEIGHT else "__init__"


def test_the_check_reads_every_form_of_import():
    source = "import flowlayers._base.x, os\nfrom flowlayers import plots, flow"
    assert list(imported(source)) == ["_base", "plots", "__init__"]


def test_imports_point_downwards():
    upwards = [
        f"{path} imports {other}"
        for path in PACKAGE.rglob("*.py")
        for other in imported(path.read_text(encoding="utf-8"))
        if HEIGHT[other] > HEIGHT[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert upwards == []


def test_the_core_is_silent_and_needs_no_extra():
    script = """
import sys
extras = ("sklearn", "matplotlib", "pandas", "ot")
import lightning.pytorch, torchmetrics
before = set(sys.modules)
import flowlayers.metrics
assert not [name for name in set(sys.modules) - before if name.split(".")[0] in extras]
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plots\]"):
        flowlayers.plots.scatter(None)
    monkeypatch.delitem(sys.modules, "flowlayers.sklearn", raising=False)
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match=r"pip install .*\[sklearn\]"):
        __import__("flowlayers.sklearn")
