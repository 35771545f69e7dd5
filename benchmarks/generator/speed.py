"""The time of a forward and backward pass on the processor."""

import statistics
import time
import warnings

import torch
from geomloss import SamplesLoss

import flowlayers as fl
from benchmarks.tables import store


def milliseconds(criterion, x, y, repeats):
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        criterion(x, y).backward()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times[1:])


def main(options):
    warnings.filterwarnings("ignore", "Only one side has the label")
    torch.manual_seed(0)
    table = []
    for n, d, repeats in ((256, 2, 21), (256, 64, 21), (2000, 64, 3)):
        x, y = torch.randn(n, d, requires_grad=True), torch.randn(n, d) + d**-0.5
        labelled = (fl.Samples(z, labels=torch.randint(100, (n,))) for z in (x, y))
        ours = milliseconds(fl.FlowLoss(), x, y, repeats)
        classes = milliseconds(fl.FlowLoss(), *labelled, repeats)
        theirs = milliseconds(SamplesLoss("sinkhorn", backend="tensorized"), x, y, repeats // 2)
        table.append(
            {
                "Rows": n,
                "Width": d,
                "`FlowLoss`, ms": ours,
                "With 100 classes, ms": classes,
                "geomloss's Sinkhorn, ms": theirs,
                "Times faster than Sinkhorn": theirs / ours,
            }
        )
    store("generator_speed", table)
