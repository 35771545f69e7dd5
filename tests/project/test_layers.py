import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import flowlayers

PACKAGE = Path(flowlayers.__file__).parent
LAYERS = [
    ["_base"],
    ["_legacy"],
    ["_ops"],
    ["_stats"],
    ["_estimators"],
    ["_features"],
    ["_flows"],
    ["_posterior", "_map", "_loss"],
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


def test_the_three_products_do_not_import_each_other():
    products = {"_posterior", "_map", "_loss"}
    for name in products:
        sources = (path.read_text(encoding="utf-8") for path in (PACKAGE / name).glob("*.py"))
        assert {other for source in sources for other in imported(source)} & products == {name}


WITHOUT_EXTRAS = """
import sys
import pytest
import lightning.pytorch  # Its torchmetrics imports some of the extras, if they are there.
extras = ["sklearn", "matplotlib", "matplotlib.figure", "pandas", "ot", "scipy"]
sys.modules.update(dict.fromkeys(extras))
import torch, flowlayers as fl, flowlayers.metrics, flowlayers.plots
fl.flow(torch.eye(3), torch.eye(3) + 1, steps=2)
with pytest.raises(ImportError, match=r"pip install .*\\[plots\\]"):
    flowlayers.plots.scatter(torch.eye(2))
with pytest.raises(ImportError, match=r"pip install .*\\[sklearn\\]"):
    import flowlayers.sklearn
"""


def test_the_core_is_silent_without_extras_and_a_missing_one_gives_its_command():
    result = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_importing_computes_nothing():
    """Threads that a computation starts would deadlock a process that is forked later."""
    script = """
import lightning.pytorch, torch, torchmetrics
with torch.profiler.profile() as profile:
    import flowlayers, flowlayers.metrics
    torch.ones(1)
print([event.name for event in profile.events() if event.cpu_parent is None])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "['aten::ones']", result.stderr


def test_no_modules_import_each_other():
    def name_of(path):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        return ".".join(parts).removesuffix(".__init__")

    sources = {name_of(path): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    graph = {name: set() for name in sources}
    for name, source in sources.items():
        for node in ast.walk(ast.parse(source)):
            for alias in node.names if isinstance(node, ast.ImportFrom) else []:
                member = f"{node.module}.{alias.name}"
                graph[name].add(member if member in sources else node.module)
    assert len(list(TopologicalSorter(graph).static_order())) > len(sources)  # It refuses a cycle.
