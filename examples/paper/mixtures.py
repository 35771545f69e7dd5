"""The paper's figure on estimating ∇log(p/q) between two mixtures, against three other ways."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, Normal

import flowlayers as fl

P, Q = (
    MixtureSameFamily(Categorical(torch.ones(3)), Normal(torch.tensor([-5.0, 0, 5]), variance**0.5))
    for variance in (0.5, 1.0)
)


def slope(function, at):
    at = at.clone().requires_grad_()
    return torch.autograd.grad(function(at).sum(), at)[0]


def score(sample, at):
    """∇log density as a sum of bumps, by score matching; width and ridge by the held-out loss."""
    centres = torch.linspace(-9, 9, 40, dtype=torch.float64)

    def bumps(x, width):
        return (-((x - centres) / width).square() / 2).exp()

    def moments(x, width):
        basis = bumps(x, width)
        return basis.T @ basis / len(x), (basis * (centres - x) / width**2).mean(0)

    def fit(x, width, ridge):
        gram, drift = moments(x, width)
        return -torch.linalg.solve(gram + ridge * torch.eye(len(centres)), drift)

    def loss(setting):
        total = 0
        for train, test in (sample.chunk(2), sample.chunk(2)[::-1]):
            weights, (gram, drift) = fit(train, *setting), moments(test, setting[0])
            total += weights @ gram @ weights / 2 + weights @ drift
        return total

    best = min(((w, 10.0**-r) for w in (0.5, 0.7, 1, 1.5, 2, 3) for r in range(2, 7)), key=loss)
    return (bumps(at, best[0]) @ fit(sample, *best)).float()[:, None]


def logistic_mlp(x, y, at, steps):
    net = nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.randint(len(x), (256,))
        optimizer.zero_grad()
        (F.softplus(net(x[rows])) + F.softplus(-net(y[rows]))).mean().backward()
        optimizer.step()
        schedule.step()
    return slope(net, at)


def methods(steps=2000):
    """Each maps particles, a target and query points to the field there."""
    return {
        "local linear": fl.LocalLinear(),
        "local linear, the paper's criterion": fl.LocalLinear(
            bandwidth=fl.CrossValidation("variational")
        ),
        "local quadratic": fl.LocalQuadratic(),
        "kernel density": fl.KernelDensity(),
        "score matching": lambda x, y, at: score(y, at) - score(x, at),
        "logistic MLP": lambda x, y, at: logistic_mlp(x, y, at, steps),
    }


def trial(method, n, seed):
    """The query points, the true and the estimated field there, and the relative squared error."""
    torch.manual_seed(seed)
    x, y, at = Q.sample((n, 1)), P.sample((n, 1)), Q.sample((1000, 1)).sort(0).values
    truth, field = slope(lambda z: P.log_prob(z) - Q.log_prob(z), at), method(x, y, at)
    return at, truth, field, (field - truth).square().sum() / truth.square().sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="small samples")
    options = parser.parse_args()
    n, seeds, steps = (150, 2, 5) if options.quick else (5000, 8, 2000)

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    curves, bars = figure.subplots(1, 2)
    print("| Method | Relative squared error | Median |\n|---|--:|--:|")
    for name, method in methods(steps).items():
        errors = []
        for seed in range(seeds):
            at, truth, field, error = trial(method, n, seed)
            errors.append(error)
        mean, error = torch.stack(errors).mean(), torch.stack(errors).std() / seeds**0.5
        bars.barh(name, mean, xerr=error, color=curves.plot(at, field, linewidth=1)[0].get_color())
        print(f"| {name} | {mean:.3f} ± {error:.3f} | {torch.stack(errors).quantile(0.5):.3f} |")
    curves.plot(at, truth, "k--", label="truth")
    curves.set(xlabel="x", ylabel="∇log(p/q)")
    curves.legend()
    bars.set(xlabel="relative squared error under q, with its standard error")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "mixtures.png", dpi=80)


if __name__ == "__main__":
    main()
