"""A generator and a set of particles on several devices.

    python examples/many_devices.py fit --config examples/many_devices.yaml

That runs two CPU processes. Add `--trainer.accelerator gpu` for two GPUs.
"""

import lightning.pytorch as pl
import torch
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader

import flowlayers as fl
from flowlayers.metrics import EnergyDistance


def ring(n):
    return nn.functional.normalize(torch.randn(n, 2)) + 0.05 * torch.randn(n, 2)


class Model(pl.LightningModule):
    def __init__(self, particles: int = 500, batch_size: int = 128):
        super().__init__()
        self.save_hyperparameters()
        self.generator = nn.Sequential(nn.Linear(2, 128), nn.SiLU(), nn.Linear(128, 2))
        self.particles = fl.Particles(torch.randn(particles, 2))
        self.criterion, self.distance = fl.FlowLoss(), EnergyDistance()
        self.train_rows, self.validation_rows = ring(2048), ring(512)

    def on_fit_start(self):
        torch.manual_seed(self.global_rank)  # Otherwise every rank draws the same noise.

    def training_step(self, batch):
        return self.criterion(self.generator(torch.randn_like(batch)), batch)  # over all ranks

    def validation_step(self, batch):
        self.distance.update(self.generator(torch.randn_like(batch)), batch)
        self.log("energy_distance", self.distance, prog_bar=True)

    def train_dataloader(self):
        return DataLoader(self.train_rows, self.hparams.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.validation_rows, self.hparams.batch_size)

    def configure_optimizers(self):
        return torch.optim.Adam(self.generator.parameters(), lr=1e-2)


if __name__ == "__main__":
    LightningCLI(Model)
