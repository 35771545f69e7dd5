"""python -m benchmarks.generator: one MLP generator, trained with each loss."""

import argparse
import time

import torch
from geomloss import SamplesLoss
from sklearn.datasets import load_digits
from torch import nn

import flowlayers as fl
from benchmarks.quality import nearest_distance, two_sample_accuracy

LOSSES = {
    "`FlowLoss()`": fl.FlowLoss,
    "`FlowLoss(LocalLinear())`": lambda: fl.FlowLoss(fl.LocalLinear()),
    "geomloss, Sinkhorn": lambda: SamplesLoss("sinkhorn"),
    "geomloss, energy": lambda: SamplesLoss("energy"),
}


def digits():
    data = load_digits()
    order = torch.randperm(len(data.data))
    return torch.tensor(data.data).float()[order] / 16, torch.tensor(data.target)[order]


def mixture():
    modes = torch.randint(8, (3000,))
    angles = modes * torch.pi / 4
    return 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(3000, 2), modes


def trained(loss, data, steps):
    layers = nn.Linear(16, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU()
    generator = nn.Sequential(*layers, nn.Linear(256, data.shape[1]))
    optimizer = torch.optim.Adam(generator.parameters(), lr=2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(generator(torch.randn(256, 16)), data[torch.randperm(len(data))[:256]]).backward()
        optimizer.step()
        schedule.step()
    return generator


def run(problem, build, seed, steps):
    torch.manual_seed(seed)
    rows, modes = problem()
    train, held_out = rows[600:], rows[:600]
    start = time.process_time()
    generator = trained(build(), train, steps)
    seconds = time.process_time() - start
    sample = generator(torch.randn(600, 16)).detach()
    ours, theirs = two_sample_accuracy(sample, held_out)
    found = modes[600:][torch.cdist(sample, train).argmin(1)].bincount(minlength=modes.max() + 1)
    rarest = float((found / 600 / (modes.bincount() / len(modes))).min())
    distances = nearest_distance(held_out, sample), nearest_distance(sample, held_out)
    return [(ours + theirs) / 2, ours, theirs, *distances, rarest, seconds]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1500)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| Data | Loss | 1-NN accuracy | on samples | on held-out | Held-out to sample "
        "| Sample to held-out | Rarest mode | CPU seconds |\n|---|---|" + "--:|" * 7
    )
    for problem in (digits, mixture):
        for name, build in LOSSES.items():
            runs = [run(problem, build, seed, options.steps) for seed in range(options.seeds)]
            cells = " | ".join(f"{value:.3g}" for value in torch.tensor(runs).mean(0).tolist())
            print(f"| {problem.__name__} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
