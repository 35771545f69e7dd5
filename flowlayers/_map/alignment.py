"""Which clusters of two batches correspond, as weights that give each one proportion in both.

The batches share one set of landmarks. In each round, each batch's rows at a landmark are shifted
to the common mean there, as in Harmony (Korsunsky et al., 2019). No shift crosses empty space, so
the proportions that remain at a landmark are those of its cluster.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from flowlayers._base.classes import class_sums
from flowlayers._base.samples import Cloud
from flowlayers._base.subsets import at_most
from flowlayers._base.whitening import principal_axes
from flowlayers._stats.landmarks import Partition, partition_of
from flowlayers._stats.scales import column_scales

_CELL_ROWS = 30  # for each landmark. The means of fewer would be mostly noise.
_MOST_LANDMARKS = 100
_BANDWIDTH = 0.12  # of the rows' radius,
_NARROWEST = 0.75  # but at least this. Finer weights would absorb a distortion in few columns.
_ROUNDS = 3  # With more, shifts leak between clusters that overlap.
_DIVERSITY = 0.5  # how strongly a landmark that one batch crowds draws in the other
_SPARSE = 0.2  # of its even count. A batch with fewer rows at a landmark moves less than halfway.
_RARE = 0.03  # A cluster that is so much rarer in the other batch has hardly a counterpart.
_QUARTER = 0.637  # standard deviations: the shortest range that holds a quarter of a Gaussian
_TIED = 0.1  # of a column's entries. With more that repeat, its densest mode is a point mass.
_HALVINGS = 24  # of the offset's squared length, among which τ² is chosen
_WIDE = 8  # axes. Among so many, the median one's variance is noise, and parts no clusters.
_PILOT = 1024  # rows that show a column's modes


class Balance(NamedTuple):
    """For the rows of a source and a target, each (rows,)."""

    source: Tensor  # factors on the weights; 0 in a cluster that the other batch lacks
    target: Tensor
    matched: Tensor  # of the source, from 0 to 1: whether the target has the row's cluster

    @staticmethod
    def even(source: Cloud, target: Cloud) -> "Balance":
        """Every row counts, and has a counterpart."""
        ours, theirs = (torch.ones_like(batch.masses()[0]) for batch in (source, target))
        return Balance(ours / 2, theirs / 2, ours)

    def of(self, source: Cloud, target: Cloud) -> tuple[Cloud, Cloud]:
        """The batches with these weights."""
        floor = torch.finfo(self.source.dtype).eps
        return source.reweighed(self.source[None] + floor), target.reweighed(
            self.target[None] + floor
        )

    def overlap(self) -> float:
        """1 for equal proportions, and 0 for batches with no cluster in common."""
        return 2 * float(self.source.mean())


def counts_of(batch: Cloud) -> Tensor:
    """Its weights, (n,), scaled so that they sum to its effective number of rows."""
    weights = batch.masses()[0]
    return weights / weights.square().sum()


def partition_for(rows: Tensor, counts: Tensor) -> Partition:
    """As many landmarks as the rows can support."""
    count = min(max(int(counts.sum()) // _CELL_ROWS, 2), _MOST_LANDMARKS)
    return partition_of(rows, count, counts, rounds=2)


def view_of(source: Cloud, target: Cloud) -> Tensor:
    """Factors on the columns, (d,), under which distances show the clusters.

    A column that parts clusters is wide for that reason, so each is measured by its densest mode:
    the shortest range that holds a quarter of a batch.
    """
    scales = column_scales(target, clean=True)
    ratios = []
    tied = torch.zeros_like(scales.varies[0, 0])
    for batch in (source, target):
        columns = at_most(batch, _PILOT)[0].points[0].sort(0).values
        quarter = max(len(columns) // 4, 1)
        shortest = (columns[quarter:] - columns[: len(columns) - quarter]).amin(0)
        ratios.append((_QUARTER * columns.std(0) / shortest).nan_to_num(1, 1))
        tied |= (columns.diff(dim=0) == 0).float().mean(0) > _TIED
    ratio = torch.stack(ratios).amax(0).where(~tied, 1)
    return (ratio / ratio.median()).square().nan_to_num(1).clamp(1, 4) / scales.scale[0, 0]


def balance_by_labels(source: Cloud, target: Cloud) -> Balance:
    """Where each label is a cluster. Either side's may be probabilities."""
    assert source.labels is not None and target.labels is not None
    sides = source.labels[0], target.labels[0]
    soft = [labels.shape[1] for labels in sides if labels.is_floating_point()]
    if soft:
        classes = torch.arange(max(soft), device=sides[0].device)
        ours, theirs = (
            pad(labels, (0, len(classes) - labels.shape[1]))
            if labels.ndim == 2
            else (labels[:, None] == classes).float()
            for labels in sides
        )
        have, want = source.masses()[0] @ ours, target.masses()[0] @ theirs
        proportions = (want / (have + want)).nan_to_num(0)
        balance = Balance(ours @ proportions, theirs @ (1 - proportions), ours @ want.sign())
    else:
        labels = torch.cat(sides)[None]
        masses = torch.block_diag(source.masses(), target.masses()).mT[None]
        have, want = class_sums(masses, labels, labels)[0].unbind(1)
        ours, theirs = (want / (have + want)).tensor_split([len(sides[0])])
        balance = Balance(ours, 1 - theirs, ours.sign())
    if not balance.matched.any():
        raise ValueError(
            "source and target have no label in common. Spell them alike, as numbers on both "
            "sides or as text on both, or leave them out."
        )
    return balance


