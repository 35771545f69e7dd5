"""Time and memory on review embeddings, each in a new process."""

import torch

from benchmarks.data import load, shuffled
from benchmarks.scale import alone, peak_megabytes
from benchmarks.speed.timing import once
from benchmarks.subspace.ratios import fitted
from benchmarks.tables import store
from flowlayers import metrics

WORKS = {"fit": fitted, "two_sample_test": metrics.two_sample_test}


def measured(folder, name, n):
    """Beyond the reviews that there are, rows are means of two of them."""
    reviews, work = load(folder, "cebab_minilm"), WORKS[name]
    sides = [torch.tensor(reviews["x"][(reviews["stars"] > 3) == good]).float() for good in (0, 1)]
    x, y = (
        shuffled(side)[:n] if n <= len(side) else side[torch.randint(len(side), (2, n))].mean(0)
        for side in sides
    )
    work(x[:50], y[:50])
    before = peak_megabytes()
    took = once(lambda: work(x, y))
    return {"Work": name, "Rows a side": n, "Seconds": took, "Extra MB": peak_megabytes() - before}


def cost(folder):
    sizes = [("fit", 2000), ("fit", 20_000), ("two_sample_test", 500), ("two_sample_test", 5000)]
    rows = [alone(measured, folder, *size) for size in sizes]
    store("subspace-cost", rows, {"Seconds": ".2f", "Extra MB": ".0f"})
