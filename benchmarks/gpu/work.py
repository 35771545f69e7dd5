"""The calls that are measured, and what peers do in their place."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import flowlayers as fl
from benchmarks.speed.timing import gaussians


class Work(NamedTuple):
    name: str
    n: int
    d: int
    build: Callable  # from the two samples to the call that is timed
    goal: float | None = None  # milliseconds on an H100
    is_loss: bool = False

    def samples(self, device, most):
        return [t.to(device) for t in gaussians(min(self.n, most), self.d)]


def estimator(x, bandwidth=None):
    return fl.LocalLinear(bandwidth=bandwidth or 0.7 * x.shape[1] ** 0.5, backend="triton")


def field(x, y, bandwidth=None):
    return partial(estimator(x, bandwidth), x, y)


def with_gradients(x, y):
    x, y, module = x.requires_grad_(), y.requires_grad_(), estimator(x)
    return lambda: torch.autograd.grad(module(x, y).square().sum(), (x, y))


def callback_step(x, y):
    return fl.ParticleFlow(x, y, estimator(x)).step


def annealing_step(x, y):
    """Left to itself the default flow would rest, since an affine map matches these samples."""
    return fl.ParticleFlow(x, y, estimator(x, "auto"), anneal_steps=10**6, onto_rows=True).step


def loss(x, y, classes=0, criterion=None):
    criterion, ours, theirs = criterion or fl.FlowLoss(backend="triton"), x.requires_grad_(), y
    if classes:
        labels = torch.arange(len(x), device=x.device) % classes
        ours, theirs = (fl.Samples(t, labels=labels) for t in (x, y))
    return lambda: torch.autograd.grad(criterion(ours, theirs), x)


WORK = [
    Work("backward KL", 2000, 2, field, 1.5),
    Work("backward KL", 2000, 64, field, 2.5),
    Work('backward KL by `"cv"`', 2000, 2, partial(field, bandwidth="cv"), 10),
    Work("backward KL, forward and backward", 2000, 64, with_gradients, 8),
    Work("backward KL", 16_384, 64, field, 15),
    Work("backward KL", 65_536, 3, field, 45),
    Work("backward KL", 2000, 768, field),
    Work("backward KL, forward and backward", 2000, 768, with_gradients),
    Work("a step of the callback, fixed bandwidth", 2000, 2, callback_step, 2),
    Work("a step of the callback, default flow while it anneals", 2000, 2, annealing_step),
    Work("`FlowLoss`, forward and backward", 256, 64, loss, None, True),
    Work("`FlowLoss`, forward and backward", 4096, 64, loss, 2.5, True),
    Work("`FlowLoss` with 100 classes", 4096, 64, partial(loss, classes=100), 2.5),
    Work("`FlowLoss`, forward and backward", 4096, 768, loss, 6, True),
    Work("`FlowLoss`, forward and backward", 32_768, 64, loss, None, True),
]


def keops_mean(x, y):
    """One kernel mean of the target. A field needs several such passes."""
    from pykeops.torch import LazyTensor

    ours, theirs = LazyTensor(x[:, None]), LazyTensor(y[None])
    logits = -((ours - theirs) ** 2).sum(-1) / (2 * 0.49 * x.shape[1])
    return lambda: logits.sumsoftmaxweight(theirs, axis=1)


def geomloss(x, y):
    from geomloss import SamplesLoss

    return loss(x, y, criterion=SamplesLoss("sinkhorn"))


def flash_sinkhorn(x, y):
    from flash_sinkhorn import SamplesLoss

    return loss(
        x, y, criterion=SamplesLoss("sinkhorn", debias=True, half_cost=True, autotune=False)
    )


def peers_of(work):
    """The installed peers that do comparable work, by their column's title."""
    peers = {"pykeops": ("One KeOps pass, ms", keops_mean)} if work.build is field else {}
    if work.is_loss:
        peers = {
            "geomloss": ("geomloss, ms", geomloss),
            "flash_sinkhorn": ("FlashSinkhorn, ms", flash_sinkhorn),
        }
    return dict(peer for package, peer in peers.items() if importlib.util.find_spec(package))
