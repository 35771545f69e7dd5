"""The subspace map's log-ratio: its gradient, its log loss, and what it finds in like samples."""

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import flowlayers as fl
from benchmarks.data import cells, distinct_reviews, load, shuffled
from benchmarks.tables import store

SEEDS, ROWS, DIRECTIONS = range(100, 103), 2000, 8


def fitted(x, y):
    return fl.DensityRatioPreservingMap(x.shape[1], DIRECTIONS).fit(x, y).requires_grad_(False)


def shift(z):
    """Target values of the first column, and the slope of the true log-ratio there."""
    return z + 1, torch.ones_like


def two_modes(z):
    signs = torch.randn_like(z).sign()
    return 1.5 * signs + z / 2, lambda x: 6 * (6 * x).tanh() - 3 * x


def gradient_error(change, d, seed):
    torch.manual_seed(seed)
    x, y, new = torch.randn(3, ROWS, d)
    y[:, 0], slope = change(y[:, 0])
    turn, truth = torch.linalg.qr(torch.randn(d, d)).Q, torch.zeros_like(new)
    truth[:, 0] = slope(new[:, 0])
    log_ratio = fitted(x @ turn, y @ turn).log_ratio(new.requires_grad_() @ turn)
    gap = torch.autograd.grad(log_ratio.sum(), new)[0] - truth
    return float(gap.square().sum() / truth.square().sum())


def gradients(_):
    rows = []
    for change, d in ((shift, 100), (shift, 384), (two_modes, 20)):
        errors = [gradient_error(change, d, seed) for seed in SEEDS]
        name = change.__name__.replace("_", " ")
        rows.append({"Change": name, "d": d, "Mean": np.mean(errors), "Worst": max(errors)})
    store("subspace-gradients", rows, {"Mean": ".2f", "Worst": ".2f"})


def real_pairs(folder):
    reviews, clothes = distinct_reviews(folder), load(folder, "fashion_mnist_5k")
    text, pixels = torch.tensor(reviews["x"]).float(), torch.tensor(clothes["x"]) / 255
    higgs = load(folder, "higgs_7500")
    commonest = np.bincount(reviews["cuisine"][reviews["cuisine"] >= 0]).argsort()[-2:]
    return {
        "reviews, stars": [text[np.isin(reviews["stars"], s)] for s in ((1, 2), (4, 5))],
        "reviews, cuisine": [text[reviews["cuisine"] == kind] for kind in commonest],
        "clothes, shirts": [pixels[clothes["y"] == kind] for kind in (0, 6)],
        "collisions": [torch.tensor(higgs["x"][higgs["y"] == kind]).float() for kind in (0, 1)],
        "cells, two days": [cells(folder, f"1baseline{day}")[0] for day in (1, 2)],
    }


def halves(pair, seed):
    """Equally many rows a side: two thirds to fit, and the rest."""
    n = min(*map(len, pair), 3 * ROWS // 2)
    return zip(*(shuffled(side, seed)[:n].tensor_split([2 * n // 3]) for side in pair), strict=True)


def log_losses(pair, seed):
    (x, y), new = halves(pair, seed)
    rows, at = torch.cat([x, y]), torch.cat(new)
    sides, signs = np.arange(len(rows)) >= len(x), torch.arange(len(at)).ge(len(new[0])) * 2 - 1
    logistic = LogisticRegressionCV(Cs=12, scoring="neg_log_loss", max_iter=300)
    peers = {
        "Logistic regression": make_pipeline(StandardScaler(), logistic),
        "Boosted trees": HistGradientBoostingClassifier(early_stopping=True, random_state=0),
    }
    ratio_map = fitted(x, y)
    logits = {"log_ratio": ratio_map.log_ratio(at)} | {
        name: torch.tensor(peer.fit(rows.numpy(), sides).decision_function(at.numpy()))
        for name, peer in peers.items()
    }
    losses = {k: float(torch.nn.functional.softplus(-signs * v).mean()) for k, v in logits.items()}
    return losses | {"Directions": ratio_map.directions_found}


def losses(folder):
    rows = []
    for name, pair in real_pairs(folder).items():
        runs = [log_losses(pair, seed) for seed in SEEDS]
        rows.append({"Rows": name} | {key: np.mean([run[key] for run in runs]) for key in runs[0]})
    store("subspace-losses", rows, dict.fromkeys(runs[0], ".3f") | {"Directions": ".1f"})


def nulls(folder, trials=10):
    rows = []
    for name, (side, _) in real_pairs(folder).items():
        splits = [shuffled(side, seed)[:1000].chunk(2) for seed in range(100, 100 + trials)]
        found = sum(fitted(*split).directions_found > 0 for split in splits)
        new = fl.DensityRatioPreservingMap(side.shape[1], DIRECTIONS).requires_grad_(False)
        largest = max(abs(float(new.loss(x[:128], y[:128]))) for x, y in splits)
        rows.append(
            {"Halves of": name.partition(",")[0], "Rows a side": len(splits[0][0])}
            | {f"Fits of {trials} that find one": found, "Largest size of `loss`": largest}
        )
    store("subspace-nulls", rows, {"Largest size of `loss`": ".3f"})
