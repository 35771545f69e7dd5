"""The figures behind the paper's first two plots, from the scripts in examples/paper.

python -m benchmarks.paper [gaussians] [mixtures]
"""

import sys

import torch

from benchmarks.tables import store
from examples.paper import gaussians as first
from examples.paper import mixtures as second


def gaussians(sizes=(100, 250, 500), seeds=5):
    rows = []
    for method in first.METHODS:
        values = {}
        for n in sizes:
            torch.manual_seed(0)
            ends = [first.path_of(method, n, 20)[-1] for _ in range(seeds)]
            values[f"n = {n}"] = torch.stack([first.kl(end) for end in ends])
        error = max(float(kl.std()) for kl in values.values()) / seeds**0.5
        means = {title: float(kl.mean()) for title, kl in values.items()}
        rows.append({"KL(q‖p)": method, **means, "Largest standard error": error})
    store("paper_gaussians", rows, dict.fromkeys(list(rows[0])[1:], ".3f"))


def mixtures(n=5000, seeds=8):
    rows = []
    for name, method in second.methods().items():
        errors = torch.stack([second.trial(method, n, seed)[-1] for seed in range(seeds)])
        figures = {
            "Mean": errors.mean(),
            "Standard error": errors.std() / seeds**0.5,
            "Median": errors.quantile(0.5),
        }
        rows.append({"Relative squared error": name} | {k: float(v) for k, v in figures.items()})
    store("paper_mixtures", rows, dict.fromkeys(figures, ".3f"))


if __name__ == "__main__":
    for part in (gaussians, mixtures):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
