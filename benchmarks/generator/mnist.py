"""python -m benchmarks.generator.mnist DATA: MNIST without labels, in a fixed time.

DATA is an .npz file with 10,000 images as `x`, (n, 784) bytes, and their classes as `y`.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch

import flowlayers as fl
from benchmarks.generator.training import mlp, optimise
from benchmarks.quality import frechet, nearest_distance, two_sample_accuracy
from benchmarks.tables import ROOT, store
from examples.mnist_generator import Network
from flowlayers import plots

HELD_OUT = 2000


def trained(images, seconds):
    """The network, and its steps. The time is the CPU's, or on a GPU the clock's."""
    clock = time.perf_counter if images.is_cuda else time.process_time
    network, criterion = Network().to(images.device), fl.FlowLoss()
    optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    start, steps, no_labels = clock(), 0, images.new_zeros(256, dtype=torch.long)
    while (done := (clock() - start) / seconds) < 1:
        steps += 1
        rate = 3e-3 * min(steps / 50, 1) * (1 + math.cos(math.pi * done)) / 2
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        criterion(network(no_labels), images[torch.randperm(len(images))[:256]]).backward()
        optimizer.step()
    return network.cpu(), steps


def classifier_features(images, labels):
    network = mlp(784, 10)

    def loss():
        rows = torch.randint(len(images), (128,))
        return torch.nn.functional.cross_entropy(network(images[rows]), labels[rows])

    optimise(network.parameters(), loss, 500)
    return network[:-1].requires_grad_(False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)

    data, order = np.load(options.data), torch.randperm(10_000)
    images, labels = torch.tensor(data["x"])[order] / 255, torch.tensor(data["y"])[order].long()
    held_out, train = images[:HELD_OUT], images[HELD_OUT:]
    network, steps = trained(train.to(options.device), 60 * options.minutes)
    drawn = network(torch.zeros(HELD_OUT, dtype=torch.long)).detach()
    plots.image_grid(drawn[:100]).savefig(ROOT / "docs" / "images" / "mnist_generator.png")

    features, table = classifier_features(train, labels[HELD_OUT:]), []
    for name, sample in (("generated", drawn), ("real", train[:HELD_OUT])):
        ours, theirs = two_sample_accuracy(sample, held_out)
        table.append(
            {
                "Digits": name,
                "1-NN on samples": ours,
                "1-NN on held-out digits": theirs,
                "Fréchet distance, pixels": frechet(sample, held_out),
                "Fréchet distance, features": frechet(features(sample), features(held_out)),
            }
        )
    ratio = nearest_distance(drawn, train) / nearest_distance(held_out, train)
    table[0] |= {"Distance to training digits": ratio, "Steps": steps}
    store("generator_mnist", table, device=options.device)


if __name__ == "__main__":
    main()
