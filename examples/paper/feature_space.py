"""The paper's feature-space figure: a flow in a learned plane, beside one in all five dimensions.

python examples/paper/feature_space.py

The target has x₁ = g(x₂) + noise, and is otherwise standard normal, like the particles. Both flows
take the paper's Euler steps of 0.1 under backward KL. Bandwidths are cross-validated at the start.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import flowlayers as fl
from flowlayers.metrics import energy_distance

LINKS = {"cos x": torch.cos, "cos 2x": lambda x: torch.cos(2 * x), "sin x": torch.sin}


def euler_flow(particles, target, feature_map, steps):
    validated = fl.FeatureSpace(fl.LocalLinear(bandwidth="cv"), feature_map)
    bandwidth = validated.estimate(particles, target, at=particles[:1]).bandwidth
    space = fl.FeatureSpace(fl.LocalLinear(bandwidth=bandwidth), feature_map)
    return fl.flow(particles, target, space, steps=steps, step_size=0.1, scheme="euler")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    n, steps = (400, 1) if args.quick else (5000, args.steps)

    torch.manual_seed(0)
    figure, axes = plt.subplots(3, 4, figsize=(8, 6.3), sharex=True, sharey=True)
    line = torch.linspace(-3.5, 3.5, 100)
    for row, (name, g) in zip(axes, LINKS.items(), strict=True):
        particles, target = torch.randn(2, n, 5)
        target[:, 0] += g(target[:, 1])
        plane = fl.DensityRatioPreservingMap(5, 2).fit(particles, target).requires_grad_(False)
        panels = {
            "Start": particles,
            f"Whole space, {steps} steps": euler_flow(
                particles, target, torch.nn.Identity(), steps
            ),
            f"Learned plane, {steps} steps": euler_flow(particles, target, plane, steps),
            "Target": target,
        }
        for axis, top, (title, points) in zip(row, axes[0], panels.items(), strict=True):
            distance = energy_distance(points[:, :2], target[:, :2])
            axis.hist2d(*points[:, [1, 0]].T.numpy(), bins=28, range=[(-4, 4)] * 2, cmap="Blues")
            axis.plot(line, g(line), color="tab:red", linewidth=1)
            top.set_title(title, fontsize=10)
            if points is not target:
                axis.text(-3.7, -3.6, f"energy distance {distance:.4f}", fontsize=8)
                print(f"g = {name}, {title}: energy distance {distance:.4f}")
        row[0].set_ylabel(f"$x_1$, for g = {name}")
    figure.supxlabel("$x_2$", fontsize=10)
    figure.tight_layout(pad=0.6)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "feature_space.png", dpi=90)


if __name__ == "__main__":
    main()
