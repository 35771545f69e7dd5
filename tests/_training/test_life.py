"""The callback over a training's whole life."""

import lightning.pytorch as pl
import pytest
import torch
from models import Holder, loader, noise, trainer
from reference import relative

import flowlayers as fl
from flowlayers._base.ranks import ALONE
from flowlayers._training.drift import drifts, watched_rows
from flowlayers._training.figures import picture
from flowlayers._training.stream import Stream

pytestmark = pytest.mark.filterwarnings("error:The flow has ended")

MODES = noise(120, 2) + torch.tensor([8.0, 0.0]) * noise(120, 1, seed=4).sign()


def fit(model, *callbacks, data=MODES, **options):
    runner = trainer(fl.ParticleFlow("particles"), *callbacks, **{"max_epochs": 4} | options)
    runner.fit(model, loader(data, 40))
    return model.particles.points


def between(points):
    return float((points[:, 0].abs() < 4).float().mean())


@pytest.mark.parametrize("first", [{"data": MODES + 5}, {"fast_dev_run": True}])
def test_a_later_fit_is_a_fresh_run_from_where_the_particles_are(first):
    model, fresh = Holder(80), Holder(80)
    fresh.particles.points = fit(model, **first)
    steps = model.particles.steps
    assert torch.equal(fit(model), fit(fresh)) and model.particles.steps == steps + 12
    assert relative(model.particles.points.std(0), MODES.std(0)) < 0.1


class Stop(pl.Callback):
    def __init__(self, steps):
        self.steps = steps

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step >= self.steps


@pytest.mark.parametrize("epochs", [1000, -1])
@pytest.mark.needs_field
def test_a_run_that_stops_early_has_finished_particles(epochs):
    assert between(fit(Holder(80), Stop(80), max_epochs=epochs)) < 0.02


def test_a_run_that_stops_too_early_says_so():
    with pytest.warns(UserWarning, match="short of its target.*more batches"):
        fit(Holder(120), Stop(2), max_epochs=1000)


def test_the_affine_start_follows_a_drifting_target_at_the_right_spread():
    flow = fl.ParticleFlow(noise(100, 4))
    for step in range(150):
        points = flow.step(torch.randn(64, 4) + 0.02 * step)
    assert (points.mean(0) - 0.02 * step).abs().max() < 0.35
    assert abs(points.std(0).mean() - 1) < 0.05


def test_a_class_that_is_done_follows_the_drift_while_another_anneals():
    labels = torch.arange(128) % 2
    flow = fl.ParticleFlow(fl.Samples(noise(128, 2), labels=labels))
    for step in range(80):
        rows = torch.randn(128, 2) + 8 * labels[:, None] * torch.randn(128, 1).sign() + 0.1 * step
        points = flow.step(fl.Samples(rows, labels=labels))
    assert flow.particles.record.state.method_state.phase == "anneal"
    assert (points[labels == 0].mean(0) - 0.1 * step).abs().max() < 1


def test_the_affine_start_takes_no_sorted_data_set_for_drift():
    flow, rows = fl.ParticleFlow(noise(50, 2)), noise(200, 2)
    for batch in 6 * rows[rows[:, 0].argsort()].split(40):
        points = flow.step(batch)
    assert relative(points.std(0), rows.std(0)) < 0.1


def test_an_explicit_queue_holds_that_many_recent_rows():
    estimator, x, batches = fl.LocalLinear(bandwidth=1.0), noise(9, 2), MODES.split(20)
    flow = fl.ParticleFlow(x, estimator=estimator, queue_size=30)
    for end, batch in zip(range(20, 121, 20), batches, strict=True):
        x = fl.flow(x, MODES[max(end - 30, 0) : end], estimator, steps=1)
        assert torch.equal(flow.step(batch), x)


def test_a_queue_too_short_for_the_classes_is_refused():
    flow = fl.ParticleFlow(fl.Samples(noise(100, 2), labels=torch.arange(100) % 20), queue_size=0)
    with pytest.raises(ValueError, match="would collapse"):
        flow.step(fl.Samples(noise(32, 2), labels=torch.arange(32) % 20))


CENTRES = torch.tensor([[0.0, 0.0], [6.0, 6.0], [6.0, 0.0], [0.0, 6.0]])
SORTED = CENTRES.repeat_interleave(256, 0) + 0.5 * noise(1024, 2, seed=7)


def cluster_sizes(points):
    return torch.cdist(points, CENTRES).argmin(1).bincount(minlength=4)


