"""A fit from streams, each in a new process."""

import numpy as np
import torch

import flowlayers as fl
from benchmarks.landmarks.problems import PROBLEMS
from benchmarks.scale import alone, peak_megabytes
from benchmarks.speed.timing import once
from benchmarks.tables import store


def streamed(n, d=50, batch=10_000):
    torch.manual_seed(0)
    q, p = PROBLEMS["Clusters"](d)
    field = fl.LandmarkField()

    def batches(side):
        return (side.sample((batch,)) for _ in range(n // batch))

    seconds = once(lambda: field.fit(batches(q), batches(p)))
    row = q.sample((1,))
    one_row = 1000 * float(np.median([once(lambda: field(row)) for _ in range(50)]))
    return {
        "Rows a side": n,
        "Seconds": seconds,
        "Peak MB": peak_megabytes(),
        "One row, ms": one_row,
    }


def stream():
    store("landmarks-stream", [alone(streamed, n) for n in (100_000, 1_000_000)])
