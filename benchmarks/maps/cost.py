"""Time and memory, each in a new process."""

import torch

import flowlayers as fl
from benchmarks.data import load
from benchmarks.maps.cases import two_days
from benchmarks.maps.many import harmonised, integrated
from benchmarks.scale import alone, peak_megabytes
from benchmarks.speed.timing import once
from benchmarks.tables import store


def clusters(n):
    centres = 2 * torch.randn(12, 50, generator=torch.Generator().manual_seed(0))
    return torch.randn(n, 50).add_(centres[torch.randint(12, (n,))])


def pair(folder, name):
    if name == "cytof":
        return [side[:2000] for side in two_days(folder, "2baseline")[::2]]
    if name == "reviews":
        data = load(folder, "cebab_minilm")
        return [
            torch.tensor(data["x"][(data["stars"] > 3) == good][:2000]).float() for good in (0, 1)
        ]
    source = clusters(100_000)
    return source + 0.5 * source.sin(), clusters(100_000)


def fitting(folder, name):
    source, target = pair(folder, name)
    fl.FlowMap().fit(source[:50], target[:50])
    took = once(lambda: fl.FlowMap().fit(source, target))
    return {
        "Work": f"fit, {name}",
        "Rows": len(source),
        "Columns": source.shape[1],
        "Seconds": took,
        "Harmony": once(lambda: harmonised([source, target])),
    }


def integrating(count=10, n=100_000):
    batches = [clusters(n) + 0.5 * torch.randn(50) for _ in range(count)]
    took = once(lambda: integrated(batches))
    row = {"Work": f"integrate and carry {count} batches", "Rows": n, "Columns": 50}
    return row | {"Seconds": took, "Harmony": once(lambda: harmonised(batches))}


def carrying(n=200_000):
    transport, rows = fl.FlowMap().fit(clusters(100) + 1, clusters(100)), torch.randn(n, 50)
    before = peak_megabytes()
    took = once(lambda: transport(rows))
    extra = peak_megabytes() - before - 4 * rows.numel() / 2**20
    return {
        "Work": "carry",
        "Rows": n,
        "Columns": 50,
        "Seconds": took,
        "MB beyond input and output": max(extra, 0),
    }


def cost(folder):
    rows = [alone(fitting, folder, name) for name in ("cytof", "reviews", "bent clusters")]
    store(
        "maps-cost",
        [*rows, alone(integrating), alone(carrying)],
        {"Seconds": ".2f", "Harmony": ".2f"},
    )
