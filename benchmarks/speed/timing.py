"""The clock, and the problem that every row of the table shares."""

import statistics
import time

import torch
import torch.nn.functional as F


def once(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds(work):
    return in_turn(work, budget=0.5)[0]


def in_turn(*works, budget=2.0):
    """The median time of each, once warm. They alternate, so a drift in speed hits all alike."""
    for work in works:
        work()
    rounds = []
    while len(rounds) < 3 or sum(map(sum, rounds)) < budget:
        rounds.append([once(work) for work in works])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def gaussians(n, d):
    """Standard normal particles, and a target one unit away."""
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, n, d, generator=generator)
    return x, y + d**-0.5


def one_pass(n, d):
    """Fused attention over n × n pairs, at the narrowest width that fits d + 1."""
    rows = torch.randn(1, 1, n, (d + 8) // 8 * 8)
    return lambda: F.scaled_dot_product_attention(rows, rows, rows)
