"""The tables, and the cells that are hidden in them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mlxtend.data import autompg_data
from scipy.special import expit
from sklearn import datasets

SETTINGS = {"MCAR 30%": 0.3, "MCAR 50%": 0.5, "MCAR 80%": 0.8, "MAR 50%": 0.5}
# The forests are slow on the two wide tables, so those get fewer settings.
WIDE = {"Cancer": ("MCAR 50%", "MCAR 80%", "MAR 50%"), "Digits": ("MCAR 30%", "MAR 50%")}


class Case(NamedTuple):
    table: str
    setting: str
    seed: int
    truth: np.ndarray
    missing: np.ndarray
    labels: np.ndarray | None  # Two classes, for the paper's AUROC.
    stored: np.ndarray | None  # The authors' own imputation, where they hid the same cells.

    @property
    def gappy(self) -> np.ndarray:
        return np.where(self.missing, np.nan, self.truth)


def standardised(table: np.ndarray) -> np.ndarray:
    return (table - table.mean(0)) / table.std(0)


def tables() -> dict[str, np.ndarray]:
    """Complete tables, in standard deviations."""
    cars, consumption = autompg_data()
    curve = datasets.make_s_curve(1000, noise=0.05, random_state=0)[0][:, [0, 2]]
    # Pixels share one unit, so they share one scale. Those that are nearly always blank go.
    digits = datasets.load_digits().data[:500]
    digits = digits[:, (digits > 0).mean(0) > 0.1]
    return {
        "Cancer": standardised(datasets.load_breast_cancer().data),
        "Wine": standardised(datasets.load_wine().data),
        "Diabetes": standardised(datasets.load_diabetes().data),
        "Auto MPG": standardised(np.column_stack([cars[:, :7], consumption])),
        "S-curve": standardised(curve),
        "Digits": (digits - digits.mean(0)) / digits.std(),
    }


def hide(truth: np.ndarray, setting: str, seed: int) -> np.ndarray:
    """Choose the missing cells.

    MCAR hides every cell with the same chance. MAR keeps 30% of the columns whole, and hides a
    cell of the others with a chance that is logistic in those, and one half at their mean.
    """
    random = np.random.default_rng(seed)
    chance = np.full(truth.shape, SETTINGS[setting])
    if setting.startswith("MAR"):
        width = truth.shape[1]
        whole = random.permutation(width)[: max(1, round(0.3 * width))]
        chance = expit(standardised(truth[:, whole] @ random.normal(size=(len(whole), width))))
        chance[:, whole] = 0
    return random.random(truth.shape) < chance


def cases(seeds: int, data: Path | None) -> Iterator[Case]:
    """Every table, setting and seed. With `data`, Cancer takes the authors' masks."""
    paper = np.load(data / "breast_cancer_paper.npz") if data else None
    diagnosis = datasets.load_breast_cancer().target
    for seed in range(seeds):
        for name, truth in tables().items():
            for setting in WIDE.get(name, SETTINGS):
                missing, labels, stored = hide(truth, setting, seed), None, None
                if name == "Cancer":
                    labels = diagnosis
                    if paper and setting.startswith("MCAR"):
                        at = list(paper["missing_rate"]).index(SETTINGS[setting]), seed
                        missing = ~paper["observed"][at]
                        stored = np.where(missing, paper["imputed"][at], truth)
                yield Case(name, setting, seed, truth, missing, labels, stored)
