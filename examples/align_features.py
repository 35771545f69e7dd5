"""An encoder gives clean and faded digits the same features. Only the clean ones have labels."""

import argparse
from pathlib import Path

import lightning.pytorch as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import flowlayers as fl
from flowlayers import plots
from flowlayers.metrics import energy_distance


class Classifier(pl.LightningModule):
    def __init__(self, alignment):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 16), nn.Tanh())
        self.head = nn.Linear(16, 10)
        self.alignment, self.criterion = alignment, fl.FlowLoss()

    def training_step(self, batch):
        (clean, labels), faded = batch
        features = self.encoder(clean)
        loss = nn.functional.cross_entropy(self.head(features), labels)
        return loss + self.alignment * self.criterion(self.encoder(faded), features)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    options = parser.parse_args()
    torch.manual_seed(0)

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    source, target = torch.randperm(len(images)).chunk(2)
    clean = images[source].float() / 16
    faded = 0.4 * images[target].float() / 16 + 0.6 * torch.rand(64)  # on a stained background
    loaders = [
        DataLoader(data, 128, shuffle=True, drop_last=True)
        for data in (TensorDataset(clean, labels[source]), faded)
    ]

    options.output.mkdir(parents=True, exist_ok=True)
    for alignment in (0.0, 0.1):
        model = Classifier(alignment)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
        pl.Trainer(max_epochs=2 if options.quick else 60, devices=1, **quiet).fit(model, loaders)
        with torch.no_grad():
            features = model.encoder(faded), model.encoder(clean)
            accuracy = (model.head(features[0]).argmax(1) == labels[target]).float().mean()
        print(
            f"alignment {alignment}: accuracy on faded digits {accuracy:.2f}, "
            f"energy distance between the features {energy_distance(*features):.3f}"
        )
        plots.scatter(*features).savefig(options.output / f"align_features_{alignment}.png")


if __name__ == "__main__":
    main()
