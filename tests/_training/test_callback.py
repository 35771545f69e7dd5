import copy
import csv
import pickle
import warnings

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from models import Holder, loader, noise, trainer
from reference import relative, standard_log_density, w2
from sklearn.datasets import make_moons
from torch.utils.data import TensorDataset

import flowlayers as fl
from flowlayers.metrics import EnergyDistance, FDivergence

DATA = noise(60, 2) + 3
FIXED = {"estimator": fl.LocalLinear(bandwidth=1.5)}


def fitted(*callbacks, data=None, model=None, ckpt_path=None, **options):
    model = model or Holder()
    data = loader(DATA, 20) if data is None else data
    trainer(*callbacks, **{"max_epochs": 2} | options).fit(model, data, ckpt_path=ckpt_path)
    return model


def by_hand(targets):
    points = Holder().particles.points
    for target in targets:
        points = fl.flow(points, target, steps=1, **FIXED)
    return points


def test_a_fixed_target_gives_the_flow_of_as_many_steps(device):
    model = fitted(fl.ParticleFlow("particles", DATA), accelerator=device.type, devices=1)
    assert (
        relative(model.particles.points, fl.flow(Holder().particles.points, DATA, steps=6)) < 1e-4
    )


@pytest.mark.parametrize(("target", "factor"), [(None, 1), ("doubled", 2), (lambda b: 3 * b, 3)])
def test_the_target_comes_from_the_batch_the_output_or_a_function(target, factor):
    model = fitted(fl.ParticleFlow("particles", target, **FIXED))
    assert torch.equal(model.particles.points, by_hand(2 * (factor * DATA).split(20)))


def test_a_function_is_the_log_density_for_a_density_estimator():
    model = fitted(fl.ParticleFlow("particles", standard_log_density, fl.NadarayaWatson()))
    truth = fl.flow(Holder().particles.points, standard_log_density, steps=6)
    assert relative(model.particles.points, truth) < 1e-5


def test_labelled_particles_take_the_batchs_labels():
    labels = torch.arange(60) % 2
    flow = fl.ParticleFlow(fl.Samples(noise(20, 2), labels=labels[:20]))
    fitted(flow, data=loader(TensorDataset(DATA + 10 * labels[:, None], labels), 20), max_epochs=8)
    assert torch.equal(flow.particles.points.mean(1) > 8, labels[:20] == 1)


@pytest.mark.needs_field
def test_mini_batches_reach_the_sampling_floor():
    train, held_out = torch.tensor(make_moons(600, noise=0.06, random_state=0)[0]).float().chunk(2)
    model = fitted(
        fl.ParticleFlow("particles"), model=Holder(300), data=loader(train, 50), max_epochs=25
    )
    scale = train.std(0)
    ours = w2(model.particles.points / scale, held_out / scale)
    assert ours < 1.5 * w2(train / scale, held_out / scale)


@pytest.mark.parametrize(
    "options",
    [
        {"max_epochs": 4},
        {"max_epochs": -1, "max_steps": 12},
        {"max_epochs": -1, "max_steps": 4, "accumulate_grad_batches": 3},
        {"max_epochs": -1, "max_steps": 8, "accumulate_grad_batches": 2},
        {"max_epochs": 6, "limit_train_batches": 2},
    ],
)
def test_it_counts_batches_and_anneals_over_the_whole_run(options):
    model = fitted(fl.ParticleFlow("particles", DATA, every_n_batches=2), **options)
    assert (
        relative(model.particles.points, fl.flow(Holder().particles.points, DATA, steps=6)) < 1e-4
    )


def test_it_logs_its_diagnostics(tmp_path):
    logger = CSVLogger(tmp_path)
    fitted(fl.ParticleFlow("particles", **FIXED), logger=logger, log_every_n_steps=1)
    with open(f"{logger.log_dir}/metrics.csv") as file:
        first = next(csv.DictReader(file))
    step = by_hand([DATA[:20]]) - Holder().particles.points
    assert float(first["particles/step_length"]) == pytest.approx(float(step.norm(dim=1).mean()))
    assert float(first["particles/bandwidth"]) == 1.5
    assert 1 < float(first["particles/effective_size"]) < 40


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "16-true", "64-true"])
def test_particles_keep_full_precision(precision):
    model = fitted(fl.ParticleFlow("particles", DATA, **FIXED), precision=precision)
    assert model.particles.points.dtype == (torch.float64 if "64" in precision else torch.float32)
    assert relative(model.particles.points, by_hand([DATA] * 6)) < 1e-5


