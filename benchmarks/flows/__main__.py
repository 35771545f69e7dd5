"""python -m benchmarks.flows: how near to the sampling floor flows with no tuning end."""

import logging
import time
import warnings
from functools import partial

import lightning.pytorch as pl
import torch
from sklearn import datasets
from torch.utils.data import DataLoader

import flowlayers as fl
from benchmarks.quality import nearest_distance, w2
from benchmarks.speed.fields import field
from benchmarks.speed.timing import duration, seconds
from benchmarks.speed.training import QUIET, Idle

DIVERGENCES = [
    "backward_kl",
    "forward_kl",
    "pearson",
    "neyman",
    "hellinger",
    "jensen_shannon",
    "total_variation",
]
CENTRES = torch.tensor([[-20.0, 0.0], [20.0, 0.0], [0.0, 30.0]])
TARGETS = {
    "rings": lambda: datasets.make_circles(1200, noise=0.04, factor=0.5, random_state=1)[0],
    "moons": lambda: datasets.make_moons(1200, noise=0.06, random_state=1)[0],
    "40 units away": lambda: torch.randn(1200, 2) + 40,
    "wine, raw units": lambda: datasets.load_wine().data,
    "breast cancer, raw units": lambda: datasets.load_breast_cancer().data,
    "three distant modes": lambda: (
        CENTRES[torch.tensor([0.6, 0.3, 0.1]).multinomial(1200, True)] + torch.randn(1200, 2)
    ),
    "digits": lambda: datasets.load_digits().data[:1200] / 16,
    "Gaussian, d = 30": lambda: torch.randn(1200, 30),
}


def through_callback(noise, train):
    model = Idle(noise)
    batches = DataLoader(train, 64, shuffle=True)
    trainer = pl.Trainer(
        max_epochs=300 // len(batches),
        callbacks=[fl.ParticleFlow("particles")],
        enable_model_summary=False,
        **QUIET,
    )
    trainer.fit(model, batches)
    return model.particles.points


METHODS = {
    "`flow`": fl.flow,
    "with `KernelDensity`": lambda x, y: fl.flow(x, y, fl.KernelDensity()),
    "callback, batches of 64": through_callback,
}


def remark(name, moved, train, held_out):
    if name == "three distant modes":
        ours, theirs = (
            torch.cdist(x, CENTRES).argmin(1).bincount(minlength=3) for x in (moved, train)
        )
        return f"; shares {100 * (ours - theirs).abs().max() / len(train):.1f} points off"
    if name in ("digits", "Gaussian, d = 30"):
        ours, real = (
            torch.tensor([nearest_distance(x, held_out), nearest_distance(held_out, x)])
            for x in (moved, train)
        )
        copies = nearest_distance(moved, train) / nearest_distance(held_out, train)
        return "; neighbours {:.2f}, {:.2f}, {:.2f}".format(*ours / real, copies)
    return ""


def cell(name, method):
    torch.manual_seed(1)
    rows = torch.as_tensor(TARGETS[name]()).float()
    train, held_out = rows[torch.randperm(len(rows))[: len(rows) // 2 * 2]].chunk(2)
    start = time.process_time()
    moved = method(torch.randn_like(train), train)
    took = time.process_time() - start
    scale = 1 if name == "digits" else train.std(0)  # Some pixels are always blank.
    ratio = w2(moved / scale, held_out / scale) / w2(train / scale, held_out / scale)
    return f"{ratio:.2f} in {took:.1f} s{remark(name, moved, train, held_out)}"


def main():
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    torch.set_num_threads(1)
    print(f"| Target | {' | '.join(METHODS)} |\n|---|" + "---|" * len(METHODS))
    for name in TARGETS:
        print(f"| {name} | {' | '.join(cell(name, m) for m in METHODS.values())} |", flush=True)

    names = ["moons", "40 units away", "three distant modes"]
    print(f"\n| Divergence | {' | '.join(names)} | One field |\n|---|" + "---|" * 4)
    for divergence in DIVERGENCES:
        method = partial(fl.flow, estimator=fl.LocalLinear(divergence))
        cells = [*(cell(name, method) for name in names), duration(seconds(field(2, divergence)))]
        print(f"| `{divergence}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
