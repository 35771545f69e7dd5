"""Noise becomes handwritten digits, inside a Lightning Trainer."""

import argparse
import math
import warnings
from pathlib import Path

import lightning.pytorch as pl
import torch
from sklearn.datasets import load_digits

import flowlayers as fl
from flowlayers import plots


class Holder(pl.LightningModule):
    """A model with nothing to learn. Yours would train beside its particles."""

    def __init__(self, start):
        super().__init__()
        self.particles = fl.Particles(start)
        self.history = []

    def training_step(self, batch):
        self.history.append(self.particles.points[:16].cpu())

    def configure_optimizers(self):
        return None


def nearest(rows, others):
    return float(torch.cdist(rows, others).amin(1).median())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    fastest = "triton" if torch.cuda.is_available() else "fused"
    parser.add_argument("--backend", default=fastest, help="by default Triton, given a CUDA device")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="lightning")
    torch.manual_seed(0)

    digits = torch.tensor(load_digits().data, dtype=torch.float32) / 16
    train, held_out = digits[torch.randperm(len(digits))].split(1200)
    noise = torch.randn(len(held_out), 64)

    model = Holder(noise)
    flow = fl.ParticleFlow("particles", train, fl.LocalLinear(backend=options.backend))
    trainer = pl.Trainer(
        callbacks=[flow], max_epochs=1, devices=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(model, range(8 if options.quick else 120))
    moved = model.particles.points.cpu()

    print("\nMedian nearest-neighbour distance  to held-out  from held-out  to training rows")
    real = train[: len(held_out)]
    for name, rows, far in (
        ("noise", noise, nearest(noise, train)),
        ("particles", moved, nearest(moved, train)),
        ("real digits", real, nearest(held_out, train)),
    ):
        print(f"{name:33}{nearest(rows, held_out):13.2f}{nearest(held_out, rows):15.2f}{far:18.2f}")

    # The flow rests once it has arrived, so show only the steps up to there.
    history = [rows for rows in model.history if (rows - moved[:16]).abs().max() > 0.1]
    history.append(moved[:16])
    frames = [history[math.ceil(f * (len(history) - 1))] for f in (0, 0.01, 0.4, 0.6, 0.75, 0.9, 1)]
    options.output.mkdir(parents=True, exist_ok=True)
    figure = plots.image_grid(torch.cat(frames), columns=16)
    figure.savefig(options.output / "digits.png", bbox_inches="tight")
    print(f"\nThe particles over time, top to bottom: {options.output / 'digits.png'}")


if __name__ == "__main__":
    main()
