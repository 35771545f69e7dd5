"""Every code block of the manual and every example runs, and every link leads somewhere."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import tables

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MANY_DEVICES = ROOT / "examples" / "many_devices.py"
EXTRAS = (
    "jsonargparse",
    "matplotlib",
    "mlxtend",
    "narwhals",
    "ot",
    "pandas",
    "pyro",
    "sklearn",
    "transformers",
)
EXAMPLES = [
    path
    for path in sorted(ROOT.glob("examples/**/*.py"))
    if "def main(" in path.read_text(encoding="utf-8")
]


@pytest.mark.filterwarnings("error::flowlayers.FlowWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_page_runs_and_its_links_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), namespace)
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", re.sub(r"(?s)```.*?```", "", text))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_pages_tables_are_the_stored_results(page):
    text = page.read_text(encoding="utf-8")
    assert text == tables.filled(text), "Run: python -m benchmarks.tables"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.setattr(sys, "argv", [example.name, "--quick", "--output", "pictures"])
    try:
        runpy.run_path(str(example), run_name="__main__")
    except ImportError as error:
        absent = getattr(error.__cause__ or error, "name", None) or ""
        if absent.partition(".")[0] not in EXTRAS or os.environ.get("CI"):
            raise
        pytest.skip(f"{absent} is not installed.")
    printed = capsys.readouterr().out
    assert printed or list(tmp_path.glob("pictures/*.png"))
    assert not re.search(r"\bnan\b", printed)


def printed_by(*command, folder):
    """An example that starts processes needs one of its own."""
    result = subprocess.run(
        [sys.executable, *command],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_the_example_for_many_devices_runs_on_two_processes(tmp_path):
    pytest.importorskip("jsonargparse")
    options = ["--config", MANY_DEVICES.with_suffix(".yaml"), "--trainer.max_epochs=1"]
    printed_by(MANY_DEVICES, "fit", *options, folder=tmp_path)
    assert len(list(tmp_path.glob("**/epoch=0-step=8.ckpt"))) == 1  # 2048 rows, 2 × 128 a step


@pytest.mark.slow
def test_reweighting_on_two_ranks_lowers_the_error_on_the_new_rows(tmp_path):
    printed = printed_by(ROOT / "examples" / "reweight.py", folder=tmp_path)
    plain, weighted = map(float, re.findall(r"error (\S+)", printed))
    assert weighted < plain / 2
