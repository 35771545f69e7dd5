"""The tables of quality. Each function takes a seed, and yields rows."""

import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import cross_val_score

import flowlayers as fl
from benchmarks.flows.cases import (
    ENTRIES,
    TARGETS,
    by_callback,
    gaussian,
    halves,
    mixture,
    with_rare_mode,
)
from benchmarks.quality import nearest_distance, quality, spread, w2

DIVERGENCES = ["forward_kl", "pearson", "neyman", "hellinger", "jensen_shannon", "total_variation"]


def over_floor(name, moved, train, held_out):
    scale = 1 if name == "digits" else train.std(0)  # Some pixels are always blank.
    return w2(moved / scale, held_out / scale) / w2(train / scale, held_out / scale)


def error(moved, truth):
    return float((moved - truth).square().mean().sqrt())


def ends(seed):
    for name in TARGETS:
        train, held_out = halves(name, seed)
        noise, scale = torch.randn_like(train), 1 if name == "digits" else train.std(0)
        moved = fl.flow(noise, train)
        others = fl.flow(noise, train, fl.KernelDensity()), by_callback(noise, train)
        ratios = [over_floor(name, rows, train, held_out) for rows in (moved, *others)]
        values = quality(moved / scale, held_out / scale, train / scale)
        yield {
            "Target": name,
            **dict(zip(["`flow`", "With `KernelDensity`", "Callback"], ratios, strict=True)),
            "1-NN, particles": values["particle_accuracy"],
            "1-NN, held-out": values["target_accuracy"],
            "Copies": values["copies"],
            "Copies by chance": values["copies_by_chance"],
        }


def divergences(seed):
    for divergence in DIVERGENCES:
        row = {"Divergence": f"`{divergence}`"}
        for name in ("moons", "three distant modes"):
            train, held_out = halves(name, seed)
            moved = fl.flow(torch.randn_like(train), train, fl.LocalLinear(divergence))
            row[name.capitalize()] = over_floor(name, moved, train, held_out)
        yield row


def modes(seed):
    torch.manual_seed(seed)
    column = torch.cat([(torch.arange(1000) < 30)[:, None], torch.randn(1000, 2)], 1)
    cases = {
        "1% of 1,000, d = 2": (with_rare_mode(1000, 10), 10),
        "5% of 500, d = 2": (with_rare_mode(500, 25), 10),
        "1% of 1,000, d = 10": (with_rare_mode(1000, 10, 10, 8.0), 4),
        "30 ones in a 0/1 column of 1,000": (column, 0.5),
    }
    for name, (target, border) in cases.items():
        noise = torch.randn_like(target)
        rows = {"Target": target, "`flow`": fl.flow(noise, target)}
        rows["Callback"] = by_callback(noise, target)
        yield {"Mode": name} | {key: int((x[:, 0] > border).sum()) for key, x in rows.items()}


def spreads(seed):
    torch.manual_seed(seed)
    for d in (2, 10, 64):
        for kind, draw in (("Gaussian", gaussian(d)), ("mixture", mixture(d))):
            for n, m in ((100, 1000), (1000, 100)):
                noise, target = torch.randn(n, d), draw(m)
                row = {"Target": kind, "d": d, "Particles": n, "Rows": m}
                yield row | {
                    key: spread(run(noise, target), target) for key, run in ENTRIES.items()
                }


def copies(seed):
    torch.manual_seed(seed)
    for d in (12, 20, 50):
        for kind, draw in (("Gaussian", gaussian(d)), ("mixture", mixture(d, 5, 1.5))):
            train, held_out = draw(600), draw(600)
            moved = fl.flow(torch.randn(600, d), train)
            sides = torch.cat([moved, held_out]), torch.arange(1200) < 600
            judge = HistGradientBoostingClassifier(max_iter=40, max_bins=32)
            yield {
                "Target": kind,
                "d": d,
                "Nearest row": nearest_distance(moved, train) / nearest_distance(held_out, train),
                "Copies": quality(moved, held_out, train)["copies"],
                "AUC": cross_val_score(judge, *sides, cv=3, scoring="roc_auc").mean(),
            }


def stillness(seed):
    for name in TARGETS:
        train, held_out = halves(name, seed)
        moved, deviation = fl.flow(held_out, train), train.var(0).mean().sqrt()
        scale = deviation if name == "digits" else train.std(0)
        yield {"Target": name, "Movement": error(moved / scale, held_out / scale)}


def batch_effects(seed):
    import ot

    torch.manual_seed(seed)
    distortions = {"× 1.2, shifted": lambda x: 1.2 * x + 1, "bent": lambda x: x + x.square() / 20}
    for d in (5, 20):
        draw = mixture(d)
        clean, target = draw(600), draw(600)
        for name, distort in distortions.items():
            rows, peer = distort(clean), ot.da.LinearTransport()
            mapped = peer.fit(Xs=rows.double(), Xt=target.double()).transform(Xs=rows.double())
            yield {
                "Distortion": name,
                "d": d,
                "Before": error(rows, clean),
                "`flow`": error(fl.flow(rows, target), clean),
                "POT's affine map": error(mapped, clean),
            }


def prototypes(seed):
    """Five a class follow the digits while these are mapped and shifted, 1% further each batch."""
    torch.manual_seed(seed)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels, order = pixels.float() / 16, torch.randperm(len(labels))
    train, test = order[:1200], order[1200:]
    start, end = torch.randn(2, 64, 32) / 8
    classes = torch.arange(50) % 10

    def features(rows, time):
        return pixels[rows] @ start.lerp(end, time) + time

    def accuracy(points):
        guesses = classes[torch.cdist(features(test, 1.0), points).argmin(1)]
        return 100 * float((guesses == labels[test]).float().mean())

    noise = fl.Samples(torch.randn(50, 32), labels=classes)
    flows = {
        "`ParticleFlow`": fl.ParticleFlow(noise),
        "with `onto_rows=True`": fl.ParticleFlow(noise, onto_rows=True),
    }
    for step in range(150):
        rows = train[torch.randperm(1200)[:128]]
        for flow in flows.values():
            flow.step(fl.Samples(features(rows, min(step / 100, 1.0)), labels=labels[rows]))
    for name, flow in flows.items():
        yield {"Prototypes": name, "Accuracy, %": accuracy(flow.particles.points)}
    final = [features(train[labels[train] == label], 1.0) for label in range(10)]
    drawn = torch.stack([x[:5] for x in final], 1).flatten(0, 1)
    yield {"Prototypes": "random rows of the final features", "Accuracy, %": accuracy(drawn)}
    centres = [torch.tensor(KMeans(5, random_state=seed).fit(x).cluster_centers_) for x in final]
    points = torch.stack(centres, 1).flatten(0, 1).float()
    yield {"Prototypes": "k-means on the final features", "Accuracy, %": accuracy(points)}
