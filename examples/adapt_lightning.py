"""Adapt while training: FlowLoss draws the target's features to the source's, class by class.

The source is upright digits with labels. The target is other digits, slanted and without labels,
so the model's own predictions serve as their soft labels.

python examples/adapt_lightning.py
"""

import argparse
from pathlib import Path

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import flowlayers as fl


class Classifier(L.LightningModule):
    def __init__(self, strength):
        super().__init__()
        self.strength = strength
        self.encoder = nn.Sequential(
            nn.Linear(64, 128),
            nn.ReLU(),
            nn.Linear(128, 32),
            nn.LayerNorm(32, elementwise_affine=False),
        )
        self.head = nn.Linear(32, 10)
        self.align = fl.FlowLoss()

    def forward(self, images):
        return self.head(self.encoder(images))

    def training_step(self, batch):
        source, labels, target = batch
        ours, theirs = self.encoder(source), self.encoder(target)
        loss = nn.functional.cross_entropy(self.head(ours), labels)
        # Early predictions are noise, so the alignment sets in gradually.
        weight = self.strength * self.global_step / self.trainer.estimated_stepping_batches
        if weight == 0:
            return loss
        guesses = self.head(theirs).softmax(1).detach()
        ours, theirs = fl.Samples(ours, labels=labels), fl.Samples(theirs, labels=guesses)
        return loss + weight * self.align(theirs, ours)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.005)


def slanted(images):
    shear = torch.tensor([[1, 0.4, 0], [0, 1, 0]]).expand(len(images), 2, 3)
    grid = nn.functional.affine_grid(shear, [len(images), 1, 8, 8], align_corners=False)
    return nn.functional.grid_sample(images.view(-1, 1, 8, 8), grid, align_corners=False).flatten(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    args = parser.parse_args()

    digits = load_digits()
    images, classes = (
        torch.tensor(digits.data[:1792]).float() / 16,
        torch.tensor(digits.target[:1792]),
    )
    source, labels, target, truth = images[::2], classes[::2], slanted(images[1::2]), classes[1::2]

    for name, strength in (("Source only", 0.0), ("With FlowLoss", 0.03)):
        L.seed_everything(args.seed, verbose=False)
        model = Classifier(strength)
        trainer = L.Trainer(
            max_epochs=2 if args.quick else 30,
            devices=1,
            default_root_dir=args.output,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=not args.quick,
        )
        trainer.fit(model, DataLoader(TensorDataset(source, labels, target), 224, shuffle=True))
        print(
            f"{name}: {(model(target).argmax(1) == truth).float().mean():.1%} of the target right"
        )


if __name__ == "__main__":
    main()
