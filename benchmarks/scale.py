"""python -m benchmarks.scale [PART ...]: time and memory at large sizes, each in a new process."""

import argparse
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch

import flowlayers as fl
from benchmarks.partial import store_rows
from benchmarks.quality import sliced_w2
from benchmarks.speed.timing import gaussians, once, seconds


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in kB.


def alone(work, *arguments, start="spawn"):
    with ProcessPoolExecutor(1, get_context(start)) as pool:
        return pool.submit(work, *arguments).result()


def helix(n):
    """A thick helix with a blob beside it, in three dimensions."""
    t = 4 * torch.pi * torch.rand(n)
    points = torch.stack([t.cos(), t.sin(), t / 3], 1) + 0.15 * torch.randn(n, 3)
    return torch.where(torch.rand(n, 1) < 0.3, 0.5 * torch.randn(n, 3) + 3, points)


def gradient():
    x, y = (t.requires_grad_() for t in gaussians(30_000, 2))
    before = peak_megabytes()
    took = once(lambda: fl.LocalLinear(bandwidth="cv")(x, y).square().sum().backward())
    extra = peak_megabytes() - before
    return {
        "Work": 'forward and backward with `"cv"`, 30,000 a side, d = 2',
        "Seconds": took,
        "Extra memory, MB": extra,
    }


def flow(n=100_000):
    torch.manual_seed(0)
    target, last, before = helix(n), {}, peak_megabytes()
    took = once(
        lambda: fl.flow(
            torch.randn(n, 3), target, hook=lambda s: last.update(step=s), progress=True
        )
    )
    extra, moved, fresh = (
        peak_megabytes() - before,
        last["step"].points,
        [helix(n) for _ in range(3)],
    )
    ours, floor = (sum(sliced_w2(x, f) for f in fresh) / len(fresh) for x in (moved, target))
    return {
        "Work": f"a default flow, {n:,} a side, d = 3",
        "Seconds": took,
        "Extra memory, MB": extra,
        "Steps": last["step"].index + 1,
        "Sliced W2 over the floor": ours / floor,
    }


def million():
    x, y = gaussians(1_000_000, 3)
    before = peak_megabytes()
    took = once(lambda: fl.flow(x, y, fl.LocalLinear(subset=4096), steps=1))
    extra = peak_megabytes() - before
    return {
        "Work": "one step, a million a side, d = 3, `subset=4096`",
        "Seconds": took,
        "Extra memory, MB": extra,
    }


def field(n, d, options):
    x, y = gaussians(n, d)
    estimator = fl.LocalLinear(**options)
    estimator(x[:100], y[:100])
    before = peak_megabytes()
    took = once(lambda: estimator(x, y))
    took = took if took > 1 else seconds(lambda: estimator(x, y))
    return took, max(peak_megabytes() - before, 1)


def plot(path):
    from matplotlib.figure import Figure

    get_context("forkserver").set_forkserver_preload(["flowlayers"])
    sizes = [300, 1000, 3000, 10_000, 30_000]
    curves = {
        "d = 64": (64, {"bandwidth": 5.6}, sizes[:-1]),
        "d = 2": (2, {"bandwidth": 1.0}, sizes),
        "d = 2, compiled": (2, {"bandwidth": 1.0, "backend": "compiled"}, sizes),
        "d = 2, σ = 0.1": (2, {"bandwidth": 0.1}, sizes),
        "d = 2, subset=4096": (2, {"bandwidth": 1.0, "subset": 4096}, [*sizes[2:], 100_000]),
    }
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for label, (d, options, ns) in curves.items():
        results = zip(*(alone(field, n, d, options, start="forkserver") for n in ns), strict=True)
        for axes, values in zip((time, memory), results, strict=True):
            axes.loglog(ns, values, "o-", label=label)
    memory.loglog(sizes[1:], [4 * n * n / 2**20 for n in sizes[1:]], "k:", label="one n × n matrix")
    time.set(xlabel="n", ylabel="seconds for a backward-KL field")
    memory.set(xlabel="n", ylabel="extra memory, MB")
    memory.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main():
    parts = {part.__name__: part for part in (gradient, million, flow)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}, plot; by default all")
    parser.add_argument("--output", type=Path, default="outputs")
    options = parser.parse_args()
    for name in options.parts or [*parts, "plot"]:
        if name == "plot":
            plot(options.output / "scaling.png")
        else:
            store_rows("scale", [alone(parts[name])])


if __name__ == "__main__":
    main()
