"""Real tables, and a score that the flow does not enforce."""

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.metrics import roc_auc_score

from benchmarks.data import cells, load, shuffled

ROWS = 500


def tables(folder, seed):
    """Each table's name, with training rows and held-out ones."""
    for name, rows in {
        "Collisions": torch.tensor(load(folder, "higgs_7500")["x"]),
        "Cells": cells(folder, "2baseline1")[0],
        "Digits": torch.tensor(load_digits().data) / 16,
    }.items():
        yield name, shuffled(rows.float(), seed)[: 2 * ROWS].chunk(2)


def with_moments(train):
    centred = train - train.mean(0)
    return train.mean(0) + torch.randn(len(train), len(train)) @ centred / len(train) ** 0.5


def told_apart(sample, held_out):
    """The out-of-bag AUC of randomised trees. 0.5 is best."""
    rows, sides = torch.cat([sample, held_out]).numpy(), np.arange(2 * len(sample)) < len(sample)
    trees = ExtraTreesClassifier(
        150, bootstrap=True, oob_score=True, min_samples_leaf=3, random_state=0
    )
    return float(roc_auc_score(sides, trees.fit(rows, sides).oob_decision_function_[:, 1]))