def balance_by_clusters(source: Cloud, target: Cloud, offset: Tensor | None) -> Balance:
    """For batches in the `view_of` them. They are centred, and their means differed by `offset`.

    With no offset, they lie roughly on each other already.
    """
    counts = [counts_of(source), counts_of(target)]
    rows = [source.points[0], target.points[0]]
    if offset is not None:
        rows = _start(rows[0], rows[1], offset)
    pooled = torch.cat(rows)
    radius = ((rows[0].var(0) + rows[1].var(0)).sum() / 2).sqrt()
    partition = partition_for(pooled, torch.cat(counts))
    partition = partition._replace(bandwidth=(_BANDWIDTH * radius).clamp_min(_NARROWEST))
    rows, partition = _shift_to_common_means(rows, counts, partition)

    memberships = [partition.memberships(part) for part in rows]
    ours, theirs = (
        count @ part / count.sum() for count, part in zip(counts, memberships, strict=True)
    )
    matched = memberships[0] @ -(-theirs / ours / _RARE).expm1()
    odds = (theirs / ours).log()
    for _ in range(2):  # Soft cells blur close clusters. Each pass measures what the weights leave.
        weights = [memberships[0] @ odds.sigmoid(), memberships[1] @ (-odds).sigmoid()]
        ours, theirs = (
            normalize(count * weight, 1, 0) @ part
            for count, weight, part in zip(counts, weights, memberships, strict=True)
        )
        odds = odds + (theirs / ours).log().nan_to_num(0).clamp(-1, 1)
    return Balance(memberships[0] @ odds.sigmoid(), memberships[1] @ (-odds).sigmoid(), matched)


def _start(ours: Tensor, theirs: Tensor, offset: Tensor) -> list[Tensor]:
    """The batches roughly on each other, with their clusters' proportions left as they are.

    Other proportions move a mean by about the spread of the rows, N(0, C), and a batch effect moves
    it in any direction, N(0, τ² I). With the likeliest τ, C (C + τ² I)⁻¹ of the offset is kept.
    """
    # Proportions change the spread of few columns. If most differ twofold, so do the units.
    ratios = (theirs.std(0) / ours.std(0)).nan_to_num(1, 1).clamp_min(torch.finfo(ours.dtype).eps)
    if len(ratios) > 1 and ratios.log2().abs().median() > 1:
        return [ours * ratios.median(), theirs]

    pooled = torch.cat([ours / len(ours) ** 0.5, theirs / len(theirs) ** 0.5])
    variances, axes = principal_axes(pooled)
    if not len(variances):
        return [ours, theirs]
    if len(variances) >= _WIDE:
        variances = (variances - variances.sort().values[len(variances) // 2]).clamp_min(0)
    along = offset @ axes
    choices = along.square().sum() * 0.5 ** torch.arange(_HALVINGS, device=axes.device)
    totals = variances + choices[:, None]
    total = totals[(totals.log() + along.square() / totals).sum(1).argmin()]
    return [ours + axes @ (along * variances / total), theirs]


def _shift_to_common_means(
    rows: list[Tensor], counts: list[Tensor], partition: Partition
) -> tuple[list[Tensor], Partition]:
    """The shifted rows, and the landmarks that have followed them."""
    sizes = torch.stack([count.sum() for count in counts])
    priors = sizes.new_zeros(len(rows), len(partition.landmarks))
    weighted = [
        torch.cat([part, torch.ones_like(part[:, :1])], 1) * count[:, None]
        for part, count in zip(rows, counts, strict=True)
    ]
    moved = rows
    for _ in range(_ROUNDS):
        memberships = [partition.memberships(*pair) for pair in zip(moved, priors, strict=True)]
        sums = torch.stack([k.mT @ part for k, part in zip(memberships, weighted, strict=True)])
        masses = sums[..., -1] + torch.finfo(sums.dtype).eps
        means = sums[..., :-1] / masses[..., None]
        expected = sizes[:, None] / sizes.sum() * masses.sum(0)
        priors = priors.lerp(_DIVERSITY * ((expected + 1) / (masses + expected + 1)).log(), 0.5)
        trust = masses / (masses + _SPARSE * expected)
        middle = ((trust * expected)[..., None] * means).sum(0) / (trust * expected).sum(0)[:, None]
        shifts = trust[..., None] * (middle - means)
        moved = [part + k @ shift for part, k, shift in zip(rows, memberships, shifts, strict=True)]
        partition = partition._replace(landmarks=middle)
    return moved, partition
