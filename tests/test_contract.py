"""One contract for every entry point: how rows are stored and listed does not change the answer.

The clean samples are two Gaussians that differ by a shift. Each entry point answers once for those,
and once for the same rows with drawn units, offsets, order, duplicates, outliers and weights.
"""

from dataclasses import dataclass, replace

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import flowlayers as fl
from flowlayers import metrics
from flowlayers.sklearn import FlowAdapter, FlowClassifier, FlowCorrector, FlowImputer

SHIFT = 1.5


@dataclass(frozen=True)
class Storage:
    """How a user holds clean rows. The defaults change nothing."""

    unit: torch.Tensor | float = 1.0
    offset: float = 0.0  # in each column's unit
    shuffled: bool = False
    repeated: float = 0.0  # the proportion of rows that come twice
    jitter: float = 0.0  # of the second copy
    codes: tuple[float, ...] = ()  # each replaces one entry of a sample
    weight: float | None = None  # of every row, beside padding of weight 0

    def store(self, rows):
        """In the user's columns. A large offset needs float64."""
        return (rows.double() + self.offset) * self.unit if self.offset else rows * self.unit

    def restore(self, rows):
        return (torch.as_tensor(rows) / self.unit - self.offset).float()

    def table(self, rows, codes=True):
        """Stored rows with duplicates and outliers, in any order."""
        again = rows[: round(self.repeated * len(rows))]
        rows = torch.cat([rows, again + self.jitter * torch.randn_like(again)])
        for row, code in enumerate(self.codes if codes else ()):
            rows[-1 - row, row % rows.shape[1]] = code
        return self.store(rows[torch.randperm(len(rows))] if self.shuffled else rows)

    def sample(self, rows, codes=True):
        """The same as a tensor, or with weights and padding."""
        points = self.table(rows, codes)
        if self.weight is None:
            return points
        padded = torch.cat([points[:3].detach() * torch.nan, points])
        return fl.Samples(padded, weights=self.weight * padded[:, 0].isfinite())


@st.composite
def cases(draw):
    """Clean particles, target and new rows, and a `Storage`."""
    torch.manual_seed(draw(st.integers(0, 10**6)))
    d = draw(st.sampled_from([3, 2, 6]))
    n, m = draw(st.sampled_from([(120, 200), (300, 80), (80, 300), (150, 150)]))
    rows = torch.randn(n, d), torch.randn(m, d) + SHIFT * torch.eye(d)[0], torch.randn(100, d)
    # The first example takes the first of each, so it has every nuisance at once.
    storage = Storage(
        unit=10 ** (draw(st.sampled_from([3.0, 1.5, 0.0])) * (2 * torch.rand(d) - 1)),
        offset=draw(st.sampled_from([1e9, 1e4, 0.0])),
        shuffled=True,
        repeated=draw(st.sampled_from([0.15, 0.05, 0.0])),
        jitter=draw(st.sampled_from([1e-3, 0.0])),
        codes=draw(st.sampled_from([(-9999.0,), (1e20, -999.0, 1e6), ()])),
        weight=draw(st.sampled_from([1e-6, 40.0, None])),
    )
    return rows, storage


def moments(rows):
    return torch.cat([rows.mean(0), rows.std(0)])


def field_of(estimator):
    def field(storage, x, y, new):
        found = estimator().estimate(storage.sample(x), storage.sample(y), storage.store(new))
        velocity = found.velocity * storage.unit
        return torch.cat([velocity.mean(0), found.log_ratio.mean(0, keepdim=True)]) / SHIFT

    return field


def landmark_field(storage, x, y, new):
    fitted = fl.LandmarkField().fit(storage.sample(x), storage.sample(y))
    velocity = fitted(storage.store(new)) * storage.unit
    log_ratio = fitted.log_ratio(storage.store(new))
    return torch.cat([velocity.mean(0), log_ratio.mean(0, keepdim=True)]) / SHIFT


def ratio_map(storage, x, y, new):
    fitted = fl.DensityRatioPreservingMap(x.shape[1], 1).fit(storage.sample(x), storage.sample(y))
    return moments(fitted.log_ratio(storage.store(new))[:, None]) / SHIFT


def flow(storage, x, y, new):
    return moments(storage.restore(fl.flow(storage.store(x), storage.sample(y))))


def layer(storage, x, y, new):
    return moments(storage.restore(fl.FlowLayer()(storage.store(x), storage.sample(y))))