class Crash(pl.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 8:
            raise RuntimeError("killed")


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_killed_run_resumes_bit_for_bit(precision, tmp_path):
    def run(*more, **options):
        flows = [
            fl.ParticleFlow("particles", save_queue=True),
            fl.ParticleFlow("others", DATA, fl.KernelDensity(subset=30), every_n_batches=2),
            fl.ParticleFlow(torch.zeros(9, 2), "doubled", name="owned", save_queue=True),
        ]
        model = fitted(*flows, *more, precision=precision, max_epochs=4, **options)
        return [model.centre, *(flow.particles.points for flow in flows)]

    with pytest.raises(RuntimeError, match="killed"):
        run(Crash(), pl.callbacks.ModelCheckpoint(tmp_path, "last"))
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["epoch"] == 1
    torch.testing.assert_close(run(ckpt_path=tmp_path / "last.ckpt"), run(), atol=0, rtol=0)


@pytest.mark.parametrize("weights_only", [False, True])
def test_load_from_checkpoint_returns_the_moved_particles(weights_only, tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "last", save_weights_only=weights_only)
    model = fitted(fl.ParticleFlow("particles"), saver)
    loaded = Holder.load_from_checkpoint(tmp_path / "last.ckpt")
    assert torch.equal(loaded.particles.points, model.particles.points)
    assert loaded.particles.steps == 6


@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="an older Lightning")
@pytest.mark.parametrize("order", [1, -1])
def test_weight_averaging_keeps_the_particles_in_either_order(order, tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "last")
    model = fitted(*[pl.callbacks.WeightAveraging(), fl.ParticleFlow("particles")][::order], saver)
    loaded = Holder.load_from_checkpoint(tmp_path / "last.ckpt")
    assert torch.equal(loaded.particles.points, model.particles.points)
    assert loaded.particles.steps == 6


def test_the_callbacks_own_particles_are_in_a_weights_only_checkpoint(tmp_path):
    flow, new = (fl.ParticleFlow(noise(9, 2), name="owned") for _ in range(2))
    fitted(flow, pl.callbacks.ModelCheckpoint(tmp_path, "last", save_weights_only=True))
    assert Holder.load_from_checkpoint(tmp_path / "last.ckpt").particles.steps == 0
    new.load_state_dict(torch.load(tmp_path / "last.ckpt")["callbacks"][new.state_key])
    assert torch.equal(new.particles.points, flow.particles.points) and new.particles.steps == 6


def rows_in(file):
    """How many of the data's rows stand in these bytes."""
    return sum(row.numpy().tobytes() in file for row in DATA)


@pytest.mark.parametrize("save_queue", [False, True])
@pytest.mark.parametrize(
    "target", [None, lambda batch: batch, DATA], ids=["data", "stream", "fixed"]
)
def test_nothing_stored_holds_a_target_row_unless_asked(target, save_queue, tmp_path):
    flow = fl.ParticleFlow("particles", target, save_queue=save_queue)
    model = fitted(flow, pl.callbacks.ModelCheckpoint(tmp_path, "last"))
    queued = len(DATA) * (save_queue and target is not DATA)
    assert rows_in((tmp_path / "last.ckpt").read_bytes()) == queued
    assert rows_in(pickle.dumps(model)) == queued
    if not callable(target):
        assert rows_in(pickle.dumps(flow)) == len(DATA) * save_queue


def test_a_pickle_asks_for_its_fixed_target_again_and_a_deep_copy_keeps_it():
    flow = fl.ParticleFlow(noise(9, 2), DATA)
    flow.step()
    opened, copied = pickle.loads(pickle.dumps(flow)), copy.deepcopy(flow)
    for use in (opened.step, lambda: fitted(opened)):
        with pytest.raises(ValueError, match=r"flow\.target = rows"):
            use()
    opened = pickle.loads(pickle.dumps(flow))
    opened.target = DATA
    assert torch.equal(opened.step(), flow.step()) and torch.equal(copied.step(), flow.particles())


LABELS = torch.arange(60) % 2


@pytest.mark.parametrize(
    ("target", "batch"),
    [
        (None, [DATA, LABELS]),
        (None, (DATA, LABELS, ["names"] * 60)),
        (None, {"rows": (DATA, LABELS)}),
        ("rows", {"rows": fl.Samples(DATA, labels=LABELS), "other": LABELS}),
        (lambda batch: fl.Samples(batch["x"], labels=batch["y"]), {"x": DATA, "y": LABELS}),
    ],
)
def test_step_takes_the_batch_that_a_trainer_would_give(target, batch):
    start = fl.Samples(noise(20, 2), labels=LABELS[:20])
    truth = fl.flow(start, fl.Samples(DATA, labels=LABELS), steps=1, **FIXED)
    assert torch.equal(fl.ParticleFlow(start, target, **FIXED).step(batch), truth)


