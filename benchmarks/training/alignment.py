"""A classifier whose features are aligned with those of an unlabelled domain."""

import numpy as np
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

import flowlayers as fl
from benchmarks.data import load
from benchmarks.generator.training import optimise
from benchmarks.tables import store
from benchmarks.training.protocol import TUNING, standard_error, tuned

STEPS, BATCH, FEATURES = 500, 128, 32
TUNED_ON = (("surf_caltech", "surf_webcam"), ("digits_usps", "digits_mnist"))
REPORTED = (
    ("digits_mnist", "digits_usps"),
    ("surf_amazon", "surf_caltech"),
    ("surf_webcam", "surf_amazon"),
    ("googlenet_amazon", "googlenet_webcam"),
)


def domain(folder, name):
    """Rows of unit length, times the root of their width; counts are rooted first."""
    data = load(folder, name)
    rows = torch.tensor(data["x"]).float()
    rows = nn.functional.normalize(rows.sqrt() if "surf" in name else rows, dim=1)
    return rows * rows.shape[1] ** 0.5, torch.tensor(data["y"]).long()


def coral(ours, theirs):
    """Sun and Saenko (2016)."""
    return (ours.T.cov() - theirs.T.cov()).square().mean() / 4


def mmd(ours, theirs):
    """Long et al. (2015): five Gaussian kernels. Their widths follow the features' own scale."""
    rows = torch.cat([ours, theirs])
    lengths, signs = rows.square().sum(1), torch.arange(len(rows)).lt(len(ours)) * 2.0 - 1
    squares = (lengths[:, None] + lengths - 2 * rows @ rows.T).clamp_min(0)
    squares = squares / squares.mean()
    kernel = sum((-squares / width).clamp_min(-35).exp() for width in (0.25, 0.5, 1, 2, 4))
    return signs @ kernel @ signs / len(ours) ** 2


def accuracy(folder, pair, name, weight):
    (source, labels), (target, truth) = (domain(folder, each) for each in pair)
    encoder = nn.Sequential(
        nn.Linear(source.shape[1], 128), nn.ReLU(), nn.Linear(128, FEATURES), nn.Tanh()
    )
    head, critic = (
        nn.Linear(FEATURES, 10),
        nn.Sequential(nn.Linear(FEATURES, 64), nn.ReLU(), nn.Linear(64, 1)),
    )
    criterion, steps = fl.FlowLoss(), iter(range(STEPS))

    def loss():
        rows = torch.randperm(len(source))[:BATCH]
        ours, theirs = encoder(source[rows]), encoder(target[torch.randperm(len(target))[:BATCH]])
        fit, share = (
            cross_entropy(head(ours), labels[rows]),
            weight * min(2 * next(steps) / STEPS, 1),
        )
        if name == "Domain discriminator":  # Ganin et al. (2016): its gradient is reversed.
            both = torch.cat([ours, theirs])
            logits = critic((1 + share) * both.detach() - share * both)[:, 0]
            return fit + binary_cross_entropy_with_logits(
                logits, torch.arange(2 * BATCH).lt(BATCH).float()
            )
        if name == "FlowLoss, with soft labels":
            guesses = head(theirs).detach().softmax(1)
            sides = fl.Samples(theirs, labels=guesses), fl.Samples(ours, labels=labels[rows])
            return fit + share * criterion(*sides)
        gap = {"FlowLoss": criterion, "MMD": mmd}.get(name, coral)
        return fit + share * gap(theirs, ours)

    optimise(nn.ModuleList([encoder, head, critic]).parameters(), loss, STEPS)
    assert all(part.isfinite().all() for part in encoder.parameters()), f"{name} has diverged."
    return 100 * float((head(encoder(target)).argmax(1) == truth).float().mean())


def trained(folder, name, weight, seed):
    torch.manual_seed(seed)
    return [
        accuracy(folder, pair, name, weight) for pair in (TUNED_ON if seed == TUNING else REPORTED)
    ]


def alignment(folder):
    usual = (0.03, 0.1, 0.3, 1, 3)
    grids = dict.fromkeys(
        ["FlowLoss", "FlowLoss, with soft labels", "MMD", "Domain discriminator"], usual
    )
    grids |= {"CORAL": (1, 3, 10, 30, 100), "None": (0,)}
    titles = [" to ".join(name.partition("_")[2] for name in pair) for pair in REPORTED]
    rows = [
        {"Loss": name, "Weight": weight}
        | dict(zip(titles, np.mean(runs, 0), strict=True))
        | {"Mean": np.mean(runs), "Standard error": standard_error(np.mean(runs, 1))}
        for name, (weight, runs) in tuned(trained, folder, grids, lambda run: -np.mean(run)).items()
    ]
    store("training-alignment", rows, dict.fromkeys(list(rows[0])[2:], ".1f") | {"Weight": "g"})