def callback(storage, x, y, new):
    particles = fl.ParticleFlow(storage.store(x), storage.sample(y))
    for _ in range(5):
        particles.step()
    return moments(storage.restore(particles.particles.points))


def loss(storage, x, y, new):
    """The direction in which a generator's mean is pushed."""
    mean = torch.zeros(x.shape[1], requires_grad=True)
    fl.FlowLoss()(storage.sample(x + mean, codes=False), storage.sample(y)).backward()
    return mean.grad / mean.grad.norm()


def flow_map(storage, x, y, new):
    fitted = fl.FlowMap().fit(storage.sample(x), storage.sample(y))
    return moments(storage.restore(fitted(storage.store(new))))


def integrate(storage, x, y, new):
    first, second = fl.integrate([storage.sample(x), storage.sample(y)])
    ours, theirs = (
        storage.restore(first(storage.store(x))),
        storage.restore(second(storage.store(y))),
    )
    return moments(ours) - moments(theirs)


def two_sample_test(storage, x, y, new):
    result = metrics.two_sample_test(storage.sample(x), storage.sample(y))
    return (result["p_value"] < 0.05).float()


def f_divergence(storage, x, y, new):
    return metrics.f_divergence(storage.sample(x), storage.sample(y)) / SHIFT


def energy_distance(storage, x, y, new):
    storage = replace(storage, unit=1.0)  # It is a length in the data's units.
    return metrics.energy_distance(storage.sample(x), storage.sample(y))


def sample_quality(storage, x, y, new):
    result = metrics.sample_quality(storage.store(x), storage.sample(y))
    return 2 * torch.stack([result["particle_accuracy"], result["spread"]])


def corrector(storage, x, y, new):
    fitted = FlowCorrector().fit(storage.table(x).numpy(), target=storage.table(y).numpy())
    return moments(storage.restore(fitted.transform(storage.store(new).numpy())))


def imputer(storage, x, y, new):
    """The last column follows the first, and is missing from the new rows."""
    mixing = torch.eye(x.shape[1])
    mixing[0, -1] = 2
    fitted = FlowImputer(random_state=0).fit(storage.table(x @ mixing).numpy())
    incomplete = storage.store(new @ mixing).numpy()
    incomplete[:, -1] = float("nan")
    filled = storage.restore(fitted.transform(incomplete))[:, -1]
    return (filled - 2 * new[:, 0]).std()


def with_classes(rows):
    """Two classes, 8 apart in the last column."""
    labels = torch.arange(len(rows)) % 2
    return rows + 8 * labels[:, None] * torch.eye(rows.shape[1])[-1], labels


def adapter(storage, x, y, new):
    (x, labels), (y, _) = with_classes(x), with_classes(y)
    moved = FlowAdapter(random_state=0).fit_transform(
        storage.store(x).numpy(), labels.numpy(), target=storage.table(y).numpy()
    )
    return torch.stack([storage.restore(moved)[labels == label].mean(0) for label in (0, 1)])


def classifier(storage, x, y, new):
    (x, labels), (y, truth) = with_classes(x), with_classes(y)
    fitted = FlowClassifier(adapter=FlowAdapter(random_state=0)).fit(
        storage.store(x).numpy(), labels.numpy(), target=storage.table(y).numpy()
    )
    return 5 * (torch.tensor(fitted.predict(storage.store(y).numpy())) == truth).float().mean()


# Each answer is scaled so that 0.3 is small beside it, and above the noise of a few repeated rows.
ENTRY_POINTS = {
    kind.__name__: field_of(kind) for kind in (fl.LocalLinear, fl.LocalQuadratic, fl.KernelDensity)
} | {
    entry.__name__: entry
    for entry in (
        *(landmark_field, ratio_map, flow, layer, callback, loss, flow_map, integrate),
        *(two_sample_test, f_divergence, energy_distance, sample_quality),
        *(corrector, imputer, adapter, classifier),
    )
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize("examples", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_the_answer_stays(name, examples):
    answer = ENTRY_POINTS[name]

    @settings(max_examples=examples, phases=[Phase.generate])
    @given(cases())
    def check(case):
        rows, storage = case
        expected = answer(Storage(), *rows).float()
        torch.testing.assert_close(answer(storage, *rows).float(), expected, atol=0.3, rtol=0)

    check()
