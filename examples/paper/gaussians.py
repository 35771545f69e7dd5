"""The paper's first figure: N(−1, 0.25²) flows to N(0, 1) under each estimator."""

import argparse
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import flowlayers as fl
from flowlayers import plots
from flowlayers.metrics import f_divergence

SVGD = fl.SVGD(bandwidth="median")
METHODS = {
    "SVGD": {"estimator": SVGD, "scheme": "euler"},
    "SVGD, AdaGrad": {"estimator": SVGD, "optimizer": torch.optim.Adagrad},
    "SVGD, RMSprop": {"estimator": SVGD, "optimizer": partial(torch.optim.RMSprop, alpha=0.9)},
    "Nadaraya-Watson": {"estimator": fl.NadarayaWatson(bandwidth="median"), "scheme": "euler"},
    "local linear": {"estimator": fl.LocalLinear(bandwidth="median"), "scheme": "euler"},
}


def path_of(method, n, steps):
    path = [0.25 * torch.randn(n, 1) - 1]
    target = torch.randn(n, 1) if method == "local linear" else torch.distributions.Normal(0.0, 1.0)
    record = {"hook": lambda step: path.append(step.points)}
    fl.flow(path[0], target, steps=steps, step_size=0.1, **record, **METHODS[method])
    return path


def kl(particles):
    """KL(q‖p) by the Donsker-Varadhan bound, against fresh samples of the target."""
    estimator = fl.LocalQuadratic(bandwidth=1.0, ridge=0.1)
    return f_divergence(
        particles, torch.randn(1000, 1), estimator=estimator, bound="donsker_varadhan"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    options = parser.parse_args()
    sizes, steps, seeds = ([100], 2, 2) if options.quick else ([100, 250, 500], 20, 5)

    figure = Figure(figsize=(16, 2.6 * len(sizes)), layout="constrained")
    print(f"KL(q‖p) after {steps} steps, ± a standard error over {seeds} seeds\n")
    print(f"| n | {' | '.join(METHODS)} |\n|--:|" + "--:|" * len(METHODS))
    for n, (*panels, curves) in zip(
        sizes, figure.subplots(len(sizes), 6, squeeze=False), strict=True
    ):
        cells = []
        for method, panel in zip(METHODS, panels, strict=True):
            torch.manual_seed(0)
            paths = [path_of(method, n, steps) for _ in range(seeds)]
            values = torch.tensor([[kl(points) for points in path[::2]] for path in paths])
            mean, error = values.mean(0), values.std(0) / seeds**0.5
            plots.trajectories(paths[0], ax=panel)
            panel.set(title=f"{method}, n = {n}", ylim=(-3, 3))
            curves.errorbar(range(0, steps + 1, 2), mean, error, label=method)
            cells.append(f"{mean[-1]:.3f} ± {error[-1]:.3f}")
        curves.set(xlabel="step", ylabel="KL(q‖p)")
        curves.legend(fontsize="small")
        print(f"| {n} | {' | '.join(cells)} |")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "gaussians.png", dpi=70)


if __name__ == "__main__":
    main()
