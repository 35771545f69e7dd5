"""python -m benchmarks.posterior: flows to a density, against a long MCMC run or exact draws."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer

import flowlayers as fl


def logistic(standardised, batch=None):
    """The log-posterior of eight weights, under a standard normal prior."""
    table, benign = (torch.tensor(a)[:300] for a in load_breast_cancer(return_X_y=True))
    x = table[:, 10:17]
    x = torch.cat([(x - x.mean(0)) / x.std(0) if standardised else x, torch.ones(300, 1)], 1)
    signed = (2 * benign - 1)[:, None] * x

    def log_density(weights):
        rows = signed if batch is None else signed[torch.randperm(300)[:batch]]
        return (
            300 * F.logsigmoid(weights @ rows.T.to(weights)).mean(-1) - weights.square().sum(-1) / 2
        )

    return log_density


def metropolis(log_density, chains=200, steps=3000):
    """Random-walk chains from the mode, with proposals shaped by the curvature there."""
    mode = torch.zeros(8, dtype=torch.float64)
    for _ in range(30):
        curvature = -torch.func.hessian(log_density)(mode)
        mode = mode + torch.linalg.solve(curvature, torch.func.grad(log_density)(mode))
    shape, x, kept = torch.linalg.cholesky(curvature.inverse()), mode.expand(chains, -1), []
    here = log_density(x)
    for _ in range(steps):
        trial = x + 0.8 * torch.randn_like(x) @ shape.T
        there = log_density(trial)
        taken = torch.rand(chains).log() < there - here
        x, here = torch.where(taken[:, None], trial, x), torch.where(taken, there, here)
        kept.append(x)
    return torch.cat(kept[steps // 3 :]).float()


def cases():
    raw, standard = metropolis(logistic(False)), metropolis(logistic(True))
    yield "logistic regression, standardised", logistic(True), standard
    yield "logistic regression, raw units", logistic(False), raw
    yield "standardised, batches of 100 of 300 rows", logistic(True, batch=100), standard
    scales = torch.logspace(-2, 1, 50)
    gaussian = torch.distributions.Normal(torch.ones(50), scales)
    yield "Gaussian, d = 50, scales 1000-fold apart", gaussian, gaussian.sample((100_000,))
    z = torch.randn(100_000, 2)

    def banana(x):
        return -(x[:, 0].square() + (2 * (x[:, 1] - x[:, 0].square())).square()) / 2

    yield "a banana", banana, torch.stack([z[:, 0], z[:, 0].square() + z[:, 1] / 2], 1)


def main():
    torch.manual_seed(0)
    print("| Target | Worst mean, in deviations | Deviations over the true ones |\n|---|--:|--:|")
    for name, target, draws in cases():
        moved = fl.flow(torch.randn(300, draws.shape[1]), target, fl.NadarayaWatson())
        off, spread = (moved.mean(0) - draws.mean(0)) / draws.std(0), moved.std(0) / draws.std(0)
        print(f"| {name} | {off.abs().max():.2f} | {spread.min():.2f} to {spread.max():.2f} |")


if __name__ == "__main__":
    main()
