"""The callback over a training's whole life."""

import lightning.pytorch as pl
import pytest
import torch
from models import Holder, loader, noise, trainer
from reference import relative

import flowlayers as fl
from flowlayers._training.figures import picture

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
    assert flow.particles.record.state.own.phase == "anneal"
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


def test_too_few_rows_for_each_class_get_a_warning():
    flow = fl.ParticleFlow(fl.Samples(noise(100, 2), labels=torch.arange(100) % 20), queue_size=0)
    with pytest.warns(UserWarning, match="may collapse"):
        flow.step(fl.Samples(noise(32, 2), labels=torch.arange(32) % 20))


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
