"""Reweight a training set so that it looks like the rows that a model will meet, on two ranks.

A line is fitted to a curve. Without weights it suits the training rows, and with them the new ones.
"""

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import flowlayers as fl

COLUMNS = 10


def data(count, centre, spread):
    rows = torch.randn(count, COLUMNS)
    rows[:, 0] = centre + spread * rows[:, 0]
    return rows, rows[:, :1].square() + rows[:, 1:2]


class Regression(pl.LightningModule):
    def __init__(self, training_rows, new_rows, reweight):
        super().__init__()
        self.line = nn.Linear(COLUMNS, 1)
        self.ratio_map = fl.DensityRatioPreservingMap(COLUMNS, 2)
        self.rows = training_rows, new_rows
        self.reweight = reweight

    def on_fit_start(self):
        # Each rank passes its own share. The fit uses all of them, and is the same on every rank.
        own = slice(self.global_rank, None, self.trainer.world_size)
        self.ratio_map.fit(*(rows[own].to(self.device) for rows in self.rows))

    def training_step(self, batch):
        rows, answers = batch
        errors = (self.line(rows) - answers).square()[:, 0]
        weights = self.ratio_map.log_ratio(rows).exp() if self.reweight else 1
        return (weights * errors).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.line.parameters(), lr=0.03)


if __name__ == "__main__":
    pl.seed_everything(0)
    training, (new_rows, new_answers) = data(8000, 0, 1), data(2000, 1, 0.5)
    for reweight in (False, True):
        model = Regression(training[0], new_rows, reweight)
        trainer = pl.Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            max_epochs=8,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )
        trainer.fit(model, DataLoader(TensorDataset(*training), 128, shuffle=True))
        if trainer.is_global_zero:
            error = (model.line(new_rows) - new_answers).square().mean()
            print(f"{'With' if reweight else 'Without'} weights: squared error {error:.2f}")
