"""Accuracy after domain adaptation: FlowAdapter, its parts, and its peers.

    python -m benchmarks.adaptation DATA [--table peers|parts|harm] [--ours] [--cache FILE]

DATA is a folder of archives such as surf_amazon.npz; docs/results/adaptation.md describes them.
"""

import argparse
import shelve
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from sklearn.model_selection import ParameterGrid, train_test_split

from benchmarks.adaptation import peers
from benchmarks.adaptation.protocol import (
    CHANGES,
    DOMAINS,
    REPORTED,
    TUNING,
    adapted,
    classify,
    load,
    prepare,
    read,
    rows_kept,
)
from benchmarks.partial import store_rows
from benchmarks.tables import store

FEATURES = ["SURF", "GoogLeNet", "DeCAF6", "Digits"]
PAPER = {"labeller": ["jdot"], "relabel": [False], "shift_threshold": [None]}

# Each row has a method and the grid that it is tuned on.
PEERS = {
    "Source only": (peers.source_only, {}),
    "CORAL": (peers.coral, {"reg": ["auto", 0.1, 0.5, 0.9]}),
    "Subspace alignment": (peers.subspace_alignment, {"components": [20, 40, 60, 80]}),
    "Sinkhorn": (peers.sinkhorn, {"reg": [0.1, 0.2, 0.3, 0.5, 1]}),
    "Class-regularised transport": (
        peers.class_regularised,
        {"reg": [0.1, 0.2, 0.3, 0.5], "class_reg": [0.03, 0.1, 0.3, 1, 3]},
    ),
    "JDOT": (peers.jdot, {"label_cost": [0.3, 1], "ridge": [1, 3, 10]}),
    "MMD flow, JDOT's labels": (peers.mmd_flow, {"guess": ["jdot"], "steps": [3, 10, 30, 100]}),
    "The paper's recipe": (adapted, PAPER),
    "FlowAdapter": (adapted, {}),
}
PARTS = {
    "The labeller alone": (peers.labeller_alone, {}),
    "Self-training of the SVM": (peers.self_trained_svm, {"share": [0.5, 0.8, 1]}),
    "Self-training of the labeller": (peers.self_trained_labeller, {"rounds": [1, 3, 8]}),
    "MMD flow, the labeller's labels": (
        peers.mmd_flow,
        {"guess": ["graph"], "steps": [3, 10, 30, 100]},
    ),
    "FlowAdapter, labelling once": (adapted, {"relabel": [False]}),
    "FlowAdapter, always moving": (adapted, {"shift_threshold": [None]}),
}


def accuracy_table(table, methods, folder, cache):
    def accuracy(name, options, pair):
        problem, truth = load(folder, *pair)
        key = repr((name, options, pair))
        if key not in cache:
            cache[key] = methods[name][0](problem, **options)
        return 100 * np.mean(cache[key] == truth)

    def line(name):
        grid = list(ParameterGrid(methods[name][1]))
        tuning = [np.mean([accuracy(name, options, pair) for pair in TUNING]) for options in grid]
        best = grid[np.argmax(tuning)]
        scores = {pair: accuracy(name, best, pair) for pair in REPORTED}
        tuned = [f"{key} {best[key]}" for key, tried in methods[name][1].items() if tried[1:]]
        figures = dict(zip(titles, [*by_features(scores), max(tuning)], strict=True))
        return {"Accuracy, %": name, **figures, "Tuned to": ", ".join(tuned)}

    titles = [*FEATURES, "All 18", "Tuning pairs"]
    store_rows(f"adaptation_{table}", map(line, methods), dict.fromkeys(titles, ".1f"))


def harm_table(folder):
    """The reported pairs with their target's classes changed, and each domain against itself."""

    def halves(features, domain):
        rows, labels = read(folder, features, domain)
        return train_test_split(rows, labels, test_size=0.5, stratify=labels, random_state=0)

    def across(features, first, second):
        (source, labels), (target, truth) = (read(folder, features, d) for d in (first, second))
        return source, target, labels, truth

    def line(name, cases, split, change):
        before, after = {}, {}
        for seed, case in enumerate(cases):
            source, target, labels, truth = split(*case)
            kept = rows_kept(truth, change, seed)
            problem = prepare(source, labels, target[kept])
            before[case] = 100 * np.mean(classify(*problem) == truth[kept])
            after[case] = 100 * np.mean(adapted(problem) == truth[kept])
        gains = {case: after[case] - before[case] for case in cases}
        figures = dict(zip(titles, [*by_features(gains), min(gains.values())], strict=True))
        start = {"Source only, %": by_features(before)[-1]}
        return {"Change, in points": f"{name}, {change.lower()}", **start, **figures}

    titles = [*FEATURES, "All", "Worst case"]
    domains = [(features, domain) for features in DOMAINS for domain in DOMAINS[features]]
    lines = [line("One domain", domains, halves, change) for change in CHANGES]
    lines += [line("Two domains", REPORTED, across, change) for change in CHANGES[1:]]
    store("adaptation_harm", lines, dict.fromkeys(titles, "+.1f") | {"Source only, %": ".1f"})


def by_features(scores):
    """The mean for each kind of features, then the mean of all."""
    groups = [[score for case, score in scores.items() if case[0] == kind] for kind in DOMAINS]
    return [float(np.mean(group)) for group in (*groups, list(scores.values()))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--table", choices=["peers", "parts", "harm"], help="by default, all")
    parser.add_argument("--ours", action="store_true", help="rerun only the rows with our flow")
    parser.add_argument("--cache", help="a file that keeps predictions; delete it after a change")
    arguments = parser.parse_args()
    with shelve.open(arguments.cache) if arguments.cache else nullcontext({}) as cache:
        for table, methods in (("peers", PEERS), ("parts", PARTS)):
            if arguments.table in (None, table):
                chosen = {k: v for k, v in methods.items() if v[0] is adapted or not arguments.ours}
                accuracy_table(table, chosen, arguments.data, cache)
    if arguments.table in (None, "harm"):
        harm_table(arguments.data)


if __name__ == "__main__":
    main()
