"""An autoencoder whose codes are Gaussian, so that its decoder turns noise into digits."""

import argparse
from pathlib import Path

import lightning.pytorch as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader

import flowlayers as fl
from flowlayers import plots

CODE = 8


class Autoencoder(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 256), nn.SiLU(), nn.Linear(256, CODE))
        self.decoder = nn.Sequential(nn.Linear(CODE, 256), nn.SiLU(), nn.Linear(256, 64))
        self.criterion = fl.FlowLoss()

    def training_step(self, images):
        codes = self.encoder(images)
        error = (self.decoder(codes) - images).square().sum(1).mean()
        mismatch = self.criterion(codes, torch.distributions.Normal(0.0, 1.0))
        self.log_dict({"error": error, "mismatch": mismatch}, prog_bar=True)
        return error + 3 * mismatch

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    options = parser.parse_args()
    torch.manual_seed(0)

    images = torch.tensor(load_digits().data).float() / 16
    model, quiet = Autoencoder(), {"logger": False, "enable_checkpointing": False}
    trainer = pl.Trainer(max_steps=3 if options.quick else 600, devices=1, **quiet)
    trainer.fit(model, DataLoader(images, 256, shuffle=True, drop_last=True))

    with torch.no_grad():
        deviations = torch.linalg.eigvalsh(model.encoder(images).T.cov()).sqrt()
        drawn = model.decoder(torch.randn(80, CODE)).clamp(0, 1)
    print(f"The codes' deviations run from {deviations[0]:.2f} to {deviations[-1]:.2f}.")
    options.output.mkdir(parents=True, exist_ok=True)
    plots.image_grid(drawn).savefig(options.output / "gaussian_codes.png")


if __name__ == "__main__":
    main()
