"""The generator of `examples/pretrained_views.py`, after equally many steps under three views."""

import time

import torch
from torch import nn

from benchmarks.data import load, shuffled
from benchmarks.generator.mnist import classifier_features
from benchmarks.generator.training import optimise
from benchmarks.quality import frechet, two_sample_accuracy
from benchmarks.tables import store
from benchmarks.training.protocol import in_parallel
from examples.pretrained_views import Backbone, Generator

STEPS, BATCH, HELD_OUT = 300, 128, 2000


class Patches(nn.Module):
    def forward(self, rows):
        return [rows, nn.functional.unfold(rows.view(-1, 1, 28, 28), 7, stride=7).mT]


VIEWS = {"pixels and ResNet-50": Backbone, "pixels and patches": Patches, "pixels": nn.Identity}


def trained(folder, name):
    torch.manual_seed(0)
    data = load(folder, "mnist_10k")
    images, labels = (
        shuffled(torch.tensor(data["x"]) / 255),
        shuffled(torch.tensor(data["y"]).long()),
    )
    held_out, train = images[:HELD_OUT], images[HELD_OUT:]
    features = classifier_features(train, labels[HELD_OUT:])
    model, start = Generator(VIEWS[name]()), time.perf_counter()

    def loss():
        return model.training_step(train[torch.randperm(len(train))[:BATCH]])

    optimise(model.network.parameters(), loss, STEPS, 4e-3)
    drawn, seconds = model(HELD_OUT).detach(), time.perf_counter() - start
    return {
        "Views": name,
        "1-NN accuracy": sum(two_sample_accuracy(drawn, held_out)) / 2,
        "Fréchet distance, features": frechet(features(drawn), features(held_out)),
        "Seconds": seconds,
    }


def views(folder):
    store("training-views", in_parallel(trained, [(folder, name) for name in VIEWS]))
