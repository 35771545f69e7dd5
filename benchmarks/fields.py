"""python -m benchmarks.fields: each estimator's error where the field is known."""

import torch

import flowlayers as fl
from benchmarks.pairs import PAIRS, error, problem
from benchmarks.tables import store

KINDS = (fl.LocalLinear, fl.LocalQuadratic, fl.KernelDensity)
ROWS, SEEDS = 2000, 2


def errors(kind, x, y, at, field):
    """With "cv", with the best bandwidth in hindsight, and with "median"."""
    median = kind(bandwidth="median").estimate(x, y, at)
    grid = [median.bandwidth * 2 ** (j / 2) for j in range(-8, 5)]
    best = min(error(kind(bandwidth=bandwidth)(x, y, at), field) for bandwidth in grid)
    return error(kind()(x, y, at), field), best, error(median.velocity, field)


def main():
    rules, everything = ('`"cv"`', "best", '`"median"`'), {}
    for name in PAIRS:
        for d in (1, 5, 20):
            problems = [problem(name, d, ROWS, seed) for seed in range(SEEDS)]
            everything[name, d] = torch.tensor([[errors(k, *p) for k in KINDS] for p in problems])
    summary = []
    for i, kind in enumerate(KINDS):
        rows = [
            {"Pair": name, "d": d} | dict(zip(rules, runs[:, i].mean(0).tolist(), strict=True))
            for (name, d), runs in everything.items()
        ]
        store(f"fields-{kind.__name__}", rows, dict.fromkeys(rules, ".2f"))
        chosen, best, _ = torch.cat(list(everything.values()))[:, i].unbind(-1)
        excess = chosen / (1.5 * best + 0.05)
        summary.append(
            {
                "Estimator": f"`{kind.__name__}`",
                "Runs": len(excess),
                "Within the bound": int((excess <= 1).sum()),
                "Worst error over the bound": float(excess.max()),
            }
        )
    store("fields-cv", summary)


if __name__ == "__main__":
    main()
