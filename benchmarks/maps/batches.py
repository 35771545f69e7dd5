"""Real batch effects, beside Harmony, ComBat and a shrunk affine map."""

import anndata
import harmonypy
import numpy as np
import pandas as pd
import scanpy
import torch
from matplotlib.figure import Figure
from sklearn.covariance import LedoitWolf

import flowlayers as fl
from benchmarks.data import shuffled
from benchmarks.maps.cases import reported, reported_wide
from benchmarks.maps.scores import kept, mixing, probe, wrong_kind
from benchmarks.tables import ROOT, store


def pooled(source, target):
    batch = pd.Categorical(["source"] * len(source) + ["target"] * len(target))
    return torch.cat([source, target]).double().numpy(), pd.DataFrame({"batch": batch}).rename(
        index=str
    )


def harmony(source, target):
    rows, batches = pooled(source, target)
    corrected = harmonypy.run_harmony(rows, batches, "batch", verbose=False).Z_corr
    return torch.tensor(np.array(corrected)).float().tensor_split([len(source)])


def combat(source, target):
    corrected = scanpy.pp.combat(anndata.AnnData(*pooled(source, target)), inplace=False)
    return torch.tensor(corrected).float().tensor_split([len(source)])


def shrunk_affine(source, target):
    """The optimal transport between Gaussians with Ledoit and Wolf's covariances."""

    def power(matrix, exponent):
        values, axes = torch.linalg.eigh(matrix)
        return axes * values**exponent @ axes.T

    ours, theirs = (
        torch.tensor(LedoitWolf().fit(s.double()).covariance_) for s in (source, target)
    )
    root, inverse = power(ours, 0.5), power(ours, -0.5)
    matrix = (inverse @ power(root @ theirs @ root, 0.5) @ inverse).float()
    return lambda rows: target.mean(0) + (rows - source.mean(0)) @ matrix


METHODS = {
    "FlowMap": lambda source, target: (fl.FlowMap().fit(source, target)(source), target),
    "Harmony": harmony,
    "ComBat": combat,
    "shrunk affine": lambda source, target: (shrunk_affine(source, target)(source), target),
}


def scores(source, ours, moved, target, theirs):
    wrong = None if ours is None else wrong_kind(moved, ours, target, theirs)
    mixed = mixing(moved, ours, target, theirs)
    return {"Wrong cluster": wrong, "Mixing": mixed, "Neighbours kept": kept(source, moved)}


def batches(folder):
    rows, cases = [], reported(folder)
    for name, (source, ours, target, theirs) in cases.items():
        for method, correct in METHODS.items():
            found = scores(source, ours, *correct(source, target), theirs)
            rows.append({"Batches": name if method == "FlowMap" else "", "Method": method} | found)
    store("maps-batches", rows, dict.fromkeys(found, ".2f") | {"Wrong cluster": ".3f"})


def new_rows(folder):
    """A map is fitted on half of each batch, and carries the other half."""
    rows = []
    for name, (source, ours, target, theirs) in reported(folder).items():
        orders = [shuffled(torch.arange(len(side))).chunk(2) for side in (source, target)]
        transport, row = fl.FlowMap().fit(source[orders[0][0]], target[orders[1][0]]), {}
        for half, (a, b) in zip(("fitted", "new"), zip(*orders, strict=True), strict=True):
            kinds = (None, None) if ours is None else (ours[a], theirs[b])
            found = scores(source[a], kinds[0], transport(source[a]), target[b], kinds[1])
            row |= {f"{key}, {half}": value for key, value in found.items()}
        rows.append({"Batches": name} | dict(sorted(row.items())))
    store("maps-new-rows", rows, dict.fromkeys(row, ".2f"))


def wide(folder):
    rows = []
    for name, (source, _, target, _) in reported_wide(folder).items():
        (source, new), (target, held_out) = (shuffled(side).chunk(2) for side in (source, target))
        maps = {
            "Nothing": lambda rows: rows,
            "Shrunk affine": shrunk_affine(source, target),
            "FlowMap": fl.FlowMap().fit(source, target),
        }
        rows.append({"Batches": name} | {k: probe(m(new), held_out) for k, m in maps.items()})
    store("maps-wide", rows, dict.fromkeys(maps, ".2f"))


def pictures(folder):
    cases, figure = reported(folder), Figure((11, 8), layout="constrained")
    names = (
        "cell lines, opposite shares",
        "cell lines, no 293T in the target",
        "cytof, patient 2, baseline",
    )
    methods = {"before": lambda *pair: pair} | {k: METHODS[k] for k in METHODS if k != "ComBat"}
    for name, line in zip(names, figure.subplots(3, 4, sharex="row", sharey="row"), strict=True):
        source, ours, target, _ = cases[name]
        axes = torch.linalg.eigh(torch.cat([source, target]).T.cov()).eigenvectors[:, [-1, -2]]
        for panel, (method, correct) in zip(line, methods.items(), strict=True):
            moved, reference = (side @ axes for side in correct(source, target))
            panel.scatter(*reference.T, 4, "0.7", linewidths=0)
            panel.scatter(*moved.T, 3, np.where(ours, "tab:orange", "tab:blue"), linewidths=0)
            panel.set(title=method, xticks=[], yticks=[])
        line[0].set_ylabel(name)
    figure.savefig(ROOT / "docs" / "images" / "batch_effects.png", dpi=80)
