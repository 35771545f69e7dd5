"""python -m benchmarks.tables: write the benchmarks' stored results into the manual.

A benchmark calls `store`. A page shows that table between the lines `<!-- table: NAME -->` and
`<!-- end -->`.
"""

import json
import platform
import re
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def hardware(device="cpu"):
    """The name of the GPU, or of the CPU and how many threads torch uses on it."""
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    threads = torch.get_num_threads()
    name = found[1] if found else platform.processor() or platform.machine()
    return f"{name}, {threads} thread{'s' * (threads > 1)}"


def store(name, rows, formats=None, device="cpu"):
    """Keep and print a table. `rows` are dicts from a column's title to a number, text or None.

    `formats` gives a column's format, such as ".2f"; by default numbers show three digits.
    """
    module = sys.modules["__main__"].__spec__.name.removesuffix(".__main__")
    arguments = ["DATA" if Path(word).is_absolute() else word for word in sys.argv[1:]]
    table = {
        "command": " ".join(["python -m", module, *arguments]),
        "hardware": hardware(device),
        "torch": torch.__version__,
        "formats": formats or {},
        "rows": list(rows),
    }
    RESULTS.mkdir(exist_ok=True)
    text = json.dumps(table, indent=1, ensure_ascii=False)
    (RESULTS / f"{name}.json").write_text(text + "\n", encoding="utf-8")
    print(rendered(name), flush=True)


def load(name):
    """A stored table."""
    return json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))


def rendered(name):
    """A stored table in Markdown, followed by where it came from."""
    table = load(name)
    rows, formats = table["rows"], table["formats"]
    titles = list(dict.fromkeys(title for row in rows for title in row))
    texts = [any(isinstance(row.get(title), str) for row in rows) for title in titles]
    lines = [titles, ["---" if text else "--:" for text in texts]]
    lines += [[_cell(row.get(title), formats.get(title)) for title in titles] for row in rows]
    source = f"From `{table['command']}`, on {table['hardware']}, with torch {table['torch']}."
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{source}\n"


def _cell(value, style):
    if value is None or isinstance(value, str):
        return value or ""
    whole = isinstance(value, int) or abs(value) >= 100
    return format(value, style or (",.0f" if whole else ".3g"))


def filled(text):
    """A page with each of its tables as it is stored."""
    return BLOCK.sub(lambda match: match[1] + rendered(match[2]) + match[3], text)


if __name__ == "__main__":
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
