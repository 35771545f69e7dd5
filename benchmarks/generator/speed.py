"""The time of a forward and backward pass on the processor."""

import itertools
import warnings

import torch
from geomloss import SamplesLoss

import flowlayers as fl
from benchmarks.speed.timing import gaussians, in_turn
from benchmarks.tables import store


def row(threads, n, d):
    torch.set_num_threads(threads)
    x, y = gaussians(n, d)
    x.requires_grad_()
    labelled = [fl.Samples(z, labels=torch.randint(100, (n,))) for z in (x, y)]
    criterion, sinkhorn = fl.FlowLoss(), SamplesLoss("sinkhorn", backend="tensorized")
    ours, classes, theirs = in_turn(
        lambda: criterion(x, y).backward(),
        lambda: criterion(*labelled).backward(),
        lambda: sinkhorn(x, y).backward(),
        budget=5.0,
    )
    return {
        "Threads": threads,
        "Rows": n,
        "Width": d,
        "`FlowLoss`, ms": 1000 * ours,
        "With 100 classes, ms": 1000 * classes,
        "geomloss's Sinkhorn, ms": 1000 * theirs,
        "Times faster than Sinkhorn": theirs / ours,
    }


def main(options):
    warnings.filterwarnings("ignore", "Only one side has the label")
    torch.manual_seed(0)
    cases = itertools.product((1, 2), ((256, 2), (256, 64), (2000, 64)))
    store("generator_speed", [row(threads, *shape) for threads, shape in cases])
