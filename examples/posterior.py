"""Bayesian logistic regression: particles sample the posterior while a Trainer feeds the data."""

import argparse
from pathlib import Path

import lightning.pytorch as pl
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from torch.utils.data import DataLoader, TensorDataset

import flowlayers as fl


class Regression(pl.LightningModule):
    def __init__(self, features, rows):
        super().__init__()
        self.weights, self.rows = fl.Particles(torch.randn(300, features)), rows

    def training_step(self, batch):
        self.batch = batch

    def log_posterior(self, weights):
        """Unnormalised, under a standard normal prior. A mini-batch stands for all the rows."""
        x, y = self.batch
        likelihood = F.logsigmoid((2 * y - 1) * (weights @ x.T)).mean(-1)
        return self.rows * likelihood - weights.square().sum(-1) / 2

    def configure_optimizers(self):
        return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    options = parser.parse_args()
    torch.manual_seed(0)

    table, benign = (torch.tensor(a).float() for a in load_breast_cancer(return_X_y=True))
    x = (table[:, :7] - table[:, :7].mean(0)) / table[:, :7].std(0)
    x = torch.cat([x, torch.ones(len(x), 1)], 1)
    train, test = torch.randperm(len(x)).split(400)

    model = Regression(features=8, rows=len(train))
    flow = fl.ParticleFlow("weights", model.log_posterior, fl.NadarayaWatson())
    trainer = pl.Trainer(
        callbacks=[flow],
        max_epochs=10 if options.quick else 150,
        devices=1,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(model, DataLoader(TensorDataset(x[train], benign[train]), 200, shuffle=True))

    draws = (model.weights.points.cpu() @ x[test].T).sigmoid()  # (particles, test rows)
    chance, order = draws.mean(0).sort()
    print(f"held-out accuracy {((chance > 0.5) == benign[test][order]).float().mean():.3f}")

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    low, high = draws[:, order].quantile(torch.tensor([0.05, 0.95]), dim=0)
    axes.fill_between(range(len(test)), low, high, alpha=0.3, label="90% of the particles")
    axes.plot(chance, label="posterior predictive")
    axes.plot(benign[test][order], "k|", label="truth")
    axes.set(xlabel="held-out tumours, sorted", ylabel="chance that it is benign")
    axes.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "posterior.png")


if __name__ == "__main__":
    main()
