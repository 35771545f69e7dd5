"""Posterior generators for two simulators, trained on pairs of a parameter and an observation."""

from functools import partial

import torch

import flowlayers as fl
from benchmarks.generator.training import mlp, optimise
from benchmarks.tables import store
from examples.simulator_posterior import simulate


def linear(n, d):
    """A prior and a noise that are both N(0, 0.1), so that the posterior is N(x / 2, 0.05)."""
    theta = 0.1**0.5 * torch.randn(n, d)
    return theta, theta + 0.1**0.5 * torch.randn(n, d)


def trained(pairs, d, draws, steps, seed=0):
    """A function from observations to one draw of the posterior for each."""
    torch.manual_seed(seed)
    network, criterion = mlp(2 * d, d), fl.FlowLoss()

    def draw(context):
        return network(torch.cat([3 * context, torch.randn_like(context)], -1))

    def loss():
        theta, x = pairs(256 // draws)
        context = x.repeat(draws, 1)
        return criterion(fl.Samples(draw(context), context=context), fl.Samples(theta, context=x))

    optimise(network.parameters(), loss, steps)
    network.requires_grad_(False)
    return draw


def on_linear(d, draws, seed=0):
    draw = trained(lambda n: linear(n, d), d, draws, 600, seed)
    theta, x = linear(300, d)
    drawn = draw(x.expand(200, -1, -1))
    low, high = drawn.quantile(torch.tensor([0.05, 0.95]), 0)
    return {
        "Width": d,
        "Draws a context": draws,
        "Cover of 90% intervals": float(((low < theta) & (theta < high)).float().mean()),
        "Spread": float(drawn.std(0).mean()) / 0.05**0.5,
        "Error of the mean": float((drawn.mean(0) - x / 2).square().mean() / 0.05) ** 0.5,
    }


def on_moons(seed=0):
    """At the observation (0, 0), where the branches lie along θ₁ + θ₂ = ±0.45 or so."""
    theta = trained(partial(simulate, device="cpu"), 2, 2, 1500, seed)(torch.zeros(4000, 2))
    along, across = theta.sum(1) / 2**0.5, (theta[:, 1] - theta[:, 0]) / 2**0.5
    near = ((along.abs() - 0.25).hypot(across) - 0.1).abs() < 0.1
    return {
        "On the first branch": float((near & (along > 0)).float().mean()),
        "On the second branch": float((near & (along < 0)).float().mean()),
        "Over 0.1 from both": float((~near).float().mean()),
    }


def main(options):
    table = [on_linear(d, draws) for d, draws in ((10, 2), (10, 1), (2, 1))]
    store("generator_coverage", table, dict.fromkeys(list(table[0])[2:], ".2f"))
    branches = on_moons()
    store("generator_moons", [branches], dict.fromkeys(branches, ".2f"))
