"""Every stateful module through one strategy: trained, saved, loaded and compared.

As a script: strategies.py NAME FOLDER.
"""

import sys
from pathlib import Path

import lightning.pytorch as pl
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from models import loader, noise, trainer
from torch import nn

import flowlayers as fl

SOURCE = 2 * noise(200, 3) + 300
TARGET = noise(200, 3, seed=1) + torch.tensor([304.0, 300, 300])
SETTINGS = {
    "one process": dict,
    "bf16-true": lambda: {"precision": "bf16-true"},
    "averaging first": dict,
    "averaging last": dict,
    "ddp": lambda: {"strategy": "ddp", "devices": 2},
    "ddp_spawn": lambda: {"strategy": "ddp_spawn", "devices": 2},
    "ddp_fork": lambda: {"strategy": "ddp_fork", "devices": 2},
    "sharded": lambda: sharding(save_distributed_checkpoint=True),
    "sharded into one file": lambda: sharding(save_distributed_checkpoint=False),
}


def sharding(**options):
    strategy = ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1, **options)
    return {"strategy": strategy, "devices": 2}


class Model(pl.LightningModule):
    def __init__(self, folder, fits=True):
        super().__init__()
        self.folder, self.fits = Path(folder), fits
        self.network = nn.Linear(3, 3)
        self.criterion = fl.FlowLoss(queue_size=64)
        self.particles = fl.Particles(noise(30, 3, seed=2))
        self.transport = fl.FlowMap()
        self.ratio_map = fl.DensityRatioPreservingMap(3, 1)
        self.field = fl.LandmarkField()

    def configure_model(self):
        if isinstance(self.trainer.strategy, ModelParallelStrategy):
            torch.distributed.fsdp.fully_shard(self.network, mesh=self.device_mesh["data_parallel"])

    def on_train_start(self):
        own = slice(self.global_rank, None, self.trainer.world_size)
        if self.fits:
            for module in (self.transport, self.ratio_map, self.field):
                module.fit(SOURCE[own], TARGET[own])
        else:
            self.record("loaded")
            self.trainer.should_stop = True

    def training_step(self, batch):
        return self.criterion(self.network(batch.flip(0)), batch)

    def on_train_end(self):
        if self.fits:
            self.record("trained")

    def outputs(self):
        return {
            "particles": self.particles.points,
            "map": self.transport(SOURCE),
            "ratio map": self.ratio_map.log_ratio(SOURCE),
            "field": self.field(SOURCE),
        }

    def record(self, stage):
        torch.save(self.outputs(), self.folder / f"{stage}-{self.global_rank}.pt")

    def configure_optimizers(self):
        return torch.optim.Adam(self.network.parameters())


def run(name, folder):
    def fit(model, epochs, **options):
        callbacks = [fl.ParticleFlow("particles"), pl.callbacks.ModelCheckpoint(folder, "last")]
        if name.startswith("averaging"):
            callbacks.insert(0 if name.endswith("first") else 2, pl.callbacks.WeightAveraging())
        runner = trainer(*callbacks, max_epochs=epochs, **SETTINGS[name]())
        runner.fit(model, loader(noise(128, 3, seed=3) + 5, 16), **options)

    model = Model(folder)
    fit(model, 1)
    torch.save(model.outputs(), Path(folder) / f"returned-{model.global_rank}.pt")
    fit(Model(folder, fits=False), 2, ckpt_path=Path(folder) / "last.ckpt")


if __name__ == "__main__":
    run(*sys.argv[1:])
