"""Does adapting harm when there is nothing to adapt to? And does it solve rotated moons?

    python -m benchmarks.adaptation.harm

It needs only scikit-learn's own data.
"""

import numpy as np
from sklearn import datasets
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale

from benchmarks.adaptation.protocol import CHANGES, Problem, adapted, classify, rows_kept
from benchmarks.tables import store

SEEDS = range(5)


def tables(seed):
    """Data sets to split in two. In the last three the classes overlap or interlock."""
    for name in ("digits", "wine", "breast_cancer", "iris"):
        rows, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name.replace("_", " ").capitalize(), rows if name == "digits" else scale(rows), labels
    yield "Blobs", *datasets.make_blobs(800, centers=4, cluster_std=2.5, random_state=seed)
    yield "Circles", *datasets.make_circles(600, noise=0.1, factor=0.6, random_state=seed)
    noisy = {"n_informative": 6, "n_classes": 4, "random_state": seed}
    yield "Noisy columns", *datasets.make_classification(1000, 30, **noisy)


def harm():
    scores = {}
    for seed in SEEDS:
        for name, rows, labels in tables(seed):
            source, target, labels, truth = train_test_split(
                rows, labels, test_size=0.5, stratify=labels, random_state=seed
            )
            for change in CHANGES:
                kept = rows_kept(truth, change, seed)
                problem = Problem(source, labels, target[kept])
                pair = [np.mean(p == truth[kept]) for p in (classify(*problem), adapted(problem))]
                scores.setdefault(name, []).append(pair)
    lines = []
    for name, pairs in scores.items():
        before, after = 100 * np.transpose(pairs)
        means = {"Source only, %": before.mean(), "Adapted, %": after.mean()}
        lines.append({"Data": name, **means, "Worst change": (after - before).min()})
    store("adaptation_no_shift", lines, dict.fromkeys([*means, "Worst change"], ".1f"))


def rotated_moons(degrees, seed):
    source, labels = datasets.make_moons(300, noise=0.1, random_state=100 + seed)
    target, truth = datasets.make_moons(300, noise=0.1, random_state=200 + seed)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return Problem(source, labels, target @ [[cos, sin], [-sin, cos]]), truth


def moons():
    methods = {
        "Source only": lambda problem: classify(*problem),
        "`relabel=False`": lambda problem: adapted(problem, relabel=False),
        "`relabel=True`": adapted,
    }
    angles, lines = (30, 50, 70), []
    for name, method in methods.items():
        lines.append({"Two moons, %": name})
        for degrees in angles:
            cases = (rotated_moons(degrees, seed) for seed in range(10))
            scores = [100 * np.mean(method(problem) == truth) for problem, truth in cases]
            lines[-1] |= {f"{degrees}°, mean": np.mean(scores), f"{degrees}°, worst": min(scores)}
    store("adaptation_moons", lines, dict.fromkeys(list(lines[0])[1:], ".1f"))


if __name__ == "__main__":
    harm()
    moons()
