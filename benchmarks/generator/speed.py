"""The time of a forward and backward pass on the CPU, and of a whole training."""

from functools import partial

import torch
from geomloss import SamplesLoss

import flowlayers as fl
from benchmarks.data import wide_pairs
from benchmarks.generator.peers import of_one_batch
from benchmarks.generator.training import digits, drawn
from benchmarks.speed.timing import gaussians, in_turn
from benchmarks.tables import store

SINKHORN = SamplesLoss("sinkhorn", backend="tensorized")


def row(name, x, y):
    x = x.clone().requires_grad_()
    labelled = [fl.Samples(z, labels=torch.arange(len(x)) % 100) for z in (x, y)]
    criterion = fl.FlowLoss()
    ours, classes, theirs = in_turn(
        lambda: criterion(x, y).backward(),
        lambda: criterion(*labelled).backward(),
        lambda: SINKHORN(x, y).backward(),
        budget=8.0,
    )
    return {
        "Data": name,
        "Rows": len(x),
        "Width": x.shape[1],
        "`FlowLoss`, ms": 1000 * ours,
        "With 100 classes, ms": 1000 * classes,
        "geomloss's Sinkhorn, ms": 1000 * theirs,
        "Times faster than Sinkhorn": theirs / ours,
    }


def whole_training(steps=300):
    runs = (partial(drawn, digits, of_one_batch(c), 0, steps) for c in (fl.FlowLoss(), SINKHORN))
    ours, theirs = in_turn(*runs)
    return {"`FlowLoss`, s": ours, "Sinkhorn, s": theirs, "Times faster": theirs / ours}


def main(options):
    torch.set_num_threads(2)
    rows = [row("Gaussian", *gaussians(n, d)) for n, d in ((256, 2), (256, 64), (2000, 64))]
    for name, (x, y) in wide_pairs(options.data).items() if options.data else ():
        if "halves" in name:
            rows += [row(name.partition(",")[0], x[:n], y[:n]) for n in (256, 512, 1000, 2000)]
    store("generator_speed", rows)
    store("generator_training_time", [whole_training()])
