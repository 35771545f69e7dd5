import itertools

import pytest
import torch
from torchmetrics import MetricCollection

import flowlayers as fl
from flowlayers.metrics import EnergyDistance, SampleQuality, sample_quality


def accuracies(*samples):
    quality = sample_quality(*samples)
    return [float(quality[f"{side}_accuracy"]) for side in ("particle", "target")]


def test_accuracy_is_the_mean_over_all_draws_of_equally_many_neighbours(device):
    def brute_force(own, other):
        size, wins = min(len(own) - 1, len(other)), []
        for i, row in enumerate(own):
            near, far = (own - row).norm(dim=1).tolist(), (other - row).norm(dim=1).tolist()
            draws = (itertools.combinations(d, size) for d in (near[:i] + near[i + 1 :], far))
            wins += [min(a) < min(b) for a, b in itertools.product(*draws)]
        return sum(wins) / len(wins)

    x, y = torch.randn(4, 3), torch.randn(7, 3) + 0.5
    scale = y.std(0, correction=0)
    expected = [brute_force(x / scale, y / scale), brute_force(y / scale, x / scale)]
    assert accuracies(x.to(device), y.to(device)) == pytest.approx(expected, abs=1e-5)


def tilted():
    points = torch.randn(1500, 3)
    return fl.Samples(points, weights=(0.5 * points[:, 0]).exp()), torch.randn(900, 3) + torch.eye(
        3
    )[0] / 2


def small_classes():
    labels = torch.arange(1500) % 300
    points = torch.randn(2, 1500, 8) + labels[:, None]
    return fl.Samples(points[0], labels=labels), fl.Samples(points[1, :900], labels=labels[:900])


ALIKE = {
    "unequal sizes": lambda: (torch.randn(150, 32), torch.randn(1500, 32)),
    "dice": lambda: (torch.randint(6, (600, 1)), torch.randint(6, (1400, 1))),
    "counts": lambda: torch.poisson(torch.ones(2, 900, 5)),
    "each row twice": lambda: torch.randn(2, 500, 16).repeat(1, 2, 1),
    "one target five times": lambda: (torch.randn(1500, 4), torch.randn(300, 4).repeat(5, 1)),
    "far from the origin": lambda: torch.randn(2, 600, 4) + 1e4,
    "weights": tilted,
    "small classes": small_classes,
}


@pytest.mark.parametrize("name", ALIKE)
def test_samples_of_one_distribution_score_as_chance_does(name):
    samples = ALIKE[name]()
    assert accuracies(*samples) == pytest.approx([0.5, 0.5], abs=0.07)
    assert float(sample_quality(*samples)["spread"]) == pytest.approx(1, abs=0.05)


def test_each_fault_shows_in_its_own_figure():
    real, seen, fresh = torch.randn(3, 400, 16)
    assert float(sample_quality(fresh * 0.7, real)["spread"]) == pytest.approx(0.7, abs=0.02)
    assert accuracies(fresh[:10].repeat(40, 1), real)[0] > 0.99
    assert max(accuracies(real, real)) < 0.01
    two_modes = torch.cat([real, seen + 10])
    assert accuracies(fresh, two_modes)[1] > 0.65

    quarter = torch.cat([seen[:100] + 0.05 * fresh[:100], fresh[100:]])
    quality = sample_quality(quarter, real, training_rows=seen.repeat(2, 1))
    assert float(quality["copies"]) == pytest.approx(0.25) and quality["copies_by_chance"] == 0


def test_copies_by_chance_are_a_ninth_in_the_plane():
    quality = sample_quality(*torch.rand(2, 1500, 2))
    for name in ("copies", "copies_by_chance"):
        assert float(quality[name]) == pytest.approx(1 / 9, abs=0.03)


def test_swapped_labels_show_and_padding_does_not():
    labels = torch.arange(200) % 2
    x, y = torch.randn(2, 200, 2) + 10 * labels[:, None]
    swapped = fl.Samples(x, labels=1 - labels), fl.Samples(y, labels=labels)
    assert accuracies(*swapped) == pytest.approx([1, 1])
    padded = fl.Samples(torch.cat([x, x * torch.nan]), weights=(torch.arange(400) < 200).float())
    torch.testing.assert_close(sample_quality(padded, y), sample_quality(x, y), atol=6e-3, rtol=0)


def test_the_metric_gives_the_function_of_all_rows_and_a_batch_each_problems():
    x, y, seen = torch.randn(3, 90, 4)
    metrics = MetricCollection([SampleQuality(seen), EnergyDistance()])
    for batch in zip(x.chunk(3), y.chunk(3), strict=True):
        metrics.update(*batch)
    values, both = metrics.compute(), sample_quality(torch.stack([y, x]), y, training_rows=seen)
    for name, value in sample_quality(x, y, training_rows=seen).items():
        assert values[name] == value == pytest.approx(float(both[name][1]))
    assert not metrics.state_dict()


def test_one_row_is_too_few():
    with pytest.raises(ValueError, match="two rows on each side"):
        sample_quality(torch.randn(1, 2), torch.randn(9, 2))
