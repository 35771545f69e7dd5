"""The data sets, and the one generator that every loss trains."""

import torch
from sklearn.datasets import load_digits
from torch import nn

BATCH, HELD_OUT, DRAWN = 256, 600, 6000


def digits():
    data = load_digits()
    order = torch.randperm(len(data.data))
    return torch.tensor(data.data).float()[order] / 16, torch.tensor(data.target)[order]


def mixture():
    modes = torch.randint(8, (3000,))
    angles = modes * torch.pi / 4
    return 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(3000, 2), modes


def gaussian():
    return torch.randn(50_000, 64), None


def mlp(inputs, outputs):
    layers = nn.Linear(inputs, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU()
    return nn.Sequential(*layers, nn.Linear(256, outputs))


def optimise(parameters, loss, steps, lr=2e-3):
    """Adam on `loss()`, with a rate that falls along a cosine."""
    optimizer = torch.optim.Adam(parameters, lr=lr, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()


def drawn(problem, loss, seed, steps):
    """A sample of the generator that `loss` trains, and the data, whose first rows it never saw."""
    torch.manual_seed(seed)
    rows, modes = problem()
    train, noise = rows[HELD_OUT:], 64 if problem is gaussian else 16
    generator = mlp(noise, rows.shape[1])

    def draw(count=BATCH):
        return generator(torch.randn(count, noise))

    def step():
        return loss(draw, train[torch.randperm(len(train))[:BATCH]])

    optimise(generator.parameters(), step, steps)
    return draw(DRAWN).detach(), rows, modes


def cached(folder, name, problem, loss, seed, steps):
    """`drawn`, kept in `folder` if there is one."""
    if folder is None:
        return drawn(problem, loss, seed, steps)
    path = folder / f"{problem.__name__} {name} {seed} {steps}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(drawn(problem, loss, seed, steps), path)
    return torch.load(path)
