"""How well a correction mixes two batches, and what it keeps of the rows."""

import numpy as np
import torch
from sklearn.model_selection import cross_val_score
from sklearn.svm import SVC

NEIGHBOURS = 30


def neighbours(rows, others, itself=False):
    distances = torch.cdist(rows.double(), others.double())
    if itself:
        distances.fill_diagonal_(torch.inf)
    return distances.topk(min(NEIGHBOURS, len(others) - 1), largest=False).indices


def wrong_kind(moved, ours, target, theirs):
    """Of the rows whose kind the target has, the share whose nearest target rows are of another."""
    votes = theirs[neighbours(moved, target)[:, :10]].mode(1).values
    return float((votes != ours)[torch.isin(ours, theirs)].float().mean())


def mixing(moved, ours, target, theirs):
    """Within a kind, the share of a row's neighbours from the other batch, over the even share."""
    if ours is None:
        ours, theirs = torch.zeros(len(moved)), torch.zeros(len(target))
    found = expected = 0
    for kind in ours[torch.isin(ours, theirs)].unique():
        rows = torch.cat([moved[ours == kind], target[theirs == kind]])
        side = torch.arange(len(rows)) >= (ours == kind).sum()
        even = torch.where(side, (~side).sum(), side.sum()) / (len(rows) - 1)
        found += (side[neighbours(rows, rows, True)] != side[:, None]).float().mean(1).sum()
        expected += even.sum()
    return float(found / expected)


def kept(source, moved):
    """The share of a row's nearest source rows that still are."""
    before, after = (neighbours(rows, rows, True) for rows in (source, moved))
    return float((before[:, :, None] == after[:, None]).any(-1).float().mean())


def probe(moved, target):
    """The accuracy of an RBF classifier of the batch; 0.5 is best."""
    n = min(len(moved), len(target))
    rows = torch.cat([moved[:n], target[:n]]).numpy()
    return float(cross_val_score(SVC(), rows, np.arange(2 * n) >= n, cv=3).mean())