@pytest.mark.parametrize("target", [None, lambda batch: batch], ids=["data set", "function"])
@pytest.mark.needs_field
def test_a_sorted_data_set_longer_than_the_queue_gives_every_cluster_its_particles(target):
    model, flow = Holder(60), fl.ParticleFlow("particles", target, queue_size=400)
    trainer(flow, max_epochs=4).fit(model, loader(SORTED, 64))
    assert (cluster_sizes(model.particles.points) - 15).abs().max() <= 3


def test_a_resumed_flow_stands_still_until_its_queue_is_back(tmp_path):
    def run(*callbacks, epochs, **options):
        model, flow = Holder(60), fl.ParticleFlow("particles", queue_size=400)
        runner = trainer(flow, *callbacks, max_epochs=epochs)
        runner.fit(model, loader(SORTED, 128), **options)
        return runner

    class Watch(pl.Callback):
        def on_train_batch_end(self, trainer, model, *_):
            sizes.append(cluster_sizes(model.particles.points))

    sizes, first = [], run(epochs=4)
    first.save_checkpoint(tmp_path / "a.ckpt")
    second = run(Watch(), epochs=6, ckpt_path=tmp_path / "a.ckpt")
    assert (torch.stack(sizes) - 15).abs().max() <= 4
    assert second.lightning_module.particles.steps == 32 + 16 - 7


@pytest.mark.parametrize(
    ("period", "jitter", "size"), [(3, 0.0, 30), (3, 0.1, 180), (50, 0.0, 200), (400, 0.1, 200)]
)
def test_the_queue_is_a_uniform_sample_of_whole_epochs(period, jitter, size):
    rows, stream = (
        torch.arange(10.0 * period)[:, None] + 0.5 + 0.1 * noise(10 * period, 2),
        Stream(),
    )
    for number in range(max(int(2.5 * period), 40)):
        batch = rows[10 * (number % period) :][:10] + jitter * torch.rand(10, 2)
        stream = stream.with_data_set(fl.Samples(batch), 200, period, ALONE)
    counts = (stream.current.points[:, 0] * 5 / len(rows)).long().bincount()
    assert counts.sum() == size
    assert (counts - size / 5).abs().max() <= (0 if period == 3 else 18)  # three standard errors


def test_views_of_one_row_are_no_drift_and_an_outlier_hides_none():
    alarms = 0
    for seed in range(20):
        views = noise(64, 1, 8, seed=seed) + 0.01 * noise(64, 8, 8, seed=seed + 20)
        groups = torch.arange(64).repeat_interleave(8)
        alarms += drifts(watched_rows(fl.Samples(views.flatten(0, 1), groups=groups), 0))
    assert alarms == 0
    rows = noise(512, 2) + torch.linspace(0, 2, 512)[:, None]
    rows[5] = -9999
    assert drifts(watched_rows(fl.Samples(rows), 0))


def test_a_schemes_memory_is_in_the_state_dict():
    class HeavyBall(fl.Scheme):
        def move(self, points, push, memory):
            change = push(points) + 0.5 * memory.get("change", 0)
            return change, {"change": change}

    flow, loaded = (fl.ParticleFlow(noise(9, 2), MODES, scheme=HeavyBall()) for _ in range(2))
    flow.step()
    loaded.load_state_dict(flow.state_dict())
    assert loaded.particles.record.state.memory["change"].any()
    assert torch.equal(loaded.step(), flow.step())


def test_pictures_suit_the_particles():
    images = fl.Samples(torch.rand(12, 1, 6, 6))
    axes = picture(images, images, "digits", images=True).axes[0]
    assert len(axes.images) == 1 and not axes.collections and axes.get_title() == "digits"

    labelled = fl.Samples(noise(12, 2), labels=torch.arange(12) % 3)
    axes = picture(labelled, labelled, "", images=False).axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == [f"class {i}" for i in range(3)]
    assert len({tuple(dots.get_facecolor()[0, :3]) for dots in axes.collections}) == 3


@pytest.mark.parametrize("copies", [1, 40])
def test_a_row_in_every_batch_does_not_hide_the_drift(copies):
    flow = fl.ParticleFlow(noise(100, 4))
    for step in range(100):
        rows = torch.cat([torch.randn(64, 4) + 0.05 * step, torch.ones(copies, 4)])
        points = flow.step(rows)
    assert (points.mean(0) - rows.mean(0)).abs().max() < 0.5
