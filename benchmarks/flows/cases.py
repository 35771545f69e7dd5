"""Targets, and the three ways to run a flow."""

import torch
from sklearn import datasets

import flowlayers as fl

CENTRES = torch.tensor([[-20.0, 0.0], [20.0, 0.0], [0.0, 30.0]])
TARGETS = {
    "rings": lambda seed: datasets.make_circles(1200, noise=0.04, factor=0.5, random_state=seed)[0],
    "moons": lambda seed: datasets.make_moons(1200, noise=0.06, random_state=seed)[0],
    "40 units away": lambda _: torch.randn(1200, 2) + 40,
    "wine, raw units": lambda _: datasets.load_wine().data,
    "breast cancer, raw units": lambda _: datasets.load_breast_cancer().data,
    "three distant modes": lambda _: (
        CENTRES[torch.tensor([0.6, 0.3, 0.1]).multinomial(1200, True)] + torch.randn(1200, 2)
    ),
    "digits": lambda _: datasets.load_digits().data[:1200] / 16,
    "Gaussian, d = 30": lambda _: torch.randn(1200, 30),
}


def halves(name, seed):
    """Training and held-out rows."""
    torch.manual_seed(seed)
    rows = torch.as_tensor(TARGETS[name](seed)).float()
    return rows[torch.randperm(len(rows))[: len(rows) // 2 * 2]].chunk(2)


def with_rare_mode(rows, rare, d=2, distance=20.0):
    """Normal rows, of which the first `rare` are moved by `distance` in every column."""
    return torch.randn(rows, d) + distance * (torch.arange(rows) < rare)[:, None]


def gaussian(d):
    """A function that draws from one correlated Gaussian."""
    factor = torch.eye(d) + torch.randn(d, d) / (2 * d**0.5)
    return lambda n: torch.randn(n, d) @ factor + 3


def mixture(d, modes=3, apart=3.0):
    """A function that draws from one mixture of unit Gaussians."""
    centres = apart * torch.randn(modes, d)
    return lambda n: centres[torch.randint(modes, (n,))] + torch.randn(n, d)


def by_layer(particles, target):
    with torch.no_grad():
        return fl.FlowLayer(steps=5)(particles, target)


def by_callback(particles, target, steps=300, **options):
    """On shuffled batches of 64, as a Trainer of unknown length would give them."""
    flow = fl.ParticleFlow(particles, **options)
    while flow.particles.steps < steps:
        for batch in target[torch.randperm(len(target))].split(64):
            flow.step(batch)
    return flow.particles.points


ENTRIES = {"`flow`": fl.flow, "`FlowLayer(steps=5)`": by_layer, "Callback": by_callback}
