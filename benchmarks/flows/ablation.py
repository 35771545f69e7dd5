"""Each rule of the default flow switched off in turn, on the input that it is there for."""

import math
from dataclasses import replace
from unittest.mock import patch

import torch

import flowlayers as fl
from benchmarks.flows.cases import CENTRES, halves, mixture, with_rare_mode
from benchmarks.flows.checks import error
from benchmarks.flows.real import tables, told_apart, with_moments
from benchmarks.quality import nearest_distance, quality, spread
from flowlayers._flows.sample import method, start


def missing():
    """Particles missing from, or too many in, a mode of 10 rows in 500"""
    moved = fl.flow(torch.randn(500, 2), with_rare_mode(500, 10))
    return abs(int((moved[:, 0] > 10).sum()) - 10)


def misplaced():
    """Particles in the wrong one of three distant modes, of 600"""
    target = CENTRES[torch.tensor([0.6, 0.3, 0.1]).multinomial(600, True)] + torch.randn(600, 2)
    ours, theirs = (
        torch.cdist(x, CENTRES).argmin(1).bincount(minlength=3)
        for x in (fl.flow(torch.randn(600, 2), target), target)
    )
    return float((ours - theirs).abs().sum() / 2)


def displaced():
    """Distance of 60 particles' rare mode from the target's, which has 2.5%"""
    target = with_rare_mode(400, 10)
    moved = fl.flow(torch.randn(60, 2), target)
    return float((moved[moved[:, 0] > 10].mean(0) - target[:10].mean(0)).norm())


def shrunk():
    """Spread of 60 particles on a mixture at d = 32, over the target's"""
    target = mixture(32, apart=0.8)(600)
    return spread(fl.flow(torch.randn(60, 32), target), target)


def on_a_mixture():
    train, held_out = mixture(20, 5, 1.5)(600).chunk(2)
    return fl.flow(torch.randn(300, 20), train), held_out, train


def nearness():
    """Distance to the nearest target row at d = 20, over that of held-out rows"""
    moved, held_out, train = on_a_mixture()
    return nearest_distance(moved, train) / nearest_distance(held_out, train)


def copied():
    """Share of near-copies at d = 20"""
    return quality(*on_a_mixture())["copies"]


def batch_effect():
    """Error after a shift and a scaling of three clusters at d = 20"""
    clean, target = mixture(20)(600).chunk(2)
    return error(fl.flow(1.2 * clean + 1, target), clean)


def stirred():
    """Most movement in five samples that already follow three distant modes, in deviations"""
    pairs = [halves("three distant modes", seed) for seed in torch.randint(1000, (5,)).tolist()]
    return max(error(fl.flow(x, y) / y.std(0), x / y.std(0)) for x, y in pairs)


def stranded():
    """Farthest of 60 particles from any row of a target with a rare mode"""
    target = with_rare_mode(400, 10)
    return float(torch.cdist(fl.flow(torch.randn(60, 2), target), target).amin(1).max())


def filled():
    """Zeros missing from, or too many in, a column with 200 in 500"""
    target = torch.randn(500, 5).abs()
    target[:200, 0] = 0
    return abs(int((fl.flow(torch.randn(500, 5), target)[:, 0] == 0).sum()) - 200)


def unrounded(problem, points, *_):
    return points


def no_factors(particles, target):
    return torch.ones_like(particles.masses())


def constants(**changes):
    return method.MatchSample, "constants", replace(method.MatchSample.constants, **changes)


def no_field(estimator, problem, *_):
    return torch.zeros_like(problem.queries.points), torch.ones_like(problem.queries.masses())


HURRIED = method.MatchSample.constants.schedule._replace(calm=math.inf)
RULES = {
    "The paper's field": (misplaced, method, "proximal_step", no_field),
    "The affine start": (batch_effect, start, "affine_map", lambda *_, **__: lambda x: x),
    "Annealing only if the samples differ": (batch_effect, *constants(apart=-math.inf)),
    "Sparing the clusters' proportions": (batch_effect, start, "cluster_weights", no_factors),
    "Not moving at all, if that fits better": (stirred, *constants(slight=0.0)),
    "Balancing": (missing, *constants(balanced_until=0.0)),
    "Ending the balancing early": (stranded, *constants(balanced_until=2.0)),
    "Slowing down while particles move": (misplaced, *constants(schedule=HURRIED)),
    "Holding the moments": (shrunk, *constants(held_above=math.inf)),
    "Letting them go at narrow bandwidths": (displaced, *constants(held_above=0.0)),
    "Stopping short of the rows": (nearness, *constants(nearest=0.0)),
    "Braking single particles": (copied, *constants(brake=0.0)),
    "Ending on common values": (filled, method, "round_off", unrounded),
}


def ablation(seed):
    def mean(measure):
        values = []
        for run in range(3):
            torch.manual_seed(3 * seed + run)
            values.append(measure())
        return sum(values) / len(values)

    kept = {}
    for name, (measure, *switch) in RULES.items():
        if measure not in kept:
            kept[measure] = mean(measure)
        with patch.object(*switch):
            without = mean(measure)
        yield {"Rule": name, "Measure": measure.__doc__, "With": kept[measure], "Without": without}


def real_tables(seed, folder):
    """The AUC of a classifier between the particles and held-out rows, without each rule."""
    pairs = dict(tables(folder, seed))

    def row(name, sample):
        torch.manual_seed(seed)
        return {"Rows": name} | {k: told_apart(sample(a), b) for k, (a, b) in pairs.items()}

    def flowed(train):
        return fl.flow(torch.randn_like(train), train)

    yield row("the training rows", lambda train: train)
    yield row("a Gaussian with their moments", with_moments)
    yield row("the default flow", flowed)
    for name, (_, *switch) in RULES.items():
        with patch.object(*switch):
            yield row(f"without: {name[0].lower()}{name[1:]}", flowed)
