"""Storing some rows of a table again, so that slow peers need not run after every change."""

import re

from benchmarks.tables import RESULTS, hardware, load, store


def store_rows(name, rows, formats=None):
    """`store`, keeping the stored rows whose first cell is not that of any of `rows`.

    A last column says which CPU each row ran on.
    """
    cpu = " ".join(re.sub(r"\(\w+\)|,.*", "", hardware()).split()[:2])
    kept = load(name)["rows"] if (RESULTS / f"{name}.json").exists() else []
    rows = [*kept, *(row | {"Run on": cpu} for row in rows)]
    titles = [*dict.fromkeys(title for row in rows for title in row if title != "Run on"), "Run on"]
    latest = {next(iter(row.values())): row for row in rows}.values()
    store(name, [{title: row.get(title) for title in titles} for row in latest], formats)
