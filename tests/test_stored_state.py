"""Files that a release has saved, which every later release must load."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed.checkpoint as sharded
from models import Holder, loader, noise, trainer
from torch import nn

import flowlayers as fl
from flowlayers import metrics

FIXTURES = Path(__file__).parent / "fixtures"
X, Y = noise(12, 2, seed=5), noise(12, 2) + 3


def run(*callbacks, ckpt_path=None, **options):
    flows = [fl.ParticleFlow("particles", save_queue=True), fl.ParticleFlow(X, Y, name="owned")]
    runner = trainer(*flows, *callbacks, max_epochs=2, **options)
    runner.fit(Holder(rows=10), loader(Y, 6), ckpt_path=ckpt_path)
    return [flow.particles for flow in flows]


def modules():
    loss = fl.FlowLoss(queue_size=20)
    loss(X, Y)
    return [
        fl.LocalLinear("hellinger", bandwidth=fl.CrossValidation(candidates=[1.0, 2.0])),
        fl.FlowLayer(fl.KernelDensity(bandwidth=fl.Anneal(2.0, 1.0)), steps=2),
        fl.LocalQuadratic(bandwidth=nn.Parameter(torch.ones(1))),
        loss,
    ]


def assert_steps_towards(following, before, moved):
    """The later path of a flow is not promised, but the direction of its next step is."""
    if torch.allclose(following, before, atol=1e-6):  # It was at rest.
        torch.testing.assert_close(moved, before)
        return
    assert (
        torch.cosine_similarity((moved - before).flatten(), (following - before).flatten(), 0) > 0.5
    )
    assert (moved - following).norm() < (before - following).norm()


def test_a_version_1_checkpoint_resumes():
    stored = torch.load(FIXTURES / "checkpoint_v1.ckpt", weights_only=True)
    loaded = Holder.load_from_checkpoint(FIXTURES / "checkpoint_v1.ckpt").particles
    assert torch.equal(loaded.points, stored["state_dict"]["particles._extra_state"]["points"])
    assert loaded.steps == 2
    # The default flow has changed since, so it goes on from there to the target's moments.
    for resumed in run(ckpt_path=FIXTURES / "checkpoint_v1.ckpt"):
        assert resumed.steps == 4
        torch.testing.assert_close(resumed.points.mean(0), Y.mean(0), atol=0.1, rtol=0)
        torch.testing.assert_close(resumed.points.std(0), Y.std(0), atol=0, rtol=0.15)


@pytest.fixture
def later():
    """Pickled by version 2, beside what that version computed."""
    return pickle.loads((FIXTURES / "objects_v2.pkl").read_bytes())


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_checkpoint_resumes(version):
    resumed = run(ckpt_path=FIXTURES / f"checkpoint_v{version}.ckpt")
    for ours, unbroken in zip(resumed, run(), strict=True):
        assert ours.steps == 4
        # Its first two steps were an earlier release's, which scaled the columns in another way.
        torch.testing.assert_close(ours.points, unbroken.points, atol=5e-2, rtol=0)
    path = FIXTURES / f"checkpoint_v{version}.ckpt"
    stored = torch.load(path, weights_only=True)["state_dict"]["particles._extra_state"]
    assert torch.equal(Holder.load_from_checkpoint(path).particles.points, stored["points"])


def test_version_2_flows_go_on_from_their_particles_and_their_progress(later):
    for name, (flow, progress, following) in later["flows"].items():
        before = flow.particles.points
        assert flow.particles.steps == 12 and flow.particles.record.state.progress == progress
        moved = flow.step()
        assert progress <= flow.particles.record.state.progress < progress + 0.05
        if name in ("euler", "resting"):
            torch.testing.assert_close(moved, following, atol=1e-4, rtol=0)
        assert (moved - before).norm(dim=1).mean() < 0.3


def test_version_2_maps_and_losses_open_whole(later):
    stored = torch.load(FIXTURES / "state_dicts_v2.pt", weights_only=True)
    (transport, carried), (corrector, corrected) = later["map"], later["corrector"]
    loaded = fl.FlowMap()
    loaded.load_state_dict(stored["map"])
    for module in (transport, loaded):
        torch.testing.assert_close(module(later["rows"]), carried)
    assert abs(corrector.transform(later["rows"].numpy()) - corrected).max() < 1e-6

    queued, plain = fl.FlowLoss(queue_size=20), fl.FlowLoss(fl.LocalLinear(bandwidth=1.0))
    queued.load_state_dict(stored["loss"])
    plain.load_state_dict(stored["plain loss"])
    assert len(queued.queue.rows.points) == 8
    for old, new in zip(later["losses"], (queued, plain), strict=True):
        torch.testing.assert_close(old(X, Y), new(X, Y))


def test_version_2_callbacks_go_on():
    for flow, target, following in pickle.loads((FIXTURES / "callbacks_v2.pkl").read_bytes()):
        before = flow.particles.points
        assert flow.particles.steps == 3
        assert_steps_towards(following, before, flow.step(target))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_version_2_maps_open_from_a_sharded_checkpoint(tmp_path, later):
    features = torch.load(FIXTURES / "feature_map_v2.pt", weights_only=True)
    old = {"map": torch.load(FIXTURES / "state_dicts_v2.pt", weights_only=True)["map"]}
    old["features"] = features["state"]
    state = {f"{name}.{key}": value for name in old for key, value in old[name].items()}
    sharded.save(state, checkpoint_id=tmp_path / "old")

    model = nn.ModuleDict({"map": fl.FlowMap(), "features": fl.DensityRatioPreservingMap(3, 2)})
    blank = model.state_dict()
    sharded.load(blank, checkpoint_id=tmp_path / "old")
    model.load_state_dict(blank)
    torch.testing.assert_close(model["map"](later["rows"]), later["map"][1])
    torch.testing.assert_close(model["features"](features["points"]), features["features"])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_sharded_checkpoints_of_both_versions_load_into_a_new_model(tmp_path):
    def reloaded(state, folder):
        sharded.save(state, checkpoint_id=tmp_path / folder)
        model = Holder()
        blank = model.state_dict()
        sharded.load(blank, checkpoint_id=tmp_path / folder)
        model.load_state_dict(blank)
        return model.particles

    model, clumps = Holder(), noise(60, 2).sign() + 0.1 * noise(60, 2, seed=3)
    flow = fl.ParticleFlow(model.particles, save_queue=True)
    for batch in clumps.split(30):
        flow.step(batch)
    loaded = fl.ParticleFlow(reloaded(model.state_dict(), "2"), save_queue=True)
    assert torch.equal(loaded.step(clumps), flow.step(clumps))

    old = model.state_dict()
    del old["particles._extra_state"]["parts"]
    course = {"batches": 3, "steps": 3, "progress": 1.0, "unrest": 0.0, "plan": None, "queue": None}
    old["particles._extra_state"] |= {"format_version": 1, "course": course}
    assert torch.equal(reloaded(old, "1").points, model.particles.points)


def test_version_1_pickles_load():
    particles, *stored = pickle.loads((FIXTURES / "modules_v1.pkl").read_bytes())
    assert torch.equal(particles.points, X)
    for old, new in zip(stored, modules(), strict=True):
        torch.testing.assert_close(old(X, Y), new(X, Y))


def test_state_from_a_newer_version_is_refused():
    particles, flow = fl.Particles(X), fl.ParticleFlow(X, Y)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        particles.set_extra_state(particles.get_extra_state() | {"format_version": 99})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        flow.load_state_dict(flow.state_dict() | {"format_version": 99})
    estimator = fl.LocalLinear()
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        estimator.__setstate__(estimator.__getstate__() | {"format_version": 99})


@pytest.fixture
def objects():
    """Pickled by version 1, each beside what that version computed with it."""
    return pickle.loads((FIXTURES / "objects_v1.pkl").read_bytes())


def test_version_1_fields_are_unchanged(objects):
    for module, target, result in objects["fields"].values():
        torch.testing.assert_close(module(X, target), result, atol=1e-4, rtol=1e-3)


def test_version_1_callbacks_go_on(objects):
    for name, (flow, points, following) in objects["callbacks"].items():
        assert torch.equal(flow.particles.points, points) and flow.particles.steps == 3
        moved = flow.step(Y if name == "queued" else None)
        if name in ("default", "queued"):  # The default flow may improve.
            assert (moved.mean(0) - Y.mean(0)).norm() < 0.5
        else:
            torch.testing.assert_close(moved, following, atol=1e-4, rtol=1e-3)
    assert objects["unstarted callback"].plot_every == 3


def test_version_1_metrics_keep_their_rows(objects):
    metric, value = objects["metrics"]["energy"]
    torch.testing.assert_close(metric.compute(), value)
    metric, value = objects["metrics"]["divergence"]
    torch.testing.assert_close(metric.compute(), value, atol=1e-3, rtol=1e-3)


def test_version_1_results_load(objects):
    estimate, scores, step = objects["results"]
    assert estimate.velocity.shape == X.shape and len(scores.losses) == 13
    assert torch.equal(step.previous, X)


def test_a_version_1_classifier_predicts():
    model = pickle.loads((FIXTURES / "classifier_v1.pkl").read_bytes())
    assert model.predict([[9.2], [12.8]]).tolist() == ["low", "high"]


VERSION_3 = pickle.loads((FIXTURES / "objects_v3.pkl").read_bytes())


def version_3(section):
    """A test for each pickle of this section. `stored` has the object and what it then gave."""
    return pytest.mark.parametrize(
        "stored",
        [(section, name) for name in VERSION_3[section]],
        indirect=True,
        ids=lambda key: key[1],
    )


@pytest.fixture
def stored(request):
    return opened(*request.param)


def opened(section, name):
    return pickle.loads(VERSION_3[section][name])


@pytest.fixture
def state_dicts():
    return torch.load(FIXTURES / "state_dicts_v3.pt", weights_only=True)


@version_3("callbacks")
def test_version_3_callbacks_go_on(stored):
    flow, batch, points, following = stored
    assert torch.equal(flow.particles.points, points) and flow.particles.steps == 6
    assert_steps_towards(following, points, flow.step(batch))


def test_version_3_particles_open_whole(state_dicts):
    pickled, points = opened("particles", "queued")
    loaded = fl.Particles(torch.zeros_like(points))
    loaded.load_state_dict(state_dicts["particles"][0])
    for particles in (pickled, loaded):
        assert torch.equal(particles.points, points) and particles.steps == 6

    state, points = state_dicts["callback"]
    flow = fl.ParticleFlow(torch.zeros_like(points), Y)
    flow.load_state_dict(state)
    assert torch.equal(flow.particles.points, points) and flow.particles.steps == 6


@version_3("fields")
def test_version_3_fields_are_unchanged(stored):
    module, particles, target, result = stored
    torch.testing.assert_close(module(particles, target), result, atol=1e-4, rtol=1e-3)


@version_3("losses")
def test_version_3_losses_give_their_values(stored):
    loss, generated, target, value = stored
    torch.testing.assert_close(loss(generated, target), value)


@pytest.mark.parametrize(("name", "options"), [("queued", {"queue_size": 20}), ("prior", {})])
def test_version_3_losses_go_on_from_their_state_dicts(state_dicts, name, options):
    _, generated, target, value = opened("losses", name)
    loss = fl.FlowLoss(**options)
    loss.load_state_dict(state_dicts[f"{name} loss"])
    torch.testing.assert_close(loss(generated, target), value)


@pytest.mark.parametrize("name", VERSION_3["maps"])
def test_version_3_maps_carry_rows_as_they_did(state_dicts, name):
    pickled, rows, carried, matched = opened("maps", name)
    feature_map = fl.DensityRatioPreservingMap(3, 2) if name == "features" else None
    loaded = fl.FlowMap(feature_map=feature_map)
    loaded.load_state_dict(state_dicts[f"map {name}"][0])
    for transport in (pickled, loaded, pickle.loads(pickle.dumps(loaded))):
        torch.testing.assert_close(transport(rows), carried)
        torch.testing.assert_close(transport.matched(rows), matched)


def test_a_version_3_ratio_map_gives_what_it_gave():
    ratio_map, rows, features, log_ratio, found, divergences = opened("ratio maps", "shift")
    torch.testing.assert_close(ratio_map(rows), features)
    torch.testing.assert_close(ratio_map.log_ratio(rows), log_ratio)
    torch.testing.assert_close(ratio_map.held_out_divergence, divergences)
    assert ratio_map.directions_found == found == 1


def test_version_3_tables_are_corrected_and_classified_as_they_were():
    corrector, rows, corrected = opened("tables", "corrector")
    frame = pd.DataFrame(rows, columns=list("abc"))
    np.testing.assert_allclose(corrector.transform(frame), corrected, atol=1e-5)
    classifier, rows, chances, moved = opened("tables", "classifier")
    np.testing.assert_allclose(classifier.predict_proba(rows), chances, atol=1e-5)
    np.testing.assert_allclose(classifier.adapter_.transform(rows), moved, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("divergence", metrics.f_divergence),
        ("energy", partial(metrics.energy_distance, unbiased=True)),
        ("quality", metrics.sample_quality),
        ("test", metrics.two_sample_test),
        ("monitor", metrics.two_sample_test),
    ],
)
def test_version_3_metrics_keep_their_rows(name, function):
    metric, particles, target = opened("metrics", name)
    options = {"training_rows": metric.training_rows} if name == "quality" else {}
    result, expected = metric.compute(), function(particles, target, **options)
    if name == "monitor":  # A prepared reference may score rows in its own way.
        assert len(result["particle_scores"]) == len(particles)
        result, expected = result["p_value"], expected["p_value"]
    torch.testing.assert_close(result, expected)


def test_version_3_results_load():
    weighted, conditioned = opened("results", "samples")
    assert torch.equal(weighted.to("cpu").labels, torch.arange(12) % 2)
    assert torch.equal(conditioned.to("cpu").context, Y)
    assert opened("results", "estimate")[0].velocity.shape == X.shape
    posterior, printed = opened("results", "posterior")
    assert str(posterior) == printed
