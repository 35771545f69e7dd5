"""The pairs of domains, their preprocessing, and the classifier that every method ends with."""

from functools import cache
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from flowlayers.sklearn import FlowAdapter

DOMAINS = {
    "surf": ["amazon", "caltech", "dslr", "webcam"],
    "googlenet": ["amazon", "dslr", "webcam"],
    "decaf6": ["dslr", "webcam"],
    "digits": ["mnist", "usps"],
}
CHANGES = ["Same proportions", "Other proportions", "Half the classes absent"]
TUNING = [
    ("surf", "amazon", "webcam"),
    ("surf", "caltech", "amazon"),
    ("surf", "webcam", "dslr"),
    ("surf", "dslr", "caltech"),
]
REPORTED = [
    (features, *pair)
    for features, domains in DOMAINS.items()
    for pair in permutations(domains, 2)
    if (features, *pair) not in TUNING
]


class Problem(NamedTuple):
    """All that a method may see. The target's labels are kept apart."""

    source: np.ndarray
    labels: np.ndarray
    target: np.ndarray


def read(folder: Path, features: str, domain: str):
    """The rows and labels of one domain; SURF counts become z-scored frequencies."""
    with np.load(folder / f"{features}_{domain}.npz") as archive:
        rows, labels = archive["x"].astype(np.float64), archive["y"].astype(np.int64)
    if features == "surf":
        rows = scale(rows / rows.sum(1, keepdims=True))
    return rows, labels


def prepare(source, labels, target) -> Problem:
    """Centre each domain, keep 100 pooled principal components, scale to unit mean square."""
    pooled = np.vstack([source - source.mean(0), target - target.mean(0)])
    solver = "covariance_eigh" if pooled.shape[1] < 1500 else "full"
    pooled = PCA(min(100, *pooled.shape), svd_solver=solver).fit_transform(pooled)
    pooled /= np.sqrt((pooled**2).sum(1).mean())
    return Problem(pooled[: len(source)], labels, pooled[len(source) :])


@cache
def load(folder: Path, features: str, source: str, target: str):
    """A prepared pair of domains, and the target's true labels."""
    rows, truth = read(folder, features, target)
    return prepare(*read(folder, features, source), rows), truth


def svm(target) -> SVC:
    """The classifier of the protocol."""
    return SVC(C=10, gamma=1 / np.median(pdist(target, "sqeuclidean")))


def classify(rows, labels, target):
    """Train that classifier on `rows`, and label the target."""
    return svm(target).fit(rows, labels).predict(target)


def adapted(problem: Problem, **options):
    """The same, after `FlowAdapter` has moved the source."""
    source, labels, target = problem
    moved = FlowAdapter(random_state=0, **options).fit_transform(source, labels, target=target)
    return classify(moved, labels, target)


def rows_kept(truth, change: str, seed: int):
    """Which target rows remain when classes are thinned up to tenfold, or half are removed."""
    random, classes = np.random.default_rng(seed), truth.max() + 1
    rank = random.permutation(classes)[truth]
    chances = [1, 0.1 ** (rank / (classes - 1)), rank >= classes // 2]
    return random.random(len(truth)) < chances[CHANGES.index(change)]
