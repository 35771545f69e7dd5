"""Every loss gets the same search for its weight, on a seed that is not reported."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch

TUNING, SEEDS = 99, range(3)


def in_parallel(work, jobs):
    """`work(*job)` for each job, on one thread each."""
    context = get_context("spawn")
    with ProcessPoolExecutor(None, context, torch.set_num_threads, (1,)) as pool:
        return list(pool.map(work, *zip(*jobs, strict=True)))


def tuned(work, folder, grids, cost, seeds=SEEDS):
    """For each name in `grids`: its best setting, and the results of `work` with that."""
    trials = [(name, setting) for name, grid in grids.items() for setting in grid]
    costs = map(cost, in_parallel(work, [(folder, *trial, TUNING) for trial in trials]))
    ranked = sorted(zip(costs, trials, strict=True), key=lambda pair: -pair[0])
    best = dict(trial for _, trial in ranked)
    runs = iter(in_parallel(work, [(folder, name, best[name], s) for name in grids for s in seeds]))
    return {name: (best[name], [next(runs) for _ in seeds]) for name in grids}


def means(runs):
    return {key: float(np.mean([run[key] for run in runs])) for key in runs[0]}


def standard_error(values):
    return float(np.std(values, ddof=1) / len(values) ** 0.5)
