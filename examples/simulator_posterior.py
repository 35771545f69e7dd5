"""A generator of a simulator's posterior. Once trained, it answers any observation in one pass."""

import argparse
import math
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch import nn

import flowlayers as fl
from flowlayers import plots

STEPS, BATCH, RATE = 6000, 128, 6e-3


def simulate(n, device):
    """Parameters and their observations, from the two moons of Greenberg et al. (2019)."""
    theta = 2 * torch.rand(n, 2, device=device) - 1
    angle = math.pi * (torch.rand(n, device=device) - 0.5)
    radius = 0.1 + 0.01 * torch.randn(n, device=device)
    shift = torch.stack([-theta.sum(1).abs(), theta[:, 1] - theta[:, 0]], 1) / 2**0.5
    return theta, shift + torch.stack([radius * angle.cos() + 0.25, radius * angle.sin()], 1)


def network(inputs, outputs):
    hidden = (layer for _ in range(3) for layer in (nn.Linear(128, 128), nn.SiLU()))
    return nn.Sequential(nn.Linear(inputs, 128), nn.SiLU(), *hidden, nn.Linear(128, outputs))


def folded(values):
    """Reflected at the walls of the prior's box, from −1 to 1. Unlike a tanh it never saturates."""
    return ((values - 1) % 4 - 2).abs() - 1


class Posterior(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.network, self.criterion = network(4, 2), fl.FlowLoss()

    def forward(self, observed):
        return folded(self.network(torch.cat([3 * observed, torch.randn_like(observed)], 1)))

    def training_step(self, _):
        return self.loss(*simulate(BATCH, self.device))

    def loss(self, theta, observed):
        twice = observed.repeat(2, 1)  # Two draws for each observation show the loss a spread.
        drawn = fl.Samples(self(twice), context=twice)
        return self.criterion(drawn, fl.Samples(theta, context=observed))

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=RATE)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": cosine, "interval": "step"}]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    options = parser.parse_args()
    torch.manual_seed(0)

    model, steps = Posterior(), 3 if options.quick else STEPS
    trainer = pl.Trainer(max_steps=steps, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, range(steps))

    drawn = model(torch.zeros(1000, 2)).detach()
    theta, observed = simulate(10_000 if options.quick else 2_000_000, "cpu")
    by_rejection = theta[observed.norm(dim=1).topk(300, largest=False).indices]
    print(f"{(drawn.sum(1) > 0).float().mean():.0%} of the draws lie on the upper branch.")
    options.output.mkdir(parents=True, exist_ok=True)
    plots.scatter(drawn, by_rejection).savefig(options.output / "simulator_posterior.png")


if __name__ == "__main__":
    main()
