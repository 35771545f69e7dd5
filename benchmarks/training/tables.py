"""A generator of a real table, under the default field and under an estimator's."""

import torch

import flowlayers as fl
from benchmarks.data import cells, shuffled
from benchmarks.generator.training import mlp, optimise
from benchmarks.quality import spread, two_sample_accuracy
from benchmarks.tables import store
from benchmarks.training.protocol import SEEDS, in_parallel, means

STEPS, BATCH, HELD_OUT = 600, 128, 1000


def trained(folder, estimator, seed):
    torch.manual_seed(seed)
    held_out, train = shuffled(cells(folder, "2baseline1")[0], seed).tensor_split([HELD_OUT])
    generator, criterion = mlp(32, train.shape[1]), fl.FlowLoss(estimator)

    def loss():
        return criterion(
            generator(torch.randn(BATCH, 32)), train[torch.randperm(len(train))[:BATCH]]
        )

    optimise(generator.parameters(), loss, STEPS)
    drawn = generator(torch.randn(HELD_OUT, 32)).detach()
    ours, theirs = two_sample_accuracy(drawn, held_out)
    return {"Spread": spread(drawn, held_out), "1-NN on samples": ours, "On held-out rows": theirs}


def tables(folder):
    rows = [
        {"Loss": name} | means(in_parallel(trained, [(folder, estimator, seed) for seed in SEEDS]))
        for name, estimator in {
            "`FlowLoss()`": None,
            "`FlowLoss(LocalLinear())`": fl.LocalLinear(),
        }.items()
    ]
    store("training-tables", rows, dict.fromkeys(list(rows[0])[1:], ".2f"))