@pytest.mark.parametrize("bad", [torch.full((20, 2), torch.nan), torch.zeros(0, 2)])
def test_a_bad_batch_is_skipped_with_a_warning(bad):
    with pytest.warns(UserWarning, match="skipped a step.*target"):
        model = fitted(fl.ParticleFlow("particles", **FIXED), data=loader([DATA, bad, DATA]))
    assert torch.equal(model.particles.points, by_hand([DATA] * 4))


def test_wrong_names_list_the_right_ones():
    with pytest.raises(ValueError, match=r"\['particles', 'others'\]"):
        fitted(fl.ParticleFlow("particle"))
    with pytest.raises(ValueError, match="'doubled'"):
        fitted(fl.ParticleFlow("particles", "dubled"))


@pytest.mark.parametrize("data", [DATA, TensorDataset(DATA)])
def test_a_log_density_without_its_estimator_is_pointed_to_it(data):
    with pytest.raises((TypeError, ValueError), match="NadarayaWatson"):
        fitted(fl.ParticleFlow("particles", standard_log_density), data=loader(data, 20))


def test_step_serves_fabric():
    from lightning import Fabric

    fabric = Fabric(accelerator="cpu", precision="bf16-mixed")
    model = fabric.setup(Holder())
    flow = fl.ParticleFlow(model.particles, **FIXED)
    for batch in fabric.setup_dataloaders(loader(DATA, 20)):
        flow.step(batch)
    assert torch.equal(model.particles.points, by_hand(DATA.split(20)))


def test_it_is_built_from_yaml(tmp_path, monkeypatch):
    (tmp_path / "run.yaml").write_text("""
trainer:
  {max_epochs: 1, accelerator: cpu, logger: false, enable_checkpointing: false, callbacks: [
    {class_path: flowlayers.ParticleFlow, init_args: {particles: particles, target: doubled,
      estimator: {class_path: flowlayers.LocalLinear, init_args: {bandwidth: 1.5}}}},
    {class_path: flowlayers.ParticleFlow, init_args: {particles: others,
      target: reference.standard_log_density, estimator: flowlayers.NadarayaWatson}}]}
""")
    monkeypatch.setattr("sys.argv", ["train"])
    arguments = ["--config", str(tmp_path / "run.yaml")]
    cli = LightningCLI(Holder, run=False, save_config_callback=None, args=arguments)
    cli.trainer.fit(cli.model, loader(DATA, 20))
    assert torch.equal(cli.model.particles.points, by_hand((2 * DATA).split(20)))
    assert cli.model.others.steps == 3


def test_pictures_go_to_tensorboard_or_to_files(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    fitted(fl.ParticleFlow("particles", plot_every=4), default_root_dir=tmp_path)
    assert [path.name for path in tmp_path.glob("*.png")] == ["particles_000004.png"]
    logger = TensorBoardLogger(tmp_path)
    fitted(fl.ParticleFlow("particles", plot_every=4), logger=logger)
    assert EventAccumulator(logger.log_dir).Reload().Tags()["images"] == ["particles"]


class Validated(Holder):
    def __init__(self):
        super().__init__()
        self.metrics = torch.nn.ModuleList([FDivergence(), EnergyDistance()])
        self.space = fl.FeatureSpace(None, torch.nn.Linear(2, 2))

    def everything(self, batch):
        x, centre = self.particles.points, batch.mean(0)  # The density captures a batch.

        def log_density(z):
            return standard_log_density(z * centre)

        results = [
            fl.LocalLinear("hellinger")(x, batch),
            fl.NadarayaWatson()(x, log_density),
            fl.flow(x, log_density, steps=2),
            fl.flow(x, log_density, fl.SVGD(), steps=2, optimizer=torch.optim.Adagrad),
            fl.FlowLayer(self.space)(x, batch),
            fl.FlowLoss(self.space)(x, batch),
            fl.FlowLoss()(x, log_density),
            *(metric(x, batch) for metric in self.metrics),
        ]
        return torch.cat([result.flatten() for result in results])

    def validation_step(self, batch):
        self.result = self.everything(batch.clone())


def test_everything_runs_under_validate_and_nothing_steps():
    model = Validated()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer(fl.ParticleFlow("particles")).validate(model, loader([DATA]), verbose=False)
    assert model.particles.steps == 0
    assert relative(model.result, model.everything(DATA)) < 1e-5
