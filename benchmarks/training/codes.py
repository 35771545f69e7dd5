"""An autoencoder of MNIST whose codes are pushed onto N(0, I)."""

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import cross_val_score
from sklearn.svm import SVC
from torch import nn

import flowlayers as fl
from benchmarks.data import load, shuffled
from benchmarks.generator.peers import mmd, sliced
from benchmarks.generator.training import optimise
from benchmarks.tables import store
from benchmarks.training.protocol import means, tuned

CODE, STEPS, BATCH, HELD_OUT = 32, 2500, 256, 2000


def sigreg(codes):
    """Balestriero and LeCun (2025): the Epps-Pulley statistic along 256 fresh directions."""
    axes, t = nn.functional.normalize(torch.randn(CODE, 256), dim=0), torch.linspace(0, 3, 9)
    angles, normal = (codes @ axes)[..., None] * t, (-t.square() / 2).exp()
    gaps = (angles.cos().mean(0) - normal).square() + angles.sin().mean(0).square()
    return 2 * torch.trapezoid(gaps * normal, t).mean()


def criterion_of(name):
    if name == "FlowLoss":
        criterion = fl.FlowLoss()
        return lambda codes: criterion(codes, torch.distributions.Normal(0.0, 1.0))
    peer = {"MMD": mmd, "sliced W2": sliced}.get(name)
    return sigreg if peer is None else lambda codes: peer(lambda: codes, torch.randn_like(codes))


def told_apart(codes):
    """The better of an RBF machine and of boosted trees that also see the norm."""
    rows, sides = (
        torch.cat([codes, torch.randn_like(codes)]),
        np.arange(2 * len(codes)) < len(codes),
    )
    with_norm = torch.cat([rows, rows.norm(dim=1, keepdim=True)], 1)
    trees = HistGradientBoostingClassifier(max_iter=40, max_leaf_nodes=8)
    return max(
        cross_val_score(model, data.numpy(), sides, cv=3).mean()
        for model, data in ((SVC(), rows), (trees, with_norm))
    )


def trained(folder, name, weight, seed):
    torch.manual_seed(seed)
    images = shuffled(torch.tensor(load(folder, "mnist_10k")["x"]) / 255, seed)
    held_out, train = images[:HELD_OUT], images[HELD_OUT:]
    encoder = nn.Sequential(
        nn.Linear(784, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, CODE)
    )
    decoder, criterion = (
        nn.Sequential(nn.Linear(CODE, 256), nn.SiLU(), nn.Linear(256, 784)),
        criterion_of(name),
    )

    def loss():
        batch = train[torch.randperm(len(train))[:BATCH]]
        codes = encoder(batch)
        return (decoder(codes) - batch).square().sum(1).mean() + weight * criterion(codes)

    optimise([*encoder.parameters(), *decoder.parameters()], loss, STEPS)
    with torch.no_grad():
        codes = encoder(held_out)
        return {
            "Classifier": told_apart(codes),
            "Norms' spread over the prior's": float(codes.norm(dim=1).std()) / 0.5**0.5,
            "Squared error": float((decoder(codes) - held_out).square().sum(1).mean()),
        }


def codes(folder):
    grids = {
        "FlowLoss": (10, 30, 100),
        "MMD": (1e3, 1e4, 1e5),
        "sliced W2": (300, 3e3, 3e4),
        "SIGReg": (1e3, 1e4, 1e5),
    }
    results = tuned(trained, folder, grids, lambda run: run["Classifier"], range(2))
    rows = [
        {"Loss": name, "Weight": weight} | means(runs) for name, (weight, runs) in results.items()
    ]
    store("training-codes", rows, dict.fromkeys(list(rows[0])[2:], ".2f") | {"Weight": "g"})
