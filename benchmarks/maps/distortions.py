"""Undoing a known distortion on new rows, beside POT's mappings."""

import numpy as np
import ot
import torch
from sklearn import datasets

import flowlayers as fl
from benchmarks.tables import store

ROWS, SEEDS = 1000, 1
REGULARISATIONS = (
    0.003,
    0.01,
    0.05,
)  # of the median cost; Sinkhorn gets the best of them in each run


def gaussian(d):
    return torch.randn(3 * ROWS, d) @ (torch.eye(d) + 0.7 * torch.randn(d, d) / d**0.5) / 1.2


def clusters(d):
    return torch.randn(40, d)[torch.randint(40, (3 * ROWS,))] + 0.2 * torch.randn(3 * ROWS, d)


def affine(x):
    """A symmetric stretch, which is the kind that unpaired rows can identify."""
    d = x.shape[1]
    matrix = torch.randn(d, d) / d**0.5
    return x @ torch.matrix_exp((matrix + matrix.T) / 4) + torch.randn(d)


def bent_columns(x):
    d = x.shape[1]
    return (0.6 * x).exp() * (0.3 * torch.randn(d)).exp() + torch.randn(d)


def bent_axes(x):
    """A wave along each of d random axes, so that it mixes the columns."""
    axes = torch.linalg.qr(torch.randn(x.shape[1], x.shape[1])).Q
    return x + 0.5 * (1.5 * x @ axes).sin() @ axes.T


def errors(sample, distortion, d, seed):
    """Root mean square errors of FlowMap, LinearTransport and Sinkhorn, in deviations."""
    torch.manual_seed(seed)
    rows = sample(d)
    _, target, truth = rows.split(ROWS)
    source, _, new = distortion(rows).split(ROWS)

    def error(mapped):
        return float(
            (torch.as_tensor(mapped) - truth).square().mean().sqrt() / rows.var(0).mean().sqrt()
        )

    xs, xt, later = (part.double().numpy() for part in (source, target, new))
    return (
        error(fl.FlowMap().fit(source, target)(new)),
        error(ot.da.LinearTransport().fit(Xs=xs, Xt=xt).transform(later)),
        np.nanmin([error(sinkhorn_map(xs, xt, later, share)) for share in REGULARISATIONS]),
    )


def sinkhorn_map(source, target, new, share):
    """The continuous map of POT's `SinkhornTransport`, from POT's faster, plain solver."""
    costs = ot.dist(source, target)
    regularisation, masses = share * np.median(costs), ot.unif(ROWS)
    _, log = ot.sinkhorn(masses, masses, costs, regularisation, numItermax=300, log=True)
    logits = torch.tensor(np.log(log["v"]) - ot.dist(new, target) / regularisation)
    return logits.softmax(1) @ torch.tensor(target)


def row(sample, distortion, d):
    runs = [errors(sample, distortion, d, seed) for seed in range(SEEDS)]
    ours, linear, sinkhorn = map(float, np.mean(runs, 0))
    return {
        "Distortion": distortion.__name__.replace("_", " "),
        "Rows": sample.__name__.replace("gaussian", "Gaussian"),
        "d": d,
        "FlowMap": ours,
        "LinearTransport": linear,
        "Sinkhorn": sinkhorn,
        "FlowMap over LinearTransport": ours / linear,
    }


def distortions(_):
    torch.set_flush_denormal(True)  # Sinkhorn's tiny weights are very slow otherwise.
    rows = [
        row(sample, distortion, d)
        for distortion in (affine, bent_columns, bent_axes)
        for sample in (gaussian, clusters)
        for d in (2, 30)
    ]
    formats = dict.fromkeys(["FlowMap", "LinearTransport", "Sinkhorn"], ".3f")
    store("maps", rows, formats | {"FlowMap over LinearTransport": ".2f"})


def small_tables(_, seeds=range(100, 105)):
    """A third of a table is the source, a third the target, and a third is new."""
    rows = []
    for name in ("iris", "wine", "diabetes", "breast_cancer"):
        table, runs = torch.tensor(getattr(datasets, f"load_{name}")().data), []
        table = (table - table.mean(0)) / table.std(0)
        for seed in seeds:
            torch.manual_seed(seed)
            clean = table[torch.randperm(len(table))]
            (source, _, new), (_, target, truth) = bent_columns(clean).chunk(3), clean.chunk(3)
            linear = ot.da.LinearTransport().fit(Xs=source.numpy(), Xt=target.numpy())
            ends = (
                fl.FlowMap().fit(source, target)(new),
                torch.tensor(linear.transform(new.numpy())),
            )
            runs.append([float((end - truth).square().mean().sqrt()) for end in ends])
        ours, linear = np.mean(runs, 0)
        rows.append(
            {"Table": name.replace("_", " "), "Rows a batch": len(source)}
            | {"FlowMap": ours, "LinearTransport": linear, "Ratio": ours / linear}
        )
    store("maps-small", rows, dict.fromkeys(list(rows[0])[2:], ".2f"))
