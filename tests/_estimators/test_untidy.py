"""What "cv" does about units, outliers and groups; its log-ratio; and calls that are large."""

import pytest
import torch
import torch.nn.functional as F
from mps import mimicked_mps
from reference import SAMPLE_ESTIMATORS, kernel, relative
from sklearn.linear_model import LogisticRegression

import flowlayers as fl
from flowlayers._base.samples import Cloud
from flowlayers._estimators.held_out import platt_scaling
from flowlayers._estimators.local_problem import design_effect


def shifted(n, d):
    """Two Gaussians, whose field is 1 along the first column."""
    x, y = torch.randn(2, n, d)
    return x, y + torch.eye(d)[0]


@pytest.mark.parametrize("kind", SAMPLE_ESTIMATORS)
def test_the_field_follows_each_columns_unit(kind):
    x, y = shifted(150, 3)
    first, second = torch.tensor([[1e-3, 1, 100], [1e4, 0.01, 1]])
    ours, theirs = (kind().estimate(x * unit, y * unit) for unit in (first, second))
    assert relative(ours.velocity * first, theirs.velocity * second) < 1e-2
    assert relative(ours.log_ratio, theirs.log_ratio) < 1e-2
    assert (ours.velocity * first).mean(0).argmax() == 0


def test_in_one_unit_the_chosen_bandwidth_gives_the_same_field_again():
    x, y = shifted(150, 3)
    chosen = fl.LocalLinear().estimate(7 * x, 7 * y)
    again = fl.LocalLinear(bandwidth=chosen.bandwidth)(7 * x, 7 * y)
    assert relative(again, chosen.velocity) < 1e-3
    assert fl.CrossValidation().scores(fl.LocalLinear(), 7 * x, 7 * y).chosen == chosen.bandwidth


@pytest.mark.parametrize("code", [-9999.0, 1e30])
def test_rows_that_hold_a_code_do_not_count(code):
    x, y = shifted(150, 6)
    clean = fl.LocalLinear()(x[2:], y[3:])
    x[:2, 0] = y[:3, 4] = code
    velocity = fl.LocalLinear()(x, y)
    assert velocity.isfinite().all() and relative(velocity[2:], clean) < 0.1


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_duplicates_count_once(noise):
    x, y = shifted(100, 10)
    copies = [side.repeat(4, 1) + noise * torch.randn(400, 10) for side in (x, y)]
    assert relative(fl.LocalLinear()(*copies, at=x), fl.LocalLinear()(x, y)) < 0.15


def test_a_group_is_left_out_of_both_samples():
    x, y = shifted(40, 2)
    ours, theirs = torch.arange(40) // 4, 5 + torch.arange(40) // 5
    rule = fl.CrossValidation(candidates=[0.8])
    found = rule.scores(
        fl.KernelDensity(), fl.Samples(x, groups=ours), fl.Samples(y, groups=theirs)
    )

    def ratio(rows, ids):
        sides = ((y, ids[:, None] != theirs), (x, ids[:, None] != ours))
        p, q = ((kernel(rows, side, 0.8) * kept).sum(1) / kept.sum(1) for side, kept in sides)
        return p / q

    loss = ((1 / ratio(y, theirs)).log1p().mean() + ratio(x, ours).log1p().mean()) / 2
    assert relative(found.losses[0], loss) < 1e-3


def test_a_group_is_worth_as_many_rows_as_differ():
    rows, ids = torch.randn(1, 300, 20), torch.arange(900)[None] % 300
    assert (
        relative(design_effect(Cloud(rows.repeat(1, 3, 1), groups=ids)), torch.tensor(3.0)) < 1e-5
    )
    assert design_effect(Cloud(torch.randn(1, 900, 20), groups=ids)) < 1.05


def test_platt_scaling_is_logistic_regression_unless_the_scores_are_calibrated():
    sides = torch.arange(2000) % 2 * 2 - 1
    true = 2 * (torch.randn(2000) + sides)  # the log-ratio of N(1, 1) to N(−1, 1)
    scores = torch.stack([7 * true + 20, true / 50, true, 100.0 * sides])
    slope, intercept = platt_scaling(scores, sides.expand(4, -1) / 2000, torch.full((4,), 2000))
    peer = LogisticRegression(C=1e6).fit(true[:, None], sides).decision_function(true[:, None])
    for row in range(2):
        assert relative(slope[row] * scores[row] + intercept[row], torch.tensor(peer)) < 0.1
    assert slope[2:].tolist() == [1, 1] and intercept[2:].tolist() == [0, 0]


@pytest.mark.parametrize("kind", SAMPLE_ESTIMATORS)
def test_on_wide_rows_no_scaling_of_the_log_ratio_would_predict_better(kind):
    x, y = torch.randn(2, 700, 80)
    y = y + 0.25
    sides = torch.cat([-torch.ones(500), torch.ones(500)])
    guess = kind().estimate(x[:200], y[:200], at=torch.cat([x[200:], y[200:]])).log_ratio
    losses = [F.softplus(-sides * guess * factor).mean() for factor in (1, 0.1, 0.3, 3, 10)]
    assert losses[0] == min(losses) and losses[0] < 0.45  # Chance is 0.69, and the truth 0.31.


def test_too_many_pairs_are_refused_unless_a_subset_is_asked_for():
    x = torch.randn(50_001, 1)
    with pytest.raises(ValueError, match=r"subset=.*LandmarkField"):
        fl.LocalLinear()(x, x + 1)
    assert fl.KernelDensity(bandwidth=1.0, subset=16)(x, x + 1).mean() > 0.2


def test_a_progress_bar_changes_no_result(capsys):
    x, y = shifted(60, 2)
    at = torch.randn(2100, 2)
    shown = fl.KernelDensity().estimate(x, y, at, progress=True)
    assert "KernelDensity: 100%" in capsys.readouterr().err
    assert relative(shown.velocity, fl.KernelDensity()(x, y, at)) < 1e-5
    assert not capsys.readouterr().err


@pytest.mark.parametrize("kind", [fl.LocalLinear, fl.LocalQuadratic])
def test_it_runs_without_float64(kind):
    x, y = shifted(60, 3)
    labels = torch.arange(60) % 2
    sides = [fl.Samples(side, labels=labels) for side in (x, y)]
    torch.manual_seed(0)
    space = fl.FeatureSpace(kind(), torch.nn.Linear(3, 2))
    expected = space.estimate(*sides)
    with mimicked_mps() as device:
        found = space.to(device).estimate(*(side.to(device) for side in sides))
        assert relative(found.velocity.cpu(), expected.velocity) < 1e-2
        assert relative(found.log_ratio.cpu(), expected.log_ratio) < 1e-2
