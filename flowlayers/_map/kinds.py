"""Weights under which two batches hold each kind of row in the same share.

The intercept of a local fit, p/q, is the ratio of a kind's shares. The kernel here follows each
batch's own neighbours: it is even within a kind, however long or bent, and fades across the gaps
between kinds. So it sees shares, and is blind to how well the batches lie on each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.samples import Cloud
from flowlayers._base.whitening import principal_axes
from flowlayers._estimators.clusters import clusters_of
from flowlayers._map.carried import Units
from flowlayers._map.coarse import AFFINE, EVERYTHING, SCALES, SHIFT, Fitter
from flowlayers._map.columns import some, units_of
from flowlayers._map.judge import chosen_rows
from flowlayers._ops.neighbours import nearest, nearest_others

_AXES = 32  # Kinds are told apart in so many leading directions.
_LANDMARKS = 1000  # rows of each batch, which stand for the others
_NEAREST = 4  # rows that stand for a row's surroundings in a batch
_UNEVEN = 0.04  # of the log of two shares' ratio: the excess that such shares leave by themselves
_FURTHEST = 100.0  # units; a start from further off is no different
_PASSES = 8  # A kernel blurs close kinds. Each pass measures what the last one's weights left.
_ALIGNED = 0.08  # the log of a ratio of distances
_FAR = 0.6  # A kind whose counterparts are e to this power further than its own rows has none.
_RARE = 0.01  # A ratio of shares below this is no counterpart.
_BETTER = 0.05  # of the excess: by so much a bolder start must beat a milder one


class Shares(NamedTuple):
    """For the source's rows and the target's, each (1, rows)."""

    weights: tuple[Tensor, Tensor]  # factors, which even out the kinds
    matched: tuple[Tensor, Tensor]  # from 0 to 1: whether the other batch has this kind
    excess: float = 0.0  # the log of how much further the other batch is, for the nearer batch

    def of(self, source: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
        """The batches with even kinds."""
        return source.reweighed(self.weights[0]), target.reweighed(self.weights[1])


def even_shares(source: Cloud, target: Cloud) -> Shares:
    """Every row counts, and has a counterpart."""
    ones = torch.ones_like(source.masses()), torch.ones_like(target.masses())
    return Shares(ones, ones)


def shares_by_labels(source: Cloud, target: Cloud) -> Shares:
    """The target's share for each class that both have, and none for the rest."""
    ours, theirs = source.labels, target.labels
    assert ours is not None and theirs is not None
    if ours.is_floating_point() != theirs.is_floating_point():
        count = (ours if ours.is_floating_point() else theirs).shape[-1]
        classes = torch.arange(count, device=ours.device)
    else:
        classes = ours if ours.is_floating_point() else torch.cat([ours, theirs], 1).unique()
    ours, theirs = (
        labels if labels.is_floating_point() else (labels[..., None] == classes).to(source.points)
        for labels in (ours, theirs)
    )
    have, want = source.average(ours), target.average(theirs)
    if not (have * want).any():
        raise ValueError(
            "source and target have no label in common. Spell them alike, as numbers on both "
            "sides or as text on both, or leave them out."
        )
    matched = (ours * (want > 0)).sum(-1), (theirs * (have > 0)).sum(-1)
    return Shares(((ours * torch.where(have > 0, want / have, 0)).sum(-1), matched[1]), matched)


class Batch(NamedTuple):
    """Landmarks, and which of them are of one kind."""

    cloud: Cloud  # Each weighs as much as the rows that it stands for.
    owners: Tensor  # (rows,): each row's landmark
    alike: Tensor  # (k, k), from 0 to 1

    def even(self, values: Tensor) -> Tensor:
        """The mean of `values`, (k,), over each landmark's kind."""
        return self.alike @ values / self.alike.sum(1)


def shares_by_kinds(source: Cloud, target: Cloud, units: Units) -> Shares:
    """Weights and a coarse map are fitted in turn, from several starts.

    Any distribution can be forced onto any other, so the mildest start that lays one batch on a
    part of the other wins.
    """
    # Each batch is centred on itself, since float32 would lose a source that lies far off.
    gap = ((source.mean() - units.centre) / units.unit).float().clamp(-_FURTHEST, _FURTHEST)
    ours = units._replace(centre=source.mean()[0, 0]).of(source)
    batches = _batch(ours._replace(points=ours.points + gap)), _batch(units.of(target))
    few = batches[0].cloud, batches[1].cloud
    flat = [b.cloud.reweighed(1 / (b.alike @ b.cloud.masses()[0])[None]) for b in batches]
    whole, best = Fitter(*few), None
    for coarse, plans in (
        (None, [SHIFT, SHIFT, SHIFT, SCALES, AFFINE]),
        (Fitter(*flat)(SCALES), [SHIFT, SCALES, AFFINE]),
        (whole(AFFINE), [AFFINE, AFFINE]),
        (whole(EVERYTHING), [EVERYTHING, EVERYTHING]),
    ):
        tried = [_measured(few[0] if coarse is None else coarse(few[0]), *batches)]
        for plan in plans:
            tried.append(_measured(Fitter(*tried[-1].of(*few))(plan)(few[0]), *batches))
        shares = tried[-1]._replace(excess=min(each.excess for each in tried))
        if best is None or shares.excess < best.excess - _BETTER:
            best = shares
        if best.excess < _BETTER:
            break
    assert best is not None
    weights, matched = (
        (pair[0][:, batches[0].owners], pair[1][:, batches[1].owners]) for pair in best[:2]
    )
    return Shares(weights, matched, best.excess)


