"""The paper's toy adaptation: the source classifier, the trajectories, the retrained classifier.

python examples/paper/adaptation_toy.py [--labeller jdot]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from sklearn.svm import SVC

from flowlayers.sklearn import FlowAdapter

COLOURS = np.array(["tab:blue", "tab:orange", "tab:green"])


def three_classes(random, rows, degrees, radius):
    """Three clusters, drawn out along a circle and turned by `degrees`."""
    labels = np.arange(rows) % 3
    angles = np.radians(120 * labels + degrees + random.normal(0, 13, rows))
    radii = radius + random.normal(0, 0.3, rows)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]), labels


def show_classifier(axis, title, model, target, truth):
    x, y = np.meshgrid(*[np.linspace(-5, 5, 150)] * 2)
    regions = model.predict(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    axis.pcolormesh(x, y, regions, cmap=ListedColormap(COLOURS), alpha=0.2)
    axis.scatter(*target.T, s=8, color=COLOURS[truth])
    axis.set_title(f"{title}: {model.score(target, truth):.0%} right")
    print(axis.get_title())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labeller", choices=["graph", "jdot"], default="graph")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    args = parser.parse_args()

    random, rows = np.random.default_rng(0), 60 if args.quick else 240
    source, labels = three_classes(random, rows, degrees=0, radius=2.2)
    target, truth = three_classes(random, rows, degrees=50, radius=3.4)

    # The flow is deterministic, so a shorter run is the beginning of a longer one.
    path = [source]
    for steps in (2, 4) if args.quick else range(1, 9):
        adapter = FlowAdapter(labeller=args.labeller, steps=steps, random_state=0)
        path.append(adapter.fit_transform(source, labels, target=target))

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.6), layout="tight")
    show_classifier(left, "Source classifier", SVC().fit(source, labels), target, truth)
    middle.scatter(*target.T, s=8, color="0.7", label="target")
    for track, colour in zip(np.stack(path, 1), COLOURS[labels], strict=True):
        middle.plot(*track.T, color=colour, linewidth=0.4, alpha=0.6)
    middle.scatter(
        *source.T, s=8, color=COLOURS[labels], marker="x", linewidths=0.7, label="source"
    )
    middle.set_title("Trajectories")
    middle.legend(loc="lower left", frameon=False)
    show_classifier(right, "Retrained", SVC().fit(path[-1], labels), target, truth)
    for axis in figure.axes:
        axis.set(xlim=(-5, 5), ylim=(-5, 5), xticks=[], yticks=[], aspect="equal")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "adaptation_toy.png", dpi=90)


if __name__ == "__main__":
    main()
