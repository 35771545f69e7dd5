"""Features that tell which digit an image shows, but not which of two scanners took it."""

import argparse
from pathlib import Path

import lightning.pytorch as pl
import torch
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import flowlayers as fl
from flowlayers import plots


class Classifier(pl.LightningModule):
    def __init__(self, weight):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.SiLU(), nn.Linear(128, 16))
        self.head, self.weight, self.criterion = nn.Linear(16, 10), weight, fl.FlowLoss()

    def training_step(self, batch):
        images, digits, groups = batch
        features = self.encoder(images)
        # Features are independent of the group if each group's are like anyone's. So the second
        # half of the batch, whatever its own groups, is the target for each group of the first.
        ours, anyones = (fl.Samples(f, labels=groups.chunk(2)[0]) for f in features.chunk(2))
        error = nn.functional.cross_entropy(self.head(features), digits)
        return error + self.weight * self.criterion(ours, anyones)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    options = parser.parse_args()
    torch.manual_seed(0)

    images, digits = map(torch.tensor, load_digits(return_X_y=True))
    groups = torch.randint(2, (len(images),))
    images = (images.float() / 16 - groups[:, None]).abs()  # One of them gives negatives.
    train, test = torch.randperm(len(images)).split(1300)
    data = TensorDataset(images[train], digits[train], groups[train])

    options.output.mkdir(parents=True, exist_ok=True)
    for weight in (0.0, 1.0):
        model = Classifier(weight)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
        trainer = pl.Trainer(max_steps=2 if options.quick else 1000, devices=1, **quiet)
        trainer.fit(model, DataLoader(data, 256, shuffle=True, drop_last=True))
        features = model.encoder(images).detach()
        right = (model.head(features[test]).argmax(1) == digits[test]).float().mean()
        probe = KNeighborsClassifier().fit(features[train], groups[train])
        leak = probe.score(features[test], groups[test].numpy())
        print(f"weight {weight}: {right:.0%} of the digits and {leak:.0%} of the groups are told")
        figure = plots.scatter(features[groups == 0], features[groups == 1])
        figure.savefig(options.output / f"independent_features_{weight:.0f}.png")


if __name__ == "__main__":
    main()
