"""One generator, trained with each loss."""

import torch

import flowlayers as fl
from benchmarks.generator.peers import PEERS, of_one_batch
from benchmarks.generator.training import HELD_OUT, cached, digits, gaussian, mixture
from benchmarks.quality import nearest_distance, spread, two_sample_accuracy
from benchmarks.tables import load, store

LOSSES = {"FlowLoss": of_one_batch(fl.FlowLoss()), **PEERS}
SINKHORN = "geomloss, Sinkhorn"


def scores(sample, rows, modes):
    held_out, train, modes = rows[:HELD_OUT], rows[HELD_OUT:], modes[HELD_OUT:]
    accuracies = [two_sample_accuracy(part, held_out) for part in sample.split(HELD_OUT)]
    ours, theirs = torch.tensor(accuracies).mean(0).tolist()
    shares = modes.bincount() / len(modes)
    found = modes[torch.cdist(sample, train).argmin(1)].bincount(minlength=len(shares))
    return {
        "1-NN accuracy": (ours + theirs) / 2,
        "On samples": ours,
        "On held-out rows": theirs,
        "Spread": spread(sample, rows),
        "Rarest mode": float((found / len(sample) / shares).min()),
        "Distance to training rows": nearest_distance(sample, train)
        / nearest_distance(held_out, train),
    }


def stored(name, **cells):
    return [row for row in load(name)["rows"] if cells.items() <= row.items()]


def on_data(options):
    table = []
    for problem in (digits, mixture):
        for name in ("FlowLoss", "Drifting", "W-Flow", SINKHORN, "geomloss, energy"):
            if options.ours and name != "FlowLoss":
                table += stored("generator_comparison", Data=problem.__name__, Loss=name)
                continue
            fewer = name == SINKHORN and options.sinkhorn_seeds is not None
            seeds = options.sinkhorn_seeds if fewer else options.seeds
            if not seeds:
                continue
            runs = [
                scores(*cached(options.cache, name, problem, LOSSES[name], seed, options.steps))
                for seed in range(seeds)
            ]
            means = {key: sum(run[key] for run in runs) / seeds for key in runs[0]}
            table.append({"Data": problem.__name__, "Loss": name, "Seeds": seeds, **means})
    store("generator_comparison", table, dict.fromkeys(means, ".3f"))


def on_a_gaussian(options):
    table = []
    for name in ("FlowLoss", "sliced W2", "MMD", SINKHORN):
        if options.ours and name != "FlowLoss":
            table += stored("generator_directions", Loss=name)
            continue
        sample, rows, _ = cached(options.cache, name, gaussian, LOSSES[name], 0, 2000)
        variances = torch.linalg.eigvalsh(sample.T.cov())
        table.append(
            {
                "Loss": name,
                "Spread": spread(sample, rows),
                "Directions kept": int((variances > 0.25).sum()),
                "Least variance": float(variances[0]),
            }
        )
    store("generator_directions", table, {"Spread": ".2f", "Least variance": ".2f"})
