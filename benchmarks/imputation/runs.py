"""Running an imputer on a case, once."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.imputation.cases import Case

DRAWS = 9  # A tenth draw falls between the least and the greatest of nine 80% of the time.


def run(name: str, impute: Callable, case: Case, cache: Path | None) -> np.ndarray:
    """What `impute` makes of `case`. It is kept in the `cache` folder, if there is one."""
    if cache is None:
        return impute(case.gappy, case.seed)
    masks = "own" if case.stored is None else "paper"
    file = cache / name / f"{case.table} {case.setting} {masks} {case.seed}.npy"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, impute(case.gappy, case.seed))
    return np.load(file)


def repeated(impute: Callable) -> Callable:
    """Turn an imputer that draws once into one that draws `DRAWS` times."""
    return lambda table, seed: np.stack([impute(table, DRAWS * seed + i) for i in range(DRAWS)])
