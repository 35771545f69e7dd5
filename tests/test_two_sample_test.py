import pytest
import torch
from scipy.stats import kstest
from torch.testing import assert_close

import flowlayers as fl
from flowlayers.metrics import TwoSampleTest, two_sample_test

pytestmark = pytest.mark.filterwarnings("error::flowlayers.FlowWarning")


def test_the_p_values_of_like_samples_are_uniform():
    x, y = (torch.randn(150, n, 3).exp() for n in (12, 25))
    p_values = two_sample_test(x, y, permutations=99)["p_value"]
    assert kstest(p_values, "uniform").pvalue > 0.01 and (p_values <= 0.05).sum() <= 14


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + 0.15,
        lambda x: 1.1 * x,
        lambda x: torch.cat([x[:, :1].sign(), x[:, 1:2], x[:, 2:] / 100], 1),
    ],
)
def test_it_finds_a_shift_a_spread_and_a_shape(change, device):
    x, y = torch.randn(2, 200, 30, device=device)
    assert two_sample_test(change(x), y)["p_value"] <= 0.01


def test_the_scores_name_the_odd_rows_of_either_side():
    x, y = torch.randn(2, 300, 20)
    x[:15, :3], y[:15, 3:6] = x[:15, :3] / 3 + 3, y[:15, 3:6] / 3 + 3
    result = two_sample_test(x, y)
    assert (result["particle_scores"].argsort()[:15] < 15).sum() >= 10
    assert (result["target_scores"].argsort()[-15:] < 15).sum() >= 10


def test_labels_take_out_a_difference_in_the_classes_shares():
    ours, theirs = (torch.rand(200).lt(p).long() for p in (0.2, 0.8))
    x, y = (torch.randn(200, 4) + 3 * labels[:, None] for labels in (ours, theirs))

    def p_value(x):
        return two_sample_test(fl.Samples(x, labels=ours), fl.Samples(y, labels=theirs))["p_value"]

    assert two_sample_test(x, y)["p_value"] == 0.005
    assert p_value(x + 0.6) <= 0.01 < 0.05 < p_value(x)


def test_padding_units_and_the_global_generator_play_no_part():
    (x, y), state = torch.randn(2, 50, 4), torch.get_rng_state()
    padded = fl.Samples(torch.cat([x, x[:5] * torch.nan]), weights=torch.arange(55).lt(50) * 2.0)
    ours, expected = two_sample_test(padded, y), two_sample_test(1e20 * x, 1e20 * y)
    assert_close(ours["particle_scores"][:50], expected["particle_scores"], atol=1e-3, rtol=0)
    assert ours["p_value"] == expected["p_value"] and torch.equal(state, torch.get_rng_state())
    assert two_sample_test(0 * x, 0 * y)["p_value"] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x, y: (x.repeat(2, 1), y.repeat(2, 1) + 0.01 * torch.randn(200, 8)), "own side"),
        (lambda x, y: (x, x + 0.01 * y), "other side"),
        (lambda x, y: (x.cumsum(0), y.cumsum(0)), "not exchangeable"),
    ],
)
def test_rows_that_are_not_exchangeable_get_a_warning(make, message):
    with pytest.warns(fl.FlowWarning, match=message):
        two_sample_test(*make(*torch.randn(2, 100, 8)))


def test_a_label_of_one_side_is_named_and_scores_nothing():
    (x, y), labels = torch.randn(2, 40, 3), torch.arange(40) % 2
    with pytest.warns(fl.FlowWarning, match=r"label\(s\) \[1\]"):
        result = two_sample_test(fl.Samples(x, labels=labels), fl.Samples(y, labels=0 * labels))
    assert not result["particle_scores"][1::2].any()


def test_bad_input_is_named():
    x = torch.randn(30, 2)
    for first, second, message in [
        (x[:3], x[3:6], "Too few rows"),
        (fl.Samples(x, weights=torch.rand(30)), -x, "unequal weights"),
        (*[fl.Samples(x, labels=x.softmax(1))] * 2, "integer labels"),
        (x / 0, x, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            two_sample_test(first, second)


def test_the_metric_is_the_function_on_all_batches():
    x, y = torch.randn(2, 60, 3)
    both, fixed = TwoSampleTest(), TwoSampleTest(y)
    for ours, theirs in zip(x.split(25), y.split(25), strict=True):
        both.update(ours, theirs)
        fixed.update(ours)
    for metric in (both, fixed):
        assert_close(metric.compute(), two_sample_test(x, y))
    assert fixed.state_dict() == {}
    with pytest.raises(ValueError, match="needs one target"):
        fixed.update(x, y)
