"""python -m benchmarks.fields: each estimator's error where the field is known."""

import torch

import flowlayers as fl
from benchmarks.pairs import PAIRS, error, problem

KINDS = (fl.LocalLinear, fl.LocalQuadratic, fl.KernelDensity)
ROWS, SEEDS = 2000, 2


def errors(kind, x, y, at, field):
    """With "cv", with the best bandwidth in hindsight, and with "median"."""
    median = kind(bandwidth="median").estimate(x, y, at)
    grid = [median.bandwidth * 2 ** (j / 2) for j in range(-8, 5)]
    best = min(error(kind(bandwidth=bandwidth)(x, y, at), field) for bandwidth in grid)
    return error(kind()(x, y, at), field), best, error(median.velocity, field)


def main():
    names = " | ".join(f"`{kind.__name__}`" for kind in KINDS)
    print(f"| Pair | d | {names} |\n|---|--:|" + "--:|" * len(KINDS))
    everything = []
    for name in PAIRS:
        for d in (1, 5, 20):
            problems = [problem(name, d, ROWS, seed) for seed in range(SEEDS)]
            everything.append(torch.tensor([[errors(k, *p) for k in KINDS] for p in problems]))
            cells = (" / ".join(f"{e:.2f}" for e in row) for row in everything[-1].mean(0))
            print(f"| {name} | {d} | {' | '.join(cells)} |", flush=True)
    chosen, best, _ = torch.cat(everything).unbind(-1)
    for kind, excess in zip(KINDS, (chosen / (1.5 * best + 0.05)).T, strict=True):
        within = f"{int((excess <= 1).sum())} of {len(excess)} runs"
        print(
            f"\n{kind.__name__}: {within} within 1.5 × best + 0.05; at worst {excess.max():.2f}× it"
        )


if __name__ == "__main__":
    main()
