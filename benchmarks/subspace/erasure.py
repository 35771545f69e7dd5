"""What a probe can still read from reviews after their stars have been removed."""

import numpy as np
import torch
from concept_erasure import LeaceEraser
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.svm import SVC

import flowlayers as fl
from benchmarks.data import load, shuffled
from benchmarks.subspace.ratios import SEEDS, fitted
from benchmarks.tables import store

# No scaler: it would blow up the dead columns, into which an eraser's rounding leaks.
LINEAR = LogisticRegression(C=4, max_iter=500)


def probed(model, rows, labels, groups):
    known, options = labels >= 0, {"scoring": "balanced_accuracy", "cv": GroupKFold(3)}
    return cross_val_score(
        model, rows[known], labels[known], groups=groups[known], **options
    ).mean()


def one_run(reviews, seed):
    """Each eraser is fitted on half of the reviews. The probes learn from the other half."""
    first = np.isin(reviews["review"], shuffled(np.unique(reviews["review"]), seed)[::2])
    sides = [np.isin(reviews["stars"], stars) for stars in ((1, 2), (4, 5))]
    known, new = ([np.flatnonzero(side & half) for side in sides] for half in (first, ~first))
    text, good = torch.tensor(reviews["x"]).float(), torch.tensor(sides[1]).long()
    x, y = (text[side] for side in new)
    space = fl.FeatureSpace(None, fitted(*(text[side] for side in known)))
    known, new = np.concatenate(known), np.concatenate(new)
    results = {
        "nothing": text[new],
        "a flow in the subspace": torch.cat([fl.flow(x, y, space), y]),
        "LEACE": LeaceEraser.fit(text[known], good[known])(text[new]),
    }
    probes = {
        "Stars, linear": (LINEAR, good.numpy()),
        "Stars, RBF": (SVC(), good.numpy()),
        "Cuisine": (LINEAR, reviews["cuisine"]),
        "Noise": (LINEAR, reviews["noise"]),
    }
    return {
        name: {
            title: probed(model, rows.numpy(), labels[new], reviews["review"][new])
            for title, (model, labels) in probes.items()
        }
        for name, rows in results.items()
    }


def erasure(folder):
    runs = [one_run(load(folder, "cebab_minilm"), seed) for seed in SEEDS]
    rows = [
        {"Removed by": name} | {k: np.mean([run[name][k] for run in runs]) for k in scores}
        for name, scores in runs[0].items()
    ]
    store("subspace-erasure", rows, dict.fromkeys(runs[0]["LEACE"], ".3f"))
