"""What a second rank takes off a step, and an idle model for the callback to run beside."""

import tempfile

import lightning.pytorch as pl
import torch
import torch.distributed as dist
import torch.multiprocessing as mp

import flowlayers as fl
from benchmarks.speed.timing import gaussians, once

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Idle(pl.LightningModule):
    def __init__(self, start):
        super().__init__()
        self.particles = fl.Particles(start)

    def training_step(self, batch):
        return None

    def configure_optimizers(self):
        return None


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
    yield {"One rank, ms": 1000 * one, "Two ranks, ms": 1000 * two}
