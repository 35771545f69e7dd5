"""Where a learned scale ends, trained against N(0, I). It should be 1."""

import warnings

import torch

import flowlayers as fl
from benchmarks.tables import store

STEPS = 120
CASES = {
    "256 rows against 256": {},
    "64 rows against 512": {"n": 64, "m": 512},
    "512 rows against 64": {"n": 512, "m": 64},
    "100 classes": {"classes": 100},
    "one target row at distance 10⁴": {"outlier": True},
    "a log-density as the target": {"density": True},
    "`FlowLoss(LocalLinear())`": {"estimator": fl.LocalLinear()},
}


def learned_scale(d, n=256, m=256, classes=0, outlier=False, density=False, estimator=None):
    """The mean over the second half of the steps, from a start at 0.7."""
    torch.manual_seed(0)
    log_scale, criterion = torch.tensor(0.7).log().requires_grad_(), fl.FlowLoss(estimator)
    optimizer, history = torch.optim.Adam([log_scale], betas=(0.5, 0.99)), []
    for step in range(STEPS):
        x, y = log_scale.exp() * torch.randn(n, d), torch.randn(m, d)
        if outlier:
            y[0] *= 1e4 / y[0].norm()
        if classes:
            x, y = (fl.Samples(z, labels=torch.randint(classes, (len(z),))) for z in (x, y))
        optimizer.param_groups[0]["lr"] = 0.03 if step < STEPS / 3 else 0.01
        optimizer.zero_grad()
        criterion(x, (lambda z: -z.square().sum(-1) / 2) if density else y).backward()
        optimizer.step()
        history.append(log_scale.item())
    return float(torch.tensor(history[STEPS // 2 :]).mean().exp())


def main(options):
    warnings.filterwarnings("ignore", "Only one side has the label")
    widths = {f"d = {d}": d for d in (2, 16, 128)}
    table = [
        {"Case": name} | {title: learned_scale(d, **case) for title, d in widths.items()}
        for name, case in CASES.items()
    ]
    store("generator_resting", table, dict.fromkeys(widths, ".2f"))
