"""Time and memory of FlowAdapter, on Amazon to Caltech and on 20,000 rows a side.

python -m benchmarks.adaptation.scale [DATA]
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np

from benchmarks.adaptation.protocol import Problem, load, read
from benchmarks.tables import store
from flowlayers.sklearn import FlowAdapter


def problems(folder):
    """From small to large, since the peak memory is that of the whole process so far."""
    if folder is not None:
        yield "Amazon to Caltech", load(folder, "surf", "amazon", "caltech")[0]
        source, target = read(folder, "surf", "amazon"), read(folder, "surf", "caltech")
        yield "The same, without PCA", Problem(*source, target[0])
    random = np.random.default_rng(0)
    labels, means = np.arange(20_000) % 10, 0.3 * random.normal(size=(10, 256))
    source = means[labels] + random.normal(size=(20_000, 256))
    means += 0.2 * random.normal(size=means.shape)
    yield "Ten Gaussians", Problem(source, labels, means[labels] + random.normal(size=source.shape))


def measure(name, problem):
    source, labels, target = problem
    adapter, start = FlowAdapter(random_state=0, shift_threshold=None), time.perf_counter()
    adapter.fit_transform(source, labels, target=target)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts KiB.
    sizes = {"Source rows": len(source), "Target rows": len(target), "Columns": source.shape[1]}
    return {"Problem": name, **sizes, "Seconds": seconds, "Peak memory, GB": peak}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, nargs="?")
    rows = [measure(*case) for case in problems(parser.parse_args().data)]
    store("adaptation_scale", rows, {"Seconds": ".1f", "Peak memory, GB": ".2f"})


if __name__ == "__main__":
    main()
