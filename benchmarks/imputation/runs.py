"""Running an imputer on a case, once."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.imputation.cases import Case

DRAWS = 9  # A tenth draw falls between the least and the greatest of nine 80% of the time.


def run(name: str, impute: Callable, case: Case, cache: Path) -> tuple[np.ndarray, float]:
    """What `impute` makes of `case`, and its CPU seconds. Both are kept in the `cache` folder."""
    masks = "own" if case.stored is None else "paper"
    file = cache / name / f"{case.table} {case.setting} {masks} {case.seed}.npz"
    if not file.exists():
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            filled = impute(case.gappy, case.seed)
        seconds = time.process_time() - start
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, filled=filled, seconds=seconds)
    with np.load(file) as result:
        return result["filled"], float(result["seconds"])


def repeated(impute: Callable) -> Callable:
    """Turn an imputer that draws once into one that draws `DRAWS` times."""
    return lambda table, seed: np.stack([impute(table, DRAWS * seed + i) for i in range(DRAWS)])
