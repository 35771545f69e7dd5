"""A generator that draws the digit it is asked for, trained with no discriminator."""

import argparse
from pathlib import Path

import lightning.pytorch as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import flowlayers as fl
from flowlayers import plots


class Generator(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.noise, self.label = nn.Linear(16, 256), nn.Embedding(10, 256)
        self.body = nn.Sequential(nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, 64))
        self.criterion = fl.FlowLoss()

    def forward(self, labels):
        noise = torch.randn(len(labels), 16, device=self.device)
        return self.body(self.noise(noise) + self.label(labels))

    def training_step(self, batch):
        images, labels = batch
        generated = fl.Samples(self(labels), labels=labels)
        loss = self.criterion(generated, fl.Samples(images, labels=labels))
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    options = parser.parse_args()
    torch.manual_seed(0)

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    model = Generator()
    trainer = pl.Trainer(
        max_steps=10 if options.quick else 600, devices=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(model, DataLoader(TensorDataset(images, labels), 512, shuffle=True, drop_last=True))

    wanted = torch.arange(10).repeat(8)
    drawn = model(wanted).detach()
    right = labels[torch.cdist(drawn, images).argmin(1)] == wanted
    print(f"{right.float().mean():.0%} of the drawings are nearest to the digit asked for")
    options.output.mkdir(parents=True, exist_ok=True)
    plots.image_grid(drawn).savefig(options.output / "conditional_generator.png")


if __name__ == "__main__":
    main()
