"""What the callback adds to a field, and what a second rank takes off."""

import statistics
import tempfile
import time
from functools import partial

import lightning.pytorch as pl
import torch
import torch.distributed as dist
import torch.multiprocessing as mp

import flowlayers as fl
from benchmarks.speed.timing import Row, gaussians, once


class Idle(pl.LightningModule):
    def __init__(self, start):
        super().__init__()
        self.particles = fl.Particles(start)

    def training_step(self, batch):
        return None

    def configure_optimizers(self):
        return None


class Timed(fl.ParticleFlow):
    """Times each of its steps, and then a bare call of its estimator on the same particles."""

    def on_train_start(self, *arguments):
        super().on_train_start(*arguments)
        self.ours, self.bare = [], []

    def on_train_batch_end(self, *arguments):
        self.ours.append(once(partial(super().on_train_batch_end, *arguments)))
        self.bare.append(once(partial(self.estimator, self.particles.points, self.target)))


def overhead():
    # With a closed form or a step size, the step and the bare call do the same fit.
    yield callback_step("backward KL", "backward_kl", None)
    yield callback_step("backward KL, `step_size=0.001`", "backward_kl", 0.001)
    yield callback_step("forward KL", "forward_kl", None)


def callback_step(name, divergence, step_size):
    x, y = gaussians(2000, 2)
    estimator = fl.LocalLinear(divergence, bandwidth=0.7 * 2**0.5)
    callback = Timed("particles", y, estimator, step_size=step_size)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=1, callbacks=[callback], enable_model_summary=False, **quiet)
    trainer.fit(Idle(x), range(100))
    ours, bare = map(statistics.median, (callback.ours, callback.bare))
    return Row(f"a step of the callback, {name}", ours, "a bare estimator call", bare)


def rank_step(rank, ranks, store, results):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=ranks)
    flow = fl.ParticleFlow(*gaussians(10_000, 2), fl.LocalLinear(bandwidth=0.7 * 2**0.5))
    flow.step()
    start = time.perf_counter()
    for _ in range(10):
        flow.step()
    results[rank] = (time.perf_counter() - start) / 10
    dist.destroy_process_group()


def on_ranks(ranks):
    results = torch.zeros(ranks).share_memory_()
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(rank_step, (ranks, f"{folder}/store", results), ranks)
    return float(results.max())


def ranks():
    yield Row("a step on two single-thread ranks, n = 10,000", on_ranks(2), "one", on_ranks(1))
