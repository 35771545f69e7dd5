"""The paper's labeller: joint distribution optimal transport (Courty et al., 2017)."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from flowlayers._applications.adaptation.ridge import ridge_predict
from flowlayers._applications.adaptation.rows import median_distance, some_rows
from flowlayers._base.devices import widened
from flowlayers._base.extras import require
from flowlayers._ops.neighbours import square_distances

_LARGEST_PLAN = 2048  # rows a side: the plan is dense


def jdot_labels(
    source: Tensor,
    labels: Tensor,
    target: Tensor,
    *,
    label_cost: float = 1.0,
    ridge: float = 3.0,
    rounds: int = 10,
) -> Tensor:
    """Class probabilities of the target's rows, (m, classes), by JDOT.

    Each round finds the exact transport plan for the cost
    |x − x′|² / mean + label_cost · |y − f(x′)|², and fits f by kernel ridge regression to the
    one-hot labels y that the plan carries over. The plan gives the target the source's class
    proportions. It is found between subsets, on the host; f labels every row.
    """
    ot = require("ot", "jdot")
    kept = some_rows(source, _LARGEST_PLAN)[None]
    ours, classes = source[kept], one_hot(labels)[kept].to(source.dtype)
    theirs, length = target[some_rows(target, _LARGEST_PLAN)[None]], median_distance(target)
    distances = square_distances(ours, theirs)
    cost = distances = distances / distances.mean().clamp_min(torch.finfo(source.dtype).tiny)
    for _ in range(rounds):
        plan = ot.emd([], [], widened(cost[0].cpu()).numpy(), numItermax=10**7)
        carried = torch.from_numpy(plan / plan.sum(0)).to(source).mT @ classes
        fitted = ridge_predict(theirs, carried, theirs, length=length, ridge=ridge)
        cost = distances + label_cost * square_distances(classes, fitted)
    scores = ridge_predict(theirs, carried, target[None], length=length, ridge=ridge)[0]
    scores = scores.clamp_min(0).square() + torch.finfo(scores.dtype).tiny
    return scores / scores.sum(-1, keepdim=True)
