"""python -m benchmarks.posterior [SAMPLER ...]: errors, gradients and CPU time on one thread."""

import argparse
import os
from statistics import median

import torch

from benchmarks.posterior import peers
from benchmarks.posterior.targets import targets
from benchmarks.tables import store

FORMATS = {"Mean error": ".2f", "Deviation error": ".0%", "CPU seconds": ".2f"}
PEERS = {"nuts": (peers.nuts, 3), "svgd": (peers.svgd, 1), "laps": (peers.laps, 1)}


def peer_rows(sampler, seeds, patience=20):
    """Medians over `seeds` runs, or over fewer once a target has taken `patience` seconds."""
    for target in targets():
        runs = []
        while len(runs) < seeds and sum(run[-1] for run in runs) < patience:
            rows, gradients, seconds = sampler(target, len(runs))
            runs.append([*target.errors(rows), round(gradients), float(seconds)])
        titles = ["Mean error", "Deviation error", "Gradients a chain", "CPU seconds"]
        medians = {
            title: median(column)
            for title, column in zip(titles, zip(*runs, strict=True), strict=True)
        }
        print(target.name, runs, flush=True)
        yield {"Target": target.name, "Runs": len(runs)} | medians


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="+", choices=list(PEERS))
    torch.set_num_threads(1)
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    for name in parser.parse_args().samplers:
        store(f"posterior-{name}", peer_rows(*PEERS[name]), FORMATS)


if __name__ == "__main__":
    main()
