"""Work that one process and two must agree on. As a script: ranks.py STRATEGY FOLDER [kill]."""

import os
import signal
import sys
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from models import loader, noise, trainer
from torch import nn

import flowlayers as fl
from flowlayers.metrics import EnergyDistance, FDivergence

ROWS = 24
CUTS = [12, 17, 24, 0]  # how many of a batch's rows rank 0 gets: equal, unequal and empty shares


class Model(pl.LightningModule):
    def __init__(self, folder):
        super().__init__()
        torch.manual_seed(0)
        self.folder, self.gradients = Path(folder), []
        self.generator = nn.Linear(3, 2)
        learned = fl.LocalLinear(bandwidth=nn.Parameter(torch.ones(1)))
        space = fl.FeatureSpace(None, nn.Linear(2, 2))
        self.losses = nn.ModuleList(
            [
                fl.FlowLoss(queue_size=40, save_queue=True),
                *map(fl.FlowLoss, [fl.LocalLinear(), learned, space]),
            ]
        )
        self.labelled = fl.FlowLoss()
        self.metrics = nn.ModuleList([FDivergence(), EnergyDistance()])
        self.sets = nn.ModuleList(fl.Particles(noise(n, 2, seed=n)) for n in (31, 1, 20, 25, 60))

    def training_step(self, index):
        cut = CUTS[index % 4] if self.trainer.world_size == 2 else ROWS
        share = slice(cut) if self.global_rank == 0 else slice(cut, None)
        generated = self.generator(noise(ROWS, 3, seed=index)[share])
        target = noise(ROWS, 2, seed=index + 9)[share] + 1
        extras = (torch.arange(ROWS)[share] + 1.0, torch.arange(ROWS)[share] % 2)
        loss = sum(criterion(generated, target) for criterion in self.losses)
        loss = loss + self.labelled(
            fl.Samples.unchecked(generated, *extras), fl.Samples.unchecked(target, *extras)
        )
        for metric in self.metrics:
            if self.global_rank == 0 or cut < ROWS:
                metric.update(generated.detach(), target)
        return {"loss": loss, "target": target}

    def on_before_optimizer_step(self, optimizer):
        self.gradients.append(self.generator.weight.grad.clone())

    def on_train_end(self):
        results = {
            "gradients": self.gradients,
            "particles": [particles.points for particles in self.sets],
            "metrics": [metric.compute() for metric in self.metrics],
        }
        torch.save(results, self.folder / f"{self.global_rank}.pt")
        if self.trainer.world_size == 2:
            self.check_what_only_ranks_have()

    def check_what_only_ranks_have(self):
        x, y = noise(9, 2), noise(9, 2, seed=self.global_rank + 1)
        with pytest.raises((TypeError, ValueError), match="target"):  # on both ranks
            fl.FlowLoss()(x, y.numpy() if self.global_rank else y)
        with pytest.raises(ValueError, match="target must be finite"):
            fl.FlowLoss()(x, y / self.global_rank)
        if self.global_rank == 0:  # These would hang if they waited for the other rank.
            fl.FlowLoss(gather=False)(x, y)
            fl.ParticleFlow(x, y, gather=False).step()
            alone = EnergyDistance(gather=False)
            alone.update(x, y)
            alone.compute()

    def configure_optimizers(self):
        return torch.optim.SGD(self.generator.parameters(), lr=0.1)


class KillRankOne(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_rank == 1 and trainer.global_step == 5:
            os.kill(os.getpid(), signal.SIGKILL)


def fit(folder, *callbacks, ckpt_path=None, **options):
    space = fl.FeatureSpace(None, fl.DensityRatioPreservingMap(2, 1), refit_every=6)
    flows = [
        fl.ParticleFlow("sets.0", "target", save_queue=True),
        fl.ParticleFlow("sets.1", "target", fl.LocalLinear("hellinger", bandwidth=1.0)),
        fl.ParticleFlow("sets.2", noise(30, 2) + 2),
        fl.ParticleFlow("sets.3", torch.distributions.Normal(1.0, 2.0)),
        fl.ParticleFlow("sets.4", noise(60, 2) + torch.tensor([2.0, 0.0]), space),
    ]
    model, saver = Model(folder), pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    runner = trainer(
        *flows, saver, *callbacks, max_epochs=2, use_distributed_sampler=False, **options
    )
    runner.fit(model, loader(range(4)), ckpt_path=ckpt_path)
    return model


if __name__ == "__main__":
    strategy, folder, *kill = sys.argv[1:]
    model = fit(folder, *([KillRankOne()] if kill else []), strategy=strategy, devices=2)
    if model.global_rank == 0:
        torch.save([particles.points for particles in model.sets], f"{folder}/parent.pt")