def _batch(cloud: Cloud) -> Batch:
    rows = chosen_rows(cloud, _LANDMARKS)
    scaled = (cloud.points - cloud.mean()) / units_of(some(cloud, rows))
    found = clusters_of(Cloud(_leading(scaled[:, rows], scaled)[1]), rows[None], thorough=True)
    marks = Cloud(cloud.points[:, rows], found.totals(cloud.masses()))
    return Batch(marks, found.owners[0], found.alike[0])


def _leading(*sides: Tensor) -> list[Tensor]:
    """Centred rows along the leading axes of the first."""
    if sides[0].shape[-1] <= _AXES:
        return list(sides)
    axes = principal_axes(sides[0][0], _AXES)[1]
    return [side @ axes if axes.numel() else side for side in sides]


def _measured(mapped: Cloud, *batches: Batch) -> Shares:
    """For source landmarks that have been `mapped` roughly onto the target's."""
    both = torch.cat([mapped.points, batches[1].cloud.points], 1)
    both = _leading(both - both.mean(1, keepdim=True))[0]
    sides = both.tensor_split([mapped.points.shape[1]], 1)
    own = [nearest_others(side, _NEAREST) for side in sides]
    other = [nearest(sides[i], sides[1 - i], _NEAREST) for i in (0, 1)]
    links, floor = [found.rows[0] for found in other], 1e-3 * both.std().clamp_min(1e-20)

    # A rare kind's rows lie further apart. That cancels between the two batches.
    lengths = [[found.distances[0].mean(1) + floor for found in pair] for pair in (own, other)]
    further = [batches[i].even((lengths[1][i] / lengths[0][i]).log()) for i in (0, 1)]
    apart = [(further[i] + batches[i].even(further[1 - i][links[i]].mean(1))) / 2 for i in (0, 1)]
    usual = max(min(float(part.median()) for part in apart), 0)
    near = [torch.sigmoid(12 * (_FAR + 1.5 * usual - part)).clamp_min(1e-12) for part in apart]

    masses = [batch.cloud.masses()[0] * part for batch, part in zip(batches, near, strict=True)]
    logs = [torch.zeros_like(part) for part in masses]
    # Passes beyond the first part close kinds, which only batches that lie on each other can show.
    for _ in range(max(round(_PASSES * min(2 - usual / _ALIGNED, 1)), 1)):
        weighed, ratios = [mass * log.sigmoid() for mass, log in zip(masses, logs, strict=True)], []
        for i, batch in enumerate(batches):
            # Central rows are near to many. Counting both batches alike takes that out.
            theirs, ours = (
                batch.alike @ _votes(weighed[j], to, logs[i].sigmoid())
                for j, to in ((1 - i, links[1 - i]), (i, own[i].rows[0]))
            )
            ratios.append((theirs / ours.clamp_min(1e-30)).clamp(1e-3, 1e3).log())
        logs = [(a + b).clamp(-12, 12) for a, b in zip(logs, ratios, strict=True)]
    rest = [(part - _UNEVEN * log.abs()).clamp(0, 1) for part, log in zip(apart, logs, strict=True)]
    excess = min(
        float(part.maximum(1 - close).mean()) for part, close in zip(rest, near, strict=True)
    )
    weights = [(logs[i].sigmoid() * near[i])[None] for i in (0, 1)]
    matched = [(-(-logs[i].exp() / _RARE).expm1() * near[i])[None] for i in (0, 1)]
    return Shares((weights[0], weights[1]), (matched[0], matched[1]), excess)


def _votes(masses: Tensor, links: Tensor, weights: Tensor) -> Tensor:
    """Each of the `masses` shared among the rows that it `links` to, by their `weights`."""
    parts = weights[links]
    parts = masses[:, None] * parts / parts.sum(1, keepdim=True)
    return torch.zeros_like(weights).index_add(0, links.flatten(), parts.flatten())
