"""Many batches at once, beside Harmony: random cases, and the real sets."""

import harmonypy
import numpy as np
import torch

import flowlayers as fl
from benchmarks.data import cells, load
from benchmarks.maps.scores import kept, neighbours
from benchmarks.tables import store

SEED = 4100


def integrated(batches):
    return [transport(rows) for transport, rows in zip(fl.integrate(batches), batches, strict=True)]


def harmonised(batches):
    sizes = [len(rows) for rows in batches]
    names = {"batch": np.repeat(np.arange(len(batches)).astype(str), sizes)}
    result = harmonypy.run_harmony(
        torch.cat(batches).double().numpy(), names, "batch", verbose=False
    )
    return torch.tensor(np.array(result.Z_corr)).float().split(sizes)


METHODS = {"integrate": integrated, "Harmony": harmonised}


def scores(batches, corrected, classes):
    """Without `classes`, all rows are one class."""
    rows = torch.cat(list(corrected))
    batch = torch.cat([torch.full((len(part),), i) for i, part in enumerate(batches)])
    labels = torch.zeros_like(batch) if classes is None else torch.cat(classes)
    wrong = []
    for i in range(len(batches)):
        own, others = batch == i, batch != i
        votes = labels[others][neighbours(rows[own], rows[others])[:, :10]].mode(1).values
        wrong.append((votes != labels[own])[torch.isin(labels[own], labels[others])])
    found = expected = 0
    for label in labels.unique():
        members, sides = rows[labels == label], batch[labels == label]
        found += (sides[neighbours(members, members, True)] != sides[:, None]).float().mean(1).sum()
        expected += (len(sides) - sides.bincount()[sides]).sum() / (len(sides) - 1)
    return {
        "Wrong cluster": None if classes is None else float(torch.cat(wrong).float().mean()),
        "Mixing": float(found / expected),
        "Neighbours kept": np.mean([kept(*pair) for pair in zip(batches, corrected, strict=True)]),
    }


def real_sets(folder):
    for name in ("cell_lines", "pbmc_3500"):
        data = load(folder, name)
        parts = [data["batch"] == batch for batch in np.unique(data["batch"])]
        classes = [torch.tensor(data["y"][part]).long() for part in parts] if "y" in data else None
        yield name, [torch.tensor(data["x"][part]).float() for part in parts], classes
    days = [cells(folder, f"{patient}baseline{day}") for patient in (1, 2) for day in (1, 2)]
    yield "cytof, two patients on two days", *map(list, zip(*days, strict=True))


def many(folder):
    rows = []
    for name, batches, classes in real_sets(folder):
        for method, correct in METHODS.items():
            head = {"Set": name if method == "integrate" else "", "Method": method}
            rows.append(head | scores(batches, correct(batches), classes))
    store("maps-many", rows, {"Wrong cluster": ".3f", "Mixing": ".2f", "Neighbours kept": ".2f"})


def random_case(codes, labels, count):
    """Two to five classes in random proportions. Each batch, and each class in it, is shifted."""
    chosen = torch.randperm(10)[: int(torch.randint(2, 6, ()))]
    odds = torch.rand(10, count).square() + 0.1
    if len(chosen) > 2 and torch.rand(()) < 0.5:
        odds[chosen[0], 0] = 0
    used = torch.isin(labels, chosen)
    codes, labels = codes[used], labels[used]
    batch, unit = odds[labels].multinomial(1)[:, 0], codes.std(0).mean()
    shifts = 0.3 * torch.randn(count, 1, codes.shape[1]) + 0.15 * torch.randn(
        count, 10, codes.shape[1]
    )
    codes = (
        codes * (0.07 * torch.randn(count, codes.shape[1])).exp()[batch]
        + unit * shifts[batch, labels]
    )
    return [codes[batch == i] for i in range(count)], [labels[batch == i] for i in range(count)]


def random_cases(folder, cases=40):
    data = load(folder, "fashion_mnist_5k")
    pixels, labels = torch.tensor(data["x"]) / 255, torch.tensor(data["y"]).long()
    codes = (pixels - pixels.mean(0)) @ torch.linalg.eigh(pixels.T.cov()).eigenvectors[:, -25:]
    rows = []
    for count in (2, 5):
        runs = {method: [] for method in METHODS}
        for case in range(cases):
            torch.manual_seed(SEED + case)
            batches, classes = random_case(codes, labels, count)
            before = scores(batches, batches, classes)["Wrong cluster"]
            for method, correct in METHODS.items():
                wrong, *rest = scores(batches, correct(batches), classes).values()
                runs[method].append([wrong - before, *rest])
        for method, found in runs.items():
            harm, mixing, neighbours_kept = np.mean(found, 0)
            row = {"Mean harm": harm, "Worst harm": np.max(found, 0)[0], "Mixing": mixing}
            row["Neighbours kept"] = neighbours_kept
            rows.append({"Batches": count, "Method": method} | row)
    store("maps-random", rows, dict.fromkeys(row, ".3f"))
