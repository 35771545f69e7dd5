"""python -m benchmarks.landmarks [accuracy] [stream]: LandmarkField against the number of rows."""

import sys
import time

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

import flowlayers as fl
from benchmarks.landmarks.problems import PROBLEMS, drawn, relative_error
from benchmarks.landmarks.streams import stream
from benchmarks.tables import ROOT, store

SEED = 500
SIZES = (2000, 20_000, 200_000)


def fitted(model, x, y):
    return model.fit(torch.cat([x, y]).numpy(), np.arange(len(x) + len(y)) >= len(x))


def logistic(x, y, new):
    return torch.tensor(fitted(LogisticRegression(), x, y).coef_).expand_as(new)


def trees(x, y, new, step=0.5):
    """Trees have no gradient, so this takes central differences of their log-odds."""
    model = fitted(HistGradientBoostingClassifier(early_stopping=True, random_state=0), x, y)
    slopes = [
        model.decision_function((new + axis).numpy())
        - model.decision_function((new - axis).numpy())
        for axis in step * torch.eye(x.shape[1])
    ]
    return torch.tensor(np.stack(slopes, 1)) / (2 * step)


METHODS = {
    "LandmarkField": lambda x, y, new: fl.LandmarkField().fit(x, y)(new),
    "subset=2048": lambda x, y, new: fl.LocalLinear(subset=2048)(x, y, at=new),
    "Logistic": logistic,
    "Boosted trees": trees,
}


def measured(method, x, y, new, truth):
    start = time.perf_counter()
    velocity = method(x, y, new)
    return relative_error(velocity, truth), time.perf_counter() - start


def accuracy():
    rows = []
    for d in (16, 64):
        for n in SIZES:
            cases = (drawn(problem, d, n, SEED + i) for i, problem in enumerate(PROBLEMS.values()))
            runs = [[measured(method, *case) for method in METHODS.values()] for case in cases]
            errors, seconds = np.mean(runs, 0).T
            row = {"d": d, "Rows a side": n} | dict(zip(METHODS, errors, strict=True))
            rows.append(row | {f"{k}, s": t for k, t in zip(METHODS, seconds, strict=True)})
    formats = dict.fromkeys(METHODS, ".3f") | {f"{name}, s": ".1f" for name in METHODS}
    store("landmarks-accuracy", rows, formats)

    figure = Figure((8, 3.2), layout="constrained")
    for d, panel in zip((16, 64), figure.subplots(1, 2, sharey=True), strict=True):
        for name in METHODS:
            panel.loglog(SIZES, [row[name] for row in rows if row["d"] == d], "o-", label=name)
        panel.set(title=f"{d} columns", xlabel="rows a side")
    figure.axes[0].set_ylabel("relative squared error")
    figure.axes[0].legend()
    figure.savefig(ROOT / "docs" / "images" / "landmarks.png", dpi=90)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "stream"):
        {"accuracy": accuracy, "stream": stream}[part]()
