import pytest
import torch
from reference import SAMPLE_ESTIMATORS, kernel, relative

import flowlayers as fl
from benchmarks.pairs import error, problem


@pytest.mark.parametrize("kind", SAMPLE_ESTIMATORS)
@pytest.mark.parametrize(("name", "d"), [("mixture", 1), ("narrower", 2), ("shift", 5)])
def test_the_choice_is_nearly_the_best_in_hindsight(kind, name, d):
    x, y, at, field = problem(name, d, 1000, seed=0)
    errors = [error(kind(bandwidth=2 ** (j / 2))(x, y, at), field) for j in range(-5, 7)]
    assert error(kind(bandwidth="cv")(x, y, at), field) < 1.5 * min(errors) + 0.05


@pytest.mark.parametrize("criterion", ["logistic", "variational"])
def test_the_scores_are_leave_one_out_losses(criterion):
    x, y = torch.randn(60, 2), torch.randn(50, 2) + 0.5
    rule = fl.CrossValidation(criterion, candidates=[1.5, 0.7])

    def others(sample, bandwidth):
        return (kernel(sample, sample, bandwidth).sum(1) - 1) / (len(sample) - 1)

    def loss(bandwidth):
        at_p = others(y, bandwidth) / kernel(y, x, bandwidth).mean(1)
        at_q = kernel(x, y, bandwidth).mean(1) / others(x, bandwidth)
        if criterion == "logistic":
            return ((1 / at_p).log1p().mean() + at_q.log1p().mean()) / 2
        return -at_p.log().mean() + at_q.mean() - 1

    scores = rule.scores(fl.KernelDensity(), x, y)
    assert relative(scores.losses, torch.stack([loss(0.7), loss(1.5)])) < 1e-3
    assert fl.KernelDensity(bandwidth=rule).estimate(x, y).bandwidth == scores.chosen
    assert scores.chosen in scores.bandwidths


def test_the_median_rule():
    x, y = torch.randn(2, 31, 3)
    truth = (torch.pdist(torch.cat([x, y])).square().median() / 2).sqrt()
    assert relative(fl.LocalLinear(bandwidth="median").estimate(x, y).bandwidth, truth) < 1e-5
