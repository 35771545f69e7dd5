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


def autoregressive(n, d, memory):
    rows = torch.randn(n + 100, d)
    for step in range(1, len(rows)):
        rows[step] += memory * rows[step - 1]
    return rows[100:]


def with_repeats(n, d):
    rows = torch.randn(n, d)
    rows = torch.cat([rows, rows[: int(0.3 * n)] + 0.01 * torch.randn(int(0.3 * n), d)])
    return rows[torch.randperm(len(rows))]


def in_groups(first_id, count=25, size=4):
    rows = torch.randn(count, 1, 6) + 0.7 * torch.randn(count, size, 6)
    return fl.Samples(rows.flatten(0, 1), groups=first_id + torch.arange(count * size) // size)


@pytest.mark.parametrize(
    "draw",
    [lambda _: autoregressive(400, 4, 0.8), lambda _: with_repeats(100, 8), in_groups],
    ids=["a time series", "repeats", "groups"],
)
def test_dependent_rows_raise_few_false_alarms(draw):
    alarms = sum(two_sample_test(draw(0), draw(1000), 99)["p_value"] <= 0.05 for _ in range(40))
    assert alarms <= 6


def test_pairs_show_a_shift_that_independent_rows_would_hide():
    rows, ids = torch.randn(60, 4), torch.arange(60)
    after = rows + 0.1 + 0.1 * torch.randn(60, 4)
    paired = two_sample_test(fl.Samples(rows, groups=ids), fl.Samples(after, groups=ids))
    assert paired["p_value"] <= 0.01


def test_rows_that_are_sorted_by_class_keep_their_power():
    centres = 3 * torch.randn(4, 8).repeat_interleave(75, 0)
    x, y = centres + torch.randn(2, 300, 8)
    assert two_sample_test(x + 0.5, y)["p_value"] <= 0.01


def test_random_walks_are_refused():
    with pytest.raises(ValueError, match="groups=ids"):
        two_sample_test(*torch.randn(2, 100, 8).cumsum(1))


def test_the_effect_size_follows_the_difference_and_not_the_rows():
    def effect(n, shift):
        return float(two_sample_test(torch.randn(n, 4) + shift, torch.randn(n, 4))["effect_size"])

    assert effect(5000, 0.5) == pytest.approx(effect(500, 0.5), rel=0.3)
    assert abs(effect(5000, 0)) < 0.002 < effect(500, 0.5) < effect(500, 2) < 1


def test_a_large_reference_scores_each_row_of_each_window():
    monitor = TwoSampleTest(torch.randn(6000, 12))
    window = torch.randn(300, 12)
    assert monitor(window)["p_value"] > 0.05
    window[-30:, :4] += 3
    result = monitor(window)
    assert result["p_value"] <= 0.01 and result["particle_scores"].argsort()[:25].min() >= 270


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


def test_a_batch_that_is_too_small_to_test_loses_no_earlier_row():
    metric, (x, y) = TwoSampleTest(), torch.randn(2, 42, 3)
    metric(x[:40], y[:40])
    with pytest.raises(ValueError, match="Too few rows"):
        metric(x[40:], y[40:])
    assert_close(metric.compute(), two_sample_test(x, y))


@pytest.mark.parametrize("code", [-9999.0, 1e3, 1.0])
@pytest.mark.parametrize("rows", [400, 3000])
def test_a_failing_sensor_is_drift(code, rows):
    reference, window = torch.randn(rows, 10).exp(), torch.randn(200, 10).exp()
    if code == 1:  # a flag that was never on
        reference[:, 3] = window[:, 3] = 0
    window[torch.randperm(200)[:20], 3] = code
    assert TwoSampleTest(reference)(window)["p_value"] <= 0.01
