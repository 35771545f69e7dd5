"""The two-sample test's level and power, beside MMD-FUSE and classifier tests."""

import numpy as np
import torch
from scipy.stats import mannwhitneyu
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from benchmarks.data import cells, distinct_reviews, load, shuffled
from benchmarks.tables import store
from flowlayers import metrics

ROWS, LEVEL, TILT, ADMIXTURE = 200, 0.05, 0.35, 0.15


def populations(folder):
    """For each set, its usual rows and those of a kind that is held back. Tables are z-scored."""
    reviews, clothes = distinct_reviews(folder), load(folder, "fashion_mnist_5k")
    higgs, (counts, cd8) = load(folder, "higgs_7500"), cells(folder, "1baseline1")
    sets = {
        "reviews": (torch.tensor(reviews["x"]).float(), reviews["cuisine"] == 0),
        "clothes": (torch.tensor(clothes["x"]) / 255, clothes["y"] == 6),
        "collisions": (z_scored(torch.tensor(higgs["x"]).float()), higgs["y"] == 1),
        "cells": (z_scored(counts), cd8.numpy() == 1),
    }
    return {name: (rows[~odd], rows[odd]) for name, (rows, odd) in sets.items()}


def z_scored(rows):
    return (rows - rows.mean(0)) / rows.std(0)


def drawn(usual, odd, change, seed):
    """Every row is a real one. A shift or a spread is a tilt in the chance to draw it."""
    spare, y, rest = shuffled(usual, seed).tensor_split([2, 2 + ROWS])
    if change == "admixture":
        few = int(ADMIXTURE * ROWS)
        return torch.cat([shuffled(odd, seed)[:few], rest[: ROWS - few]]), y
    along = rest @ (spare[0] - spare[1]) if change == "shift" else (rest - rest.mean(0)).norm(dim=1)
    normal = torch.special.ndtri((along.argsort().argsort() + 0.5) / len(along))
    generator = torch.Generator().manual_seed(seed)
    return rest[(TILT * normal).exp().multinomial(ROWS, generator=generator)], y


def ours(x, y, seed):
    return float(metrics.two_sample_test(x, y, seed=seed)["p_value"])


def mmd_fuse(x, y, seed, permutations=199):
    """Biggs, Schrab and Gretton (2023): ten Gaussian and ten Laplace kernels, for n rows a side."""
    rows, n, generator = torch.cat([x, y]), len(x), torch.Generator().manual_seed(seed)
    signs = torch.arange(2 * n).lt(n).float() * 2 - 1
    orders = torch.rand(permutations, 2 * n, generator=generator).argsort(1)
    signs, parts = torch.cat([signs[None], signs[orders]]).T, []
    for power in (1, 2):
        distances = torch.cdist(rows, rows, power)
        low, high = distances[distances > 0].quantile(torch.tensor([0.05, 0.95]))
        for bandwidth in torch.linspace(low / 2, 2 * high, 10):
            kernel = (-((distances / bandwidth) ** power) / power).exp().fill_diagonal_(0)
            agreement, total = (signs * (kernel @ signs)).sum(0), kernel.sum()
            mmd = (total + agreement) / (2 * n * (n - 1)) - (total - agreement) / (2 * n * n)
            parts.append(mmd * n * (n - 1) / kernel.norm().clamp_min(1e-30))
    fused = torch.stack(parts).logsumexp(0)
    return float((fused >= fused[0]).float().mean())


def classifier_test(model):
    """Fit on half of the rows, and rank the other half's scores."""

    def test(x, y, seed):
        x, y = shuffled(x, seed), shuffled(y, seed + 1)
        rows = torch.cat([x[::2], y[::2]]).numpy()
        fitted = model().fit(rows, np.arange(len(rows)) >= len(x[::2]))
        scores = [fitted.decision_function(side[1::2].numpy()) for side in (x, y)]
        return mannwhitneyu(*scores, alternative="less").pvalue

    return test


TESTS = {
    "two_sample_test": ours,
    "MMD-FUSE": mmd_fuse,
    "Logistic test": classifier_test(
        lambda: make_pipeline(StandardScaler(), LogisticRegression(C=0.01, max_iter=300))
    ),
    "RBF-SVM test": classifier_test(SVC),
}


def power(folder, seeds=range(1000, 1030)):
    rows = []
    for name, population in populations(folder).items():
        for change in ("shift", "spread", "admixture"):
            pairs = [(*drawn(*population, change, seed), seed) for seed in seeds]
            found = {k: np.mean([test(*p) <= LEVEL for p in pairs]) for k, test in TESTS.items()}
            if change == "admixture":
                odd = np.arange(ROWS) < int(ADMIXTURE * ROWS)
                scores = [-metrics.two_sample_test(*p[:2])["particle_scores"] for p in pairs]
                found["AUC of the odd rows"] = np.mean([roc_auc_score(odd, s) for s in scores])
            rows.append({"Rows": name, "Change": change} | found)
    rows.append({"Rows": "mean"} | {k: np.mean([row[k] for row in rows]) for k in TESTS})
    store("test-power", rows, dict.fromkeys([*TESTS, "AUC of the odd rows"], ".2f"))


def level(folder, trials=1000):
    rows = []
    for name, (usual, _) in populations(folder).items():
        p = np.array([ours(*shuffled(usual, s)[:100].split([40, 60]), s) for s in range(trials)])
        rows.append(
            {"Rows": name} | {f"p ≤ {a}": np.mean(p <= a + 1e-6) for a in (0.01, 0.05, 0.2)}
        )
    store("test-level", rows, {f"p ≤ {a}": ".3f" for a in (0.01, 0.05, 0.2)})
