"""python -m benchmarks.posterior SAMPLER ...: errors, gradients and CPU time on one thread.

"posterior" is fl.posterior, and "flow" and "adjusted" are its two stages alone.
"""

import argparse
import os
import time
import warnings
from statistics import median
from unittest.mock import patch

import torch

import flowlayers as fl
from benchmarks.partial import store_rows
from benchmarks.posterior import peers
from benchmarks.posterior.targets import targets

TITLES = ["Mean error", "Deviation error", "Gradients a chain", "CPU seconds"]
FORMATS = dict(zip(TITLES, [".2f", ".0%", ",.0f", ",.1f"], strict=True))
TOLERANCE = 0.2
PEER_SECONDS = 20  # A peer gets no further seed on a target once it has taken this long.


def posterior(target, seed):
    began = time.process_time()
    result = fl.posterior(*target.arguments(seed))
    seconds = time.process_time() - began
    return target.rows(result.samples), result.diagnostics.gradients, seconds, result.reliable


def adjusted(target, seed):
    with patch("flowlayers._posterior.posterior._FLOW_STEPS", 0):
        return posterior(target, seed)


def flow(target, seed):
    steps, began = [], time.process_time()
    rows = fl.flow(target.noise(seed), target.unconstrained(torch), hook=lambda _: steps.append(0))
    return target.constrained(rows), len(steps), time.process_time() - began


def judged(sampler, target, seeds):
    """The worst errors over the seeds, the median costs, and how the verdicts fell."""
    seeds = seeds if target.regular else max(seeds // 3, 1)  # The others spend the whole budget.
    runs = [sampler(target, seed) for seed in range(seeds)]
    errors = [target.errors(run[0]) for run in runs]
    verdicts = [(run[3], max(e) <= TOLERANCE) for run, e in zip(runs, errors, strict=True)]
    worst = [max(error[i] for error in errors) for i in (0, 1)]
    costs = [median(run[i] for run in runs) for i in (1, 2)]
    return {
        "Runs": seeds,
        "Right and reliable": verdicts.count((True, True)),
        "Wrong but reliable": verdicts.count((True, False)),
    } | dict(zip(TITLES, worst + costs, strict=True))


def measured(sampler, target, seeds):
    """Medians over the seeds, for a sampler that gives no verdict."""
    runs = []
    while len(runs) < seeds and sum(run[-1] for run in runs) < PEER_SECONDS:
        rows, gradients, seconds = sampler(target, len(runs))
        if rows is None:
            return {"Runs": 1, "Gradients a chain": gradients, "CPU seconds": seconds}
        runs.append([*target.errors(rows), gradients, seconds])
    return {"Runs": len(runs)} | {t: median(run[i] for run in runs) for i, t in enumerate(TITLES)}


SAMPLERS = {
    "posterior": (judged, posterior, 10),
    "adjusted": (judged, adjusted, 2),
    "flow": (measured, flow, 1),
    "nuts": (measured, peers.nuts, 3),
    "svgd": (measured, peers.svgd, 1),
    "laps": (measured, peers.laps, 1),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="+", choices=list(SAMPLERS))
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the targets' names")
    options, cases = parser.parse_args(), targets()
    torch.set_num_threads(1)
    if "laps" in options.samplers and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])  # XLA starts a thread a core.
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    warnings.simplefilter("ignore")
    for name in options.samplers:
        row, sampler, seeds = SAMPLERS[name]
        for target in cases:
            if any(part in target.name for part in options.only):
                figures = {"Target": target.name} | row(sampler, target, seeds)
                store_rows(f"posterior-{name}", [figures], FORMATS)


if __name__ == "__main__":
    main()
