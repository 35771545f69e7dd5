"""python -m benchmarks.flows: where flows with no tuning end. The table "times" wants quiet."""

import argparse
import time
import warnings

import torch

import flowlayers as fl
from benchmarks.flows import checks
from benchmarks.flows.ablation import ablation, real_tables
from benchmarks.flows.cases import TARGETS, halves, with_rare_mode
from benchmarks.tables import store


def timed(run, *arguments):
    start = time.process_time()
    return run(*arguments), time.process_time() - start


def times(seed):
    fl.flow(torch.randn(99, 2), torch.randn(99, 2).sign(), steps=2)  # The first call loads code.
    for name in TARGETS:
        train = halves(name, seed)[0]
        noise = torch.randn_like(train)
        yield {
            "Target": name,
            "`flow`, s": timed(fl.flow, noise, train)[1],
            "With `KernelDensity`, s": timed(fl.flow, noise, train, fl.KernelDensity())[1],
        }


def large(seed):
    for n, d in ((20_000, 2), (100_000, 50)):
        torch.manual_seed(seed)
        target = torch.cat([with_rare_mode(n, n // 100), torch.randn(n, d - 2)], 1)
        start = time.perf_counter()
        moved = fl.flow(torch.randn(n, d), target)
        row = {"Rows": n, "Columns": d, "In the mode": n // 100}
        found = int((moved[:, 0] > 10).sum())
        yield row | {"Particles there": found, "Time, s": time.perf_counter() - start}


TABLES = [
    checks.ends,
    checks.divergences,
    checks.modes,
    checks.spreads,
    checks.copies,
    checks.stillness,
    checks.batch_effects,
    checks.prototypes,
    ablation,
    real_tables,
    times,
    large,
]


def main():
    tables = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"among {', '.join(tables)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", help="the folder of real rows, for real_tables")
    options = parser.parse_args()
    warnings.simplefilter("always")
    for name in options.tables or tables:
        if name == "real_tables" and options.data is None:
            continue
        rows = list(tables[name](options.seed, *[options.data] * (name == "real_tables")))
        formats = {key: ".2f" for row in rows for key in row if isinstance(row[key], float)}
        store(f"flows-{name.replace('_', '-')}", rows, formats)


if __name__ == "__main__":
    main()
