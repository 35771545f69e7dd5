"""Pairs of real batches. Each is (source, its kinds, target, its kinds); kinds may be None."""

import numpy as np
import torch

from benchmarks.data import cells, distinct_reviews, load, shuffled


def cell_lines(folder, ours, theirs, seed=0):
    """So many Jurkat and 293T cells from the pure batches, and from the mixed one."""
    data = load(folder, "cell_lines")

    def batch(names, counts):
        parts = [
            shuffled(data["x"][(data["batch"] == name) & (data["y"] == kind)], seed)[:count]
            for kind, (name, count) in enumerate(zip(names, counts, strict=True))
        ]
        kinds = np.repeat([0, 1], [len(part) for part in parts])
        return torch.tensor(np.concatenate(parts)).float(), torch.tensor(kinds)

    return *batch(("jurkat", "t293"), ours), *batch(("half", "half"), theirs)


def blood(folder, ours, theirs):
    data = load(folder, "pbmc_3500")
    source, target = (torch.tensor(data["x"][data["batch"] == b]).float() for b in (ours, theirs))
    return source, None, target, None


def two_days(folder, name):
    return *cells(folder, f"{name}1"), *cells(folder, f"{name}2")


def close_kinds(folder, digits, seed=0):
    """Two similar digits in 30 principal components, 4:1 and 1:4, with a shift and a stretch."""
    data, generator = load(folder, "mnist_10k"), torch.Generator().manual_seed(seed)
    pixels = torch.tensor(data["x"]) / 255
    codes = (pixels - pixels.mean(0)) @ torch.linalg.eigh(pixels.T.cov()).eigenvectors[:, -30:]
    first, second = (shuffled(codes[data["y"] == digit], seed) for digit in digits)
    source, target = (
        torch.cat([first[:680], second[:170]]),
        torch.cat([first[680:850], second[170:850]]),
    )
    stretch, shift = torch.randn(2, 30, generator=generator)
    source = source * (0.1 * stretch).exp() + 0.5 * codes.std(0) * shift
    return source, torch.arange(850).ge(680).long(), target, torch.arange(850).ge(170).long()


def reviews(folder, key, ours, theirs):
    data = distinct_reviews(folder)
    source, target = (
        torch.tensor(data["x"][np.isin(data[key], v)]).float() for v in (ours, theirs)
    )
    return source, None, target, None


def digits(folder, ours, theirs):
    source, target = (load(folder, f"digits_{name}") for name in (ours, theirs))
    parts = [(torch.tensor(d["x"]).float(), torch.tensor(d["y"]).long()) for d in (source, target)]
    return *parts[0], *parts[1]


def two_digits(folder, ours, theirs):
    data = load(folder, "mnist_10k")
    source, target = (torch.tensor(data["x"][data["y"] == digit]) / 255 for digit in (ours, theirs))
    return source, None, target, None


def reported(folder):
    return {
        "cell lines, equal shares": cell_lines(folder, (600, 600), (400, 400)),
        "cell lines, opposite shares": cell_lines(folder, (630, 70), (100, 400)),
        "cell lines, no 293T in the source": cell_lines(folder, (800, 0), (400, 400)),
        "cell lines, no 293T in the target": cell_lines(folder, (600, 600), (400, 0)),
        "digits 3 and 5, opposite shares": close_kinds(folder, (3, 5)),
        "blood, C onto B": blood(folder, "C", "B"),
        "cytof, patient 2, baseline": two_days(folder, "2baseline"),
        "cytof, patient 2, 3 months": two_days(folder, "23month"),
    }


def reported_wide(folder):
    return {
        "reviews, 1-2 stars onto 4-5": reviews(folder, "stars", (1, 2), (4, 5)),
        "MNIST onto USPS": digits(folder, "mnist", "usps"),
        "MNIST, 3 onto 8": two_digits(folder, 3, 8),
        "MNIST, 5 onto 1": two_digits(folder, 5, 1),
    }
