"""The paper's S-curve: 30% of the coordinates are missing, and the filled rows return to the curve.

python examples/paper/s_curve.py
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_s_curve
from sklearn.metrics import pairwise_distances_argmin_min

from flowlayers.sklearn import FlowImputer

NOISE = 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    args = parser.parse_args()

    random = np.random.default_rng(0)
    truth = make_s_curve(300 if args.quick else 1000, noise=NOISE, random_state=1)[0][:, ::2]
    curve = make_s_curve(5000, random_state=2)[0][:, ::2]
    missing = random.random(truth.shape) < 0.3
    table, filled = np.where(missing, np.nan, truth), missing.any(1)

    def draw(**options):
        return FlowImputer(sample_posterior=True, random_state=0, **options).fit_transform(table)

    noise = random.normal(np.nanmean(table, 0), np.nanstd(table, 0), table.shape)
    panels = {
        "Gaussian noise": np.where(missing, noise, table),
        "The paper's flow": draw(method="paper"),
        "The default flow": draw(),
        "The truth": truth,
    }
    figure, axes = plt.subplots(1, 4, figsize=(10, 4), sharex=True, sharey=True, layout="tight")
    for axis, (title, rows) in zip(axes, panels.items(), strict=True):
        near = (pairwise_distances_argmin_min(rows[filled], curve)[1] < 3 * NOISE).mean()
        print(f"{title}: {near:.0%} of the filled rows lie within {3 * NOISE:.2f} of the curve")
        axis.scatter(*rows[~filled].T, s=5, color="tab:blue", label="complete")
        axis.scatter(*rows[filled].T, s=5, color="tab:red", label="filled")
        axis.set(title=f"{title}\n{near:.0%} on the curve", xlim=(-1.7, 1.7), ylim=(-2.7, 2.7))
    axes[-1].legend(loc="lower center", ncols=2, frameon=False, fontsize="small", markerscale=2)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "s_curve.png", dpi=90)


if __name__ == "__main__":
    main()
