"""How well the density-ratio-preserving map finds a known plane.

python -m benchmarks.feature_map [ours]

With `ours`, the peers' stored angles are kept.
"""

import math
import sys
import time

import numpy as np
import torch

import flowlayers as fl
from benchmarks.tables import load, store

SEEDS = range(5)
ROWS = 5000
FEW_ROWS = 1000  # An iteration of POT's solver takes a time cubic in the rows.
LINKS = {"sin x": torch.sin, "cos x": torch.cos, "cos 2x": lambda x: torch.cos(2 * x)}
HIDDEN = "hidden"  # cos 2x with the particles' mean and covariance, in a random plane


def problem(name, d, seed):
    """Particles, a target, and the plane (d, 2) in which they differ."""
    generator = torch.Generator().manual_seed(seed)
    particles, target = torch.randn(2, ROWS, d, generator=generator)
    target[:, 0] += LINKS["cos 2x" if name == HIDDEN else name](target[:, 1])
    if name != HIDDEN:
        return particles, target, torch.eye(d, 2)
    mean, variance = math.exp(-2), 1.5 + math.exp(-8) / 2 - math.exp(-4)
    target[:, 0] = (target[:, 0] - mean) / variance**0.5
    turn = torch.linalg.qr(torch.randn(d, d, generator=generator)).Q
    return particles @ turn.T, target @ turn.T, turn[:, :2]


def fitted(particles, target, **options):
    feature_map = fl.DensityRatioPreservingMap(particles.shape[1], 2)
    return feature_map.fit(particles, target, **options).requires_grad_(False)


def random_start(particles, target):
    return fitted(particles, target, start=torch.randn(particles.shape[1], 2), steps=20).basis


def pca(particles, target):
    return torch.linalg.eigh(torch.cat([particles, target]).T.cov()).eigenvectors[:, -2:]


def projection_robust(particles, target):
    from ot.dr import projection_robust_wasserstein

    # The best of five settings for each width, on another seed.
    tau, reg = (0.3, 0.1) if particles.shape[1] < 10 else (1.0, 0.5)
    x, y = (rows[:FEW_ROWS].double().numpy() for rows in (particles, target))
    mass, seed = np.full(FEW_ROWS, 1 / FEW_ROWS), torch.initial_seed()
    _, basis = projection_robust_wasserstein(
        x, y, mass, mass, tau, reg=reg, k=2, maxiter=50, random_state=seed
    )
    return torch.from_numpy(basis).float()


METHODS = {
    "`fit`": (lambda q, p: fitted(q, p).basis, (5, 20, 40, 80, 160)),
    "Algorithm 1 from a random start, 20 steps": (random_start, (5, 20)),
    "PCA of both samples": (pca, (5, 20)),
    "POT's projection-robust Wasserstein, 1,000 rows": (projection_robust, (5, 20)),
    "`fit`, the same 1,000 rows": (lambda q, p: fitted(q[:FEW_ROWS], p[:FEW_ROWS]).basis, (5, 20)),
}


def trial(method, name, d, seed):
    """The largest principal angle to the true plane in degrees, and the CPU seconds."""
    particles, target, plane = problem(name, d, seed)
    torch.manual_seed(100 + seed)
    began = time.process_time()
    cosine = torch.linalg.svdvals(plane.T @ method(particles, target)).min()
    return math.degrees(math.acos(min(cosine, 1))), time.process_time() - began


def angles():
    names, rows = [*LINKS, HIDDEN], []
    for label, (method, widths) in METHODS.items():
        if "ours" in sys.argv and method in (pca, projection_robust):
            rows += [
                row for row in load("feature_angles")["rows"] if row["Angle, degrees"] == label
            ]
            continue
        for d in widths:
            trials = torch.tensor([[trial(method, n, d, seed) for seed in SEEDS] for n in names])
            medians = dict(zip(names, trials[..., 0].median(1).values.tolist(), strict=True))
            longest = {"Longest, CPU s": float(trials[..., 1].max())}
            rows.append({"Angle, degrees": label, "d": d, **medians, **longest})
    store("feature_angles", rows, dict.fromkeys([*names, *longest], ".1f"))


if __name__ == "__main__":
    angles()
