"""The two-sample test on simulations, on dependent rows, and on large samples."""

import numpy as np
import torch

import flowlayers as fl
from benchmarks.speed.timing import once
from benchmarks.subspace.testing import LEVEL, mmd_fuse, ours
from benchmarks.tables import store
from flowlayers import metrics


def nystrom_mmd(x, y, seed, permutations=199):
    """Chatalic et al. (2025): a Gaussian kernel by the median rule, at 2√n random landmarks."""
    rows, generator = torch.cat([x, y]), torch.Generator().manual_seed(seed)
    landmarks = rows[torch.randperm(len(rows), generator=generator)[: int(2 * len(x) ** 0.5)]]
    bandwidth = torch.pdist(landmarks).median()

    def kernel(points):
        return (-(torch.cdist(points, landmarks) / bandwidth).square() / 2).exp()

    values, axes = torch.linalg.eigh(kernel(landmarks).double())
    kept = values > 1e-6 * values[-1]
    features = kernel(rows) @ (axes[:, kept] / values[kept].sqrt()).float()
    signs = torch.cat([torch.full((len(x),), 1 / len(x)), torch.full((len(y),), -1 / len(y))])
    orders = [torch.randperm(len(rows), generator=generator) for _ in range(permutations)]
    statistics = (torch.stack([signs, *(signs[order] for order in orders)]) @ features).norm(dim=1)
    return float((statistics >= statistics[0]).float().mean())


def four_modes(n, spread):
    """Gaussians at (±20, ±20), of which one has this standard deviation."""
    corners = torch.randint(2, (n, 2))
    return 40 * corners - 20 + torch.randn(n, 2) * torch.where(corners.all(1, True), spread, 1)


def perturbed_uniform(n, d, amplitude):
    """The unit cube, with two smooth waves along each axis that reach this amplitude."""
    rows = torch.rand(6 * n, d)
    phases = 4 * rows
    bumps = (1 - 1 / (1 - (2 * (phases % 1) - 1).square())).exp() * (1 - 2 * (phases.floor() % 2))
    return rows[2 * torch.rand(6 * n) < 1 + amplitude * bumps.prod(1)][:n]


SIMULATIONS = {
    **{
        f"Gaussian mixture, σ = {s}": lambda s=s: (four_modes(500, 1.0), four_modes(500, s))
        for s in (1.5, 2.0, 3.0)
    },
    **{
        f"perturbed uniform, d = {d}, a = {a}": lambda d=d, a=a: (
            torch.rand(500, d),
            perturbed_uniform(500, d, a),
        )
        for d, a in ((1, 0.3), (1, 0.5), (2, 0.6), (2, 1.0))
    },
}


def simulations(_, seeds=range(2000, 2040)):
    tests = {"two_sample_test": ours, "MMD-FUSE": mmd_fuse, "Nyström MMD": nystrom_mmd}
    rows = []
    for name, draw in SIMULATIONS.items():
        rejected = []
        for seed in seeds:
            torch.manual_seed(seed)
            pair = draw()
            rejected.append([test(*pair, seed) <= LEVEL for test in tests.values()])
        rows.append({"Simulation": name} | dict(zip(tests, np.mean(rejected, 0), strict=True)))
    rows.append({"Simulation": "mean"} | {k: np.mean([row[k] for row in rows]) for k in tests})
    store("test-simulations", rows, dict.fromkeys(tests, ".2f"))


def in_groups(side):
    sizes = torch.randint(1, 7, (60,))
    groups = torch.arange(60).repeat_interleave(sizes)
    rows = torch.randn(60, 8)[groups] + 0.7 * torch.randn(len(groups), 8)
    return fl.Samples(rows, groups=groups + 60 * side)


def with_repeats(_):
    rows = torch.randn(140, 8)
    return torch.cat([rows, rows[:60] + 0.02 * torch.randn(60, 8)])[torch.randperm(200)]


def autoregressive(memory):
    def draw(_):
        rows = torch.randn(500, 8)
        for step in range(1, len(rows)):
            rows[step] += memory * rows[step - 1]
        return rows[100:]

    return draw


DEPENDENT = {
    "independent": lambda _: torch.randn(200, 8),
    "given groups of 1 to 6": in_groups,
    "30% unmarked repeats": with_repeats,
    "AR(1), memory 0.5": autoregressive(0.5),
    "AR(1), memory 0.9": autoregressive(0.9),
}


def dependent(_, seeds=range(3000, 3500)):
    rows = []
    for name, draw in DEPENDENT.items():
        rejected = []
        for seed in seeds:
            torch.manual_seed(seed)
            pair = draw(0), draw(1)
            plain = [getattr(side, "points", side) for side in pair]
            rejected.append([ours(*pair, seed) <= LEVEL, nystrom_mmd(*plain, seed) <= LEVEL])
        found, peer = np.mean(rejected, 0)
        rows.append({"Rows": name, "two_sample_test": found, "Nyström MMD": peer})
    store("test-dependent", rows, {"two_sample_test": ".3f", "Nyström MMD": ".3f"})


def large(_):
    torch.manual_seed(0)
    ours(*torch.randn(2, 3000, 30), 0)
    rows = []
    for n, d in ((3000, 30), (100_000, 384)):
        pair = torch.randn(2, n, d)
        times = [once(lambda t=test, p=pair: t(*p, 0)) for test in (ours, nystrom_mmd)]
        rows.append({"Work": f"{n:,} × {d} a side", "Seconds": times[0], "Nyström MMD": times[1]})
    monitor = metrics.TwoSampleTest(torch.randn(30_000, 384))

    def window():
        monitor.reset()
        monitor.update(torch.randn(500, 384))
        monitor.compute()

    window()
    seconds = float(np.median([once(window) for _ in range(9)]))
    rows.append({"Work": "500 rows against a prepared 30,000 × 384", "Seconds": seconds})
    store("test-large", rows, {"Seconds": ".2f", "Nyström MMD": ".2f"})
