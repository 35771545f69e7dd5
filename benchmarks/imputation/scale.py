"""Time and memory of FlowImputer as a table of 30 columns grows.

python -m benchmarks.imputation.scale [--rows 500 5000 50000]
"""

import argparse
import resource
import time

import numpy as np

from benchmarks.tables import store
from flowlayers.sklearn import FlowImputer


def curved_table(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy waves of four hidden factors, standardised, and the 30% of cells that go missing."""
    random = np.random.default_rng(0)
    weights, phases = 0.6 * random.normal(size=(4, 30)), random.uniform(0, 6, 30)
    table = np.sin(random.normal(size=(rows, 4)) @ weights + phases)
    table += 0.1 * random.normal(size=table.shape)
    return (table - table.mean(0)) / table.std(0), random.random(table.shape) < 0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 5000, 50000])
    lines = []
    for rows in sorted(parser.parse_args().rows):
        truth, missing = curved_table(rows)
        table, seconds = np.where(missing, np.nan, truth), {}
        for draw in (True, False):
            start = time.perf_counter()
            filled = FlowImputer(sample_posterior=draw, random_state=0).fit_transform(table)
            seconds[draw] = time.perf_counter() - start
        error = np.sqrt(np.square(filled - truth)[missing].mean())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts KiB.
        times = {"Estimate, s": seconds[False], "Draw, s": seconds[True]}
        lines.append({"Rows": rows, **times, "RMSE": error, "Peak memory, GB": peak})
    store("imputation_scale", lines, dict.fromkeys(times, ".1f") | {"Peak memory, GB": ".2f"})


if __name__ == "__main__":
    main()
