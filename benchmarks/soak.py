"""python -m benchmarks.soak: 5,000 steps of the callback. It fails if memory grows."""

import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader

import flowlayers as fl
from benchmarks.scale import peak_megabytes
from benchmarks.speed.training import QUIET, Idle

STEPS, ALLOWED_GROWTH = 5000, 10  # megabytes


class Memory(pl.Callback):
    def __init__(self):
        self.readings = []

    def on_train_epoch_end(self, trainer, module):
        self.readings.append(peak_megabytes())
        print(f"step {module.particles.steps}: {self.readings[-1]:.1f} MB")


def main():
    torch.manual_seed(0)
    memory, batches = Memory(), DataLoader(torch.randn(32 * STEPS // 10, 2) + 3, 32)
    callbacks = [fl.ParticleFlow("particles", queue_size=256), memory]
    pl.Trainer(max_epochs=10, callbacks=callbacks, **QUIET).fit(Idle(torch.randn(200, 2)), batches)
    growth = memory.readings[-1] - memory.readings[0]
    if growth > ALLOWED_GROWTH:
        raise SystemExit(f"Memory grew by {growth:.0f} MB.")


if __name__ == "__main__":
    main()
