"""What the callback adds to a field, and what a second rank takes off."""

import statistics
import tempfile
from functools import partial

import lightning.pytorch as pl
import torch
import torch.distributed as dist
import torch.multiprocessing as mp

import flowlayers as fl
from benchmarks.speed.timing import Row, gaussians, once

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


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
    trainer = pl.Trainer(max_epochs=1, callbacks=[callback], enable_model_summary=False, **QUIET)
    trainer.fit(Idle(x), range(100))
    ours, bare = map(statistics.median, (callback.ours, callback.bare))
    return Row(f"a step of the callback, {name}", ours, "a bare estimator call", bare)


def on_rank(rank, store, results):
    """Both ranks take a step together, then rank 0 takes one alone, in turn."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    estimator = fl.LocalLinear(bandwidth=0.7 * 2**0.5)
    both, alone = (
        fl.ParticleFlow(*gaussians(10_000, 2), estimator, gather=g) for g in (True, False)
    )
    for times in results:
        dist.barrier()
        together = once(both.step)
        if rank == 0:
            times[0], times[1] = together, once(alone.step)
    dist.destroy_process_group()


def ranks():
    results = torch.zeros(31, 2).share_memory_()
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(on_rank, (f"{folder}/store", results), 2)
    two, one = results.median(0).values.tolist()
    yield Row("a step on two single-thread ranks, n = 10,000", two, "one", one)
