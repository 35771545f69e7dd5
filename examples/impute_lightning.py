"""Train a classifier on a table with gaps, while ParticleFlow refines only the missing cells.

The rows with gaps are the particles, and the complete rows are their target. After each step a
hook puts the observed cells back.

python examples/impute_lightning.py
"""

import argparse
from pathlib import Path

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader

import flowlayers as fl


class Classifier(L.LightningModule):
    def __init__(self, complete, gappy, labels):
        super().__init__()
        self.register_buffer("complete", complete)
        self.register_buffer("labels", labels)  # of the complete rows, then of the others
        self.register_buffer("missing", gappy.isnan())
        self.filled = fl.Particles(torch.where(self.missing, complete.mean(0), gappy))
        self.net = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

    def training_step(self, rows):
        # Batches hold row numbers, so that the model always reads the latest values.
        table = torch.cat([self.complete, self.filled.points])
        return nn.functional.cross_entropy(self.net(table[rows]), self.labels[rows])

    def keep_observed(self, step):
        return torch.where(self.missing, step.points.clamp(0, 1), step.previous)

    def configure_callbacks(self):
        return fl.ParticleFlow("filled", self.complete, hook=self.keep_observed, every_n_batches=2)

    def configure_optimizers(self):
        return torch.optim.Adam(self.net.parameters(), lr=0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    args = parser.parse_args()
    L.seed_everything(0, verbose=False)

    digits = load_digits()
    order = torch.randperm(len(digits.data))
    pixels, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
    complete, truth, test = pixels[order].split([400, 800, 597])
    train_labels, test_labels = labels[order].split([1200, 597])
    missing = torch.rand(truth.shape) < 0.5

    model = Classifier(complete, truth.masked_fill(missing, torch.nan), train_labels)
    start = model.filled.points.clone()
    trainer = L.Trainer(
        max_epochs=1 if args.quick else 20,
        devices=1,
        default_root_dir=args.output,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=not args.quick,
    )
    trainer.fit(model, DataLoader(range(len(train_labels)), batch_size=120, shuffle=True))

    end = model.filled.points
    before, after = ((rows - truth)[missing].square().mean().sqrt() for rows in (start, end))
    print(f"RMSE of the missing cells: {before:.3f} at column means, {after:.3f} after the flow")
    print(f"Observed cells that changed: {(end != truth)[~missing].sum()}")
    print(f"Test accuracy: {(model.net(test).argmax(1) == test_labels).float().mean():.1%}")


if __name__ == "__main__":
    main()
