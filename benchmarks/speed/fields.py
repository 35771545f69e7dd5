"""The cost of a field: in passes, against the paper's recipe, and on the compiled back end."""

from functools import partial

import torch

import flowlayers as fl
from benchmarks.speed.timing import gaussians, in_turn, once, one_pass, seconds

N, WIDTHS = 2000, (2, 64)
RECIPE_STEPS, TIMED_STEPS = 2000, 50


def field(d, divergence="backward_kl", n=N, width=0.7, **options):
    estimator = fl.LocalLinear(divergence, **{"bandwidth": width * d**0.5} | options)
    return partial(estimator, *gaussians(n, d))


def with_gradients(d, divergence="backward_kl"):
    forward = field(d, divergence)
    samples = [x.requires_grad_() for x in forward.args]
    return lambda: torch.autograd.grad(forward().square().sum(), samples)


def labelled(d, classes=150):
    forward, labels = field(d), torch.arange(N) % classes
    return partial(forward.func, *(fl.Samples(x, labels=labels) for x in forward.args))


def callback_step(d, **options):
    forward = field(d)
    return fl.ParticleFlow(*forward.args, forward.func, **options).step


WORK = {
    "backward KL": field,
    "backward KL, σ / 4": partial(field, width=0.175),
    "backward KL, 150 classes": labelled,
    'backward KL, `"cv"` (the default)': partial(field, bandwidth="cv"),
    "backward KL, forward and backward": with_gradients,
    "forward KL": partial(field, divergence="forward_kl"),
    "forward KL, forward and backward": partial(with_gradients, divergence="forward_kl"),
    "Hellinger": partial(field, divergence="hellinger"),
    "a step of the callback": callback_step,
    "the same with `step_size=0.001`": partial(callback_step, step_size=0.001),
}


def passes():
    for name, build in WORK.items():
        row = {"Work": name}
        for d in WIDTHS:
            ours, a_pass = in_turn(build(d), one_pass(N, d), budget=1.5)
            row |= {f"d = {d}, ms": 1000 * ours, f"d = {d}, passes": ours / a_pass}
        yield row


def papers_recipe(x, y, bandwidth, steps):
    """Dense kernels, and Adam on all the local fits of backward KL at once."""
    k_p, k_q = ((-torch.cdist(x, z).square() / (2 * bandwidth**2)).exp() for z in (y, x))
    w, b = torch.zeros_like(x, requires_grad=True), torch.zeros(len(x), 1, requires_grad=True)
    optimizer = torch.optim.Adam([w, b], lr=0.01)
    for _ in range(steps):
        on_p, on_q = torch.addmm(b, w, y.T), torch.addmm(b, w, x.T)
        optimizer.zero_grad()
        ((k_q * (on_q - 1).exp()).mean() - (k_p * on_p).mean()).backward()
        optimizer.step()
    return w.detach()


def recipe_seconds(run):
    run(2)
    per_step = (once(partial(run, TIMED_STEPS + 2)) - once(partial(run, 2))) / TIMED_STEPS
    return RECIPE_STEPS * per_step


def recipe():
    for d in WIDTHS:
        theirs = recipe_seconds(partial(papers_recipe, *gaussians(N, d), 0.7 * d**0.5))
        yield {
            "d": d,
            "The recipe, s": theirs,
            "Over ours at the same bandwidth": theirs / seconds(field(d)),
            'Over ours with `"cv"`': theirs / seconds(field(d, bandwidth="cv")),
        }


def compiled():
    for d in (2, 3, 4):
        works = field(d, n=10_000), field(d, n=10_000, backend="compiled")
        default, ours = in_turn(*works)
        yield {"d": d, '`"auto"`, ms': 1000 * default, '`"compiled"`, ms': 1000 * ours}
