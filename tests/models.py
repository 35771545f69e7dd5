"""Small models and Trainers for the tests. Spawned processes import them from here."""

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

import flowlayers as fl


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def loader(data, batch_size=None):
    return DataLoader(data, batch_size=batch_size)


def trainer(*callbacks, **options):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": any(isinstance(c, pl.callbacks.Checkpoint) for c in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(callbacks=list(callbacks), **quiet | options)


class Holder(pl.LightningModule):
    """Two sets of particles, and a layer that learns their mean."""

    def __init__(self, rows: int = 40, width: int = 2):
        super().__init__()
        self.save_hyperparameters()
        self.particles = fl.Particles(noise(rows, width, seed=1))
        self.others = fl.Particles(noise(rows // 2, width, seed=2))
        self.centre = nn.Parameter(torch.zeros(width))

    def training_step(self, batch, index):
        loss = (self.centre - self.particles.points.mean(0)).square().sum()
        return {"loss": loss, "doubled": 2 * batch if isinstance(batch, torch.Tensor) else None}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)
