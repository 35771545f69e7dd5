"""Accuracy and time of FlowImputer and its peers, as Markdown tables.

python -m benchmarks.imputation [--data FOLDER] [--seeds 5] [--cache outputs/imputation]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.svm import LinearSVC
from threadpoolctl import threadpool_limits

from benchmarks.imputation import peers
from benchmarks.imputation.cases import WIDE, Case, cases
from benchmarks.imputation.runs import DRAWS, repeated, run
from flowlayers.sklearn import FlowImputer


def ours(**options):
    return lambda table, seed: FlowImputer(random_state=seed, **options).fit_transform(table)


def our_draws(**options):
    def impute(table, seed):
        return FlowImputer(random_state=seed, **options).fit(table).sample(table, DRAWS)

    return impute


# Each row of the results: its label, its folder in the cache, and the imputer.
ESTIMATES = [
    ("Column means", "means", peers.means),
    ("`KNNImputer`", "neighbours", peers.neighbours),
    ("`IterativeImputer`", "iterative", peers.iterative),
    ("Iterated forests", "forests", peers.forests),
    ("Sinkhorn", "sinkhorn", peers.sinkhorn),
    ("Gaussian EM", "gaussian", peers.gaussian),
    ("`FlowImputer`, no flow", "flow_none", ours(steps=0)),
    ("**`FlowImputer`**", "flow", ours()),
]
ONE_DRAW = [
    ("`IterativeImputer` draw", "iterative_draw", peers.iterative_draw),
    ("miceforest", "mice_forest", peers.mice_forest),
    ("Gaussian EM draw", "gaussian_draw", lambda x, seed: peers.gaussian_draws(x, seed, 1)[0]),
    ("The paper's flow, draw", "flow_paper", ours(method="paper", sample_posterior=True)),
    ("`FlowImputer` draw, no flow", "flow_none_draw", ours(steps=0, sample_posterior=True)),
    ("**`FlowImputer` draw**", "flow_draw", ours(sample_posterior=True)),
]
MANY_DRAWS = {
    "iterative_draw": repeated(peers.iterative_draw),
    "mice_forest": repeated(peers.mice_forest),
    "gaussian_draw": lambda table, seed: peers.gaussian_draws(table, seed, DRAWS),
    "flow_paper": our_draws(method="paper"),
    "flow_none_draw": our_draws(steps=0),
    "flow_draw": our_draws(),
}
SLOW = ("iterative_draw", "mice_forest", "flow_paper")  # repeated on the few cases only
STORED = "The authors' stored results"


def energy_distance(x, y):
    return 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean()


def scores(case: Case, filled: np.ndarray) -> dict[str, float]:
    result = {
        "RMSE": np.sqrt(np.square(filled - case.truth)[case.missing].mean()),
        "ED": 1000 * energy_distance(filled, case.truth),
    }
    if case.labels is not None:
        folds = StratifiedKFold(5, shuffle=True, random_state=case.seed)
        areas = cross_val_score(LinearSVC(), filled, case.labels, cv=folds, scoring="roc_auc")
        result["AUROC"] = areas.mean()
    return result


def coverage(case: Case, draws: np.ndarray) -> float:
    inside = (draws.min(0) <= case.truth) & (case.truth <= draws.max(0))
    return 100 * inside[case.missing].mean()


def measure(case: Case, cache: Path) -> Iterator[dict]:
    about = {"table": case.table, "setting": case.setting, "paper": case.stored is not None}
    few = case.seed == 0 and case.table not in WIDE
    for label, name, impute in ESTIMATES + ONE_DRAW:
        filled, seconds = run(name, impute, case, cache)
        row = {"Imputer": label, **about, **scores(case, filled), "Seconds": seconds}
        if name in MANY_DRAWS and (few or name not in SLOW):
            covered = coverage(case, run(f"{name}_repeated", MANY_DRAWS[name], case, cache)[0])
            row["Coverage"] = np.nan if name in SLOW else covered
            row["Coverage, few"] = covered if few else np.nan
        yield row
    if case.stored is not None:
        yield {"Imputer": STORED, **about, **scores(case, case.stored)}


def show(title: str, frame: pd.DataFrame, digits: list[int]) -> None:
    print(f"\n{title}\n\n| Imputer | {' | '.join(frame.columns)} |\n|---|{'--:|' * len(digits)}")
    for label, row in frame.iterrows():
        cells = ["" if np.isnan(x) else f"{x:.{n}f}" for x, n in zip(row, digits, strict=True)]
        print(f"| {label} | {' | '.join(cells)} |")


def report(results: pd.DataFrame) -> None:
    everywhere = results[results.Imputer != STORED]
    columns = {"RMSE": 3, "ED": 1, "Coverage": 1, "Coverage, few": 1, "AUROC": 3, "Seconds": 2}
    means = everywhere.groupby("Imputer", sort=False)[list(columns)].mean()
    show("Means over all cases", means, list(columns.values()))
    for score, digits, methods in [
        ("RMSE", 3, ESTIMATES),
        ("ED", 1, ONE_DRAW),
        ("Coverage", 1, ONE_DRAW),
        ("Seconds", 2, ESTIMATES),
    ]:
        chosen = everywhere[everywhere.Imputer.isin([label for label, _, _ in methods])]
        parts = [
            chosen.pivot_table(score, "Imputer", by, sort=False) for by in ("table", "setting")
        ]
        frame = pd.concat([parts[0], parts[1].sort_index(axis=1)], axis=1)
        show(f"{score}, by table and by setting", frame, [digits] * frame.shape[1])
    if results.paper.any():
        frame = results[results.paper].pivot_table(
            ["RMSE", "ED", "AUROC"], "Imputer", "setting", sort=False
        )
        frame.columns = [f"{score}, {setting[-3:]}" for score, setting in frame.columns]
        show("Cancer, with the authors' masks", frame, [3, 3, 1, 1, 3, 3])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with breast_cancer_paper.npz")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cache", type=Path, default=Path("outputs/imputation"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        rows = [row for case in cases(args.seeds, args.data) for row in measure(case, args.cache)]
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
