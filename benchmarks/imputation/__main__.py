"""Accuracy and time of FlowImputer and its peers.

python -m benchmarks.imputation [--data FOLDER] [--ours | --time] [--seeds 5] [--cache FOLDER]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from functools import lru_cache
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
from benchmarks.partial import store_rows
from benchmarks.tables import store
from flowlayers import FlowWarning
from flowlayers.sklearn import FlowImputer


def ours(draws=None, **options):
    """The estimate for None, one draw for 1, and else a stack of draws."""

    def impute(table, seed):
        imputer = fitted(table.tobytes(), table.shape, seed, **options)
        filled = imputer.sample(table, draws) if draws else imputer.transform(table)
        return filled[0] if draws == 1 else filled

    return impute


@lru_cache(4)
def fitted(cells, shape, seed, **options):
    """A case's estimate and draws come from one fit."""
    return FlowImputer(random_state=seed, **options).fit(np.frombuffer(cells).reshape(shape))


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
    ("The paper's flow, draw", "flow_paper", ours(1, method="paper")),
    ("`FlowImputer` draw, no flow", "flow_none_draw", ours(1, steps=0)),
    ("**`FlowImputer` draw**", "flow_draw", ours(1)),
]
MANY_DRAWS = {
    "iterative_draw": repeated(peers.iterative_draw),
    "mice_forest": repeated(peers.mice_forest),
    "gaussian_draw": lambda table, seed: peers.gaussian_draws(table, seed, DRAWS),
    "flow_paper": ours(DRAWS, method="paper"),
    "flow_none_draw": ours(DRAWS, steps=0),
    "flow_draw": ours(DRAWS),
}
SLOW = ("iterative_draw", "mice_forest", "flow_paper")  # repeated on the few cases only
OURS = ("flow_none", "flow", "flow_none_draw", "flow_draw")
TIMED = ("Cancer", "S-curve")  # a wide table and a narrow one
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


def measure(case: Case, cache: Path | None, methods: list) -> Iterator[dict]:
    about = {"table": case.table, "setting": case.setting, "paper": case.stored is not None}
    few = case.seed == 0 and case.table not in WIDE
    for label, name, impute in methods:
        filled = run(name, impute, case, cache)
        row = {"Imputer": label, **about, **scores(case, filled)}
        if name in MANY_DRAWS and (few or name not in SLOW):
            covered = coverage(case, run(f"{name}_repeated", MANY_DRAWS[name], case, cache))
            row["Coverage"] = np.nan if name in SLOW else covered
            row["Coverage, few"] = covered if few else np.nan
        yield row
    if case.stored is not None:
        yield {"Imputer": STORED, **about, **scores(case, case.stored)}


def keep(name: str, frame: pd.DataFrame, digits: list[int]) -> None:
    rows = frame.astype(object).where(frame.notna(), None).reset_index().to_dict("records")
    store_rows(name, rows, {title: f".{n}f" for title, n in zip(frame, digits, strict=True)})


def report(results: pd.DataFrame) -> None:
    everywhere = results[results.Imputer != STORED]
    columns = {"RMSE": 3, "ED": 1, "Coverage": 1, "Coverage, few": 1, "AUROC": 3}
    means = everywhere.groupby("Imputer", sort=False)[list(columns)].mean()
    keep("imputation_means", means, list(columns.values()))
    for score, digits, methods in [("RMSE", 3, ESTIMATES[1:]), ("ED", 1, ONE_DRAW)]:
        chosen = everywhere[everywhere.Imputer.isin([label for label, _, _ in methods])]
        frame = chosen.pivot_table(score, "Imputer", "table", sort=False)
        keep(f"imputation_{score.lower()}", frame, [digits] * frame.shape[1])
    if results.paper.any():
        frame = results[results.paper].pivot_table(
            ["RMSE", "ED", "AUROC"], "Imputer", "setting", sort=False
        )
        frame.columns = [f"{score}, {setting[-3:]}" for score, setting in frame.columns]
        keep("imputation_cancer", frame, [3, 3, 1, 1, 3, 3])


def times() -> None:
    """Of a fit and one filling, with half of the cells missing."""
    chosen = [c for c in cases(1, None) if c.setting == "MCAR 50%" and c.table in TIMED]
    rows = []
    for label, _, impute in ESTIMATES[1:] + ONE_DRAW:
        impute(chosen[0].gappy[:50, :3], 0)  # A first call pays for imports.
        rows.append({"Imputer": label})
        for case in chosen:
            fitted.cache_clear()
            start = time.process_time()
            impute(case.gappy, case.seed)
            rows[-1][f"{case.table}, s"] = time.process_time() - start
    store("imputation_time", rows, {f"{table}, s": ".2f" for table in TIMED})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with breast_cancer_paper.npz")
    parser.add_argument("--ours", action="store_true", help="keep the peers' stored rows")
    parser.add_argument("--time", action="store_true", help="measure time, and not accuracy")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cache", type=Path, help="keeps the fillings; empty it after a change")
    args = parser.parse_args()
    methods = [method for method in ESTIMATES + ONE_DRAW if method[1] in OURS or not args.ours]
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", FlowWarning)  # These tables are sound, so any is a false alarm.
    with threadpool_limits(1):
        if args.time:
            return times()
        every = cases(args.seeds, args.data)
        report(pd.DataFrame(row for case in every for row in measure(case, args.cache, methods)))


if __name__ == "__main__":
    main()
