"""The loop of guessing the target's labels and flowing each class towards its own."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from flowlayers._applications.adaptation.jdot import jdot_labels
from flowlayers._applications.adaptation.labeller import GraphLabeller
from flowlayers._applications.adaptation.rows import class_means, median_distance
from flowlayers._applications.adaptation.shift import translation
from flowlayers._base.notices import once
from flowlayers._base.progress import steps_of
from flowlayers._base.samples import Samples
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._flows.flow import flow

UNKNOWN = -1

Labeller = Callable[[Tensor, Tensor], Tensor]
"""From rows (n, d) and their labels (n,) to the target's class probabilities (m, classes)."""
LabellerMaker = Callable[[Tensor, Tensor, Tensor], Labeller]
"""From the source, its labels and the target to a `Labeller` of that target."""

LABELLERS: dict[str, LabellerMaker] = {
    "graph": GraphLabeller,
    "jdot": lambda source, labels, target: partial(jdot_labels, target=target),
}

_BANDWIDTH = 0.25  # in median distances
_STEP_SIZE = 0.5  # in squared bandwidths
_ANCHOR = (
    0.25  # the first guess's part in every later one, so that errors cannot feed on themselves
)
_FAINT = 0.02  # A class this much less likely than a row's best is not drawn to the row.
_RARE = 0.5  # A class with less than this part of its source share moves more slowly.
_SUBSET = 512  # rows of a class, a side, that one step fits to


class Adaptation(NamedTuple):
    """The result of `adapt`."""

    moved: Tensor  # (n, d)
    probabilities: Tensor  # (m, classes), the target's labels in the last step


@torch.no_grad()
def adapt(
    source: Tensor,
    labels: Tensor,
    target: Tensor,
    known: Tensor,
    *,
    make_labeller: LabellerMaker = GraphLabeller,
    relabel: bool = True,
    steps: int = 12,
    progress: bool = False,
) -> Adaptation:
    """Move each class of `source` down KL(q‖p) towards the target rows that seem to be of it.

    Args:
        source: (n, d), finite.
        labels: (n,), with every integer from 0 to classes − 1.
        target: (m, d), finite.
        known: (m,), the target's labels, or `UNKNOWN`.
        relabel: guess again before each step, from the rows as they then stand.
        steps: 0 only guesses, from the source as it is.
    """
    given = known != UNKNOWN
    certain = one_hot(known.clamp_min(0), int(labels.max()) + 1).to(source.dtype)
    if bool(given.all()):
        moved = source + _class_offsets(source, labels, target, certain) if steps else source
        labeller: Labeller = lambda rows, labels: certain  # noqa: E731
    else:
        moved = source + translation(source, labels, target) if steps else source
        labeller = make_labeller(moved, labels, target)

    def guess(rows: Tensor) -> Tensor:
        guessed = labeller(torch.cat([rows, target[given]]), torch.cat([labels, known[given]]))
        return torch.where(given[:, None], certain, guessed)

    first = probabilities = guess(moved)
    bandwidth = _BANDWIDTH * median_distance(torch.cat([moved, target]))
    with once(set()):
        for index in steps_of(range(steps), "adapt", progress):
            if relabel and index:
                probabilities = guess(moved).lerp(first, _ANCHOR)
            pace = _pace(labels, probabilities, known[given])
            moved = _step(moved, labels, target, probabilities, pace, bandwidth)
    return Adaptation(moved, probabilities)


def _step(
    rows: Tensor, labels: Tensor, target: Tensor, soft: Tensor, pace: Tensor, bandwidth: float
) -> Tensor:
    """One proximal step, of which each class takes the part `pace`, (classes,)."""
    moving = pace[labels] > 0
    stepped = flow(
        Samples(rows[moving], labels=labels[moving]),
        Samples(target, labels=soft * (soft > _FAINT * soft.amax(1, keepdim=True))),
        LocalLinear(bandwidth=bandwidth, subset=_SUBSET),
        steps=1,
        step_size=_STEP_SIZE * bandwidth**2,
    )
    return rows.lerp(rows.index_put((moving,), stepped), pace[labels, None])


def _pace(labels: Tensor, probabilities: Tensor, seen: Tensor) -> Tensor:
    """How fully each class moves, from 0 to 1.

    Weights are normalised within a class, so one that the target lacks would otherwise pile onto
    rows of the others. A class among the known labels `seen` is certainly there.
    """
    wins = probabilities.argmax(1).bincount(minlength=probabilities.shape[1])
    expected = labels.bincount() * (len(probabilities) / len(labels))
    return (wins / (_RARE * expected)).clamp_max(1).index_fill(0, seen, 1).to(probabilities.dtype)


def _class_offsets(source: Tensor, labels: Tensor, target: Tensor, theirs: Tensor) -> Tensor:
    """What takes each source row's class mean to the target's, (n, d); zero if it has none."""
    offsets = class_means(target, theirs) - class_means(source, one_hot(labels).to(source.dtype))
    return (offsets * theirs.amax(0)[:, None])[labels]
