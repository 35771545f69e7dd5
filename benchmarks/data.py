"""Public data sets, read from a folder of NumPy archives. docs/results/data.md lists them."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch

import flowlayers as fl


def run_parts(*parts):
    """Call the functions that the command line names, or all, with the folder of the data."""
    parser, named = argparse.ArgumentParser(), {part.__name__: part for part in parts}
    parser.add_argument("--data", required=True, help="the folder of the archives")
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(named)}")
    arguments = parser.parse_args()
    for kind in (FutureWarning, UserWarning):  # the peers'
        warnings.simplefilter("ignore", kind)
    warnings.simplefilter("default", fl.FlowWarning)
    for name in arguments.parts or named:
        named[name](arguments.data)


def load(folder, name):
    return dict(np.load(Path(folder) / f"{name}.npz"))


def shuffled(rows, seed=0):
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))]


def wide_pairs(folder):
    """Text embeddings and pixels: two random halves of each, and two sets of classes."""
    reviews, clothes = load(folder, "cebab_minilm"), load(folder, "fashion_mnist_5k")
    text, pixels = torch.tensor(reviews["x"]).float(), torch.tensor(clothes["x"]) / 255
    sides = {
        "reviews, two halves": shuffled(text).chunk(2),
        "reviews, 1-2 stars and 4-5": [
            text[np.isin(reviews["stars"], s)] for s in ((1, 2), (4, 5))
        ],
        "clothes, two halves": shuffled(pixels).chunk(2),
        "clothes, five classes each": [pixels[clothes["y"] // 5 == half] for half in (0, 1)],
    }
    return {name: [shuffled(side) for side in pair] for name, pair in sides.items()}


def distinct_reviews(folder):
    """`cebab_minilm` with one row for each review, since its edits are near-copies."""
    data = load(folder, "cebab_minilm")
    first = np.unique(data["review"], return_index=True)[1]
    return {key: values[first] for key, values in data.items()}


def cells(folder, name):
    """The logarithms of a `cytof` batch's counts, and which cells are CD8."""
    data = load(folder, "cytof")
    return torch.tensor(data[f"x_{name}"]).float().log1p(), torch.tensor(data[f"y_{name}"]).long()
