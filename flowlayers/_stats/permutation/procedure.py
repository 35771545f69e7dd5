"""The test itself: between two samples, or between a window and a prepared reference."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base.notices import warn
from flowlayers._base.queue import select
from flowlayers._base.samples import Cloud, Samples
from flowlayers._base.subsets import scrambled
from flowlayers._stats.outliers import fences, without_outliers
from flowlayers._stats.permutation.scores import Neighbourhood, oddness
from flowlayers._stats.permutation.sources import LEFT_OUT, class_centred, sources_of
from flowlayers._stats.permutation.statistic import Verdict, verdict_of
from flowlayers._stats.permutation.units import Units, units_of
from flowlayers._stats.permutation.views import Views, kernels_of
from flowlayers._stats.scales import column_scales

ALL_PAIRS = 2048  # rows of both sides. More are summed at landmarks, in linear time.
_PILOT = 2048  # rows that set a large sample's scales and views
_FEWEST_ORDERS = 40  # With fewer ways to split the rows, no p-value gets below 0.05.
_BEYOND = 6.0  # scales past its column's edge: many outliers there show, and one hides nothing
_ROUNDING = 16  # units in the last place
_FARTHEST = 1e6  # standard deviations, so that no square overflows


class TooFewRows(ValueError):
    """So few rows are independent that no difference could be significant."""


class Outcome(NamedTuple):
    """Of one test."""

    p_value: float
    scores: tuple[Tensor, Tensor]  # of each side's rows
    standardised: tuple[Samples, Samples]


class Standardiser:
    """Standard coordinates in float32, from `rows`, (n, d). Outliers are drawn in."""

    def __init__(self, rows: Tensor) -> None:
        pilot = Cloud(rows[None, _pilot_rows(len(rows)).to(rows.device)])
        self._fences = fences(pilot)
        self._scales = column_scales(without_outliers(pilot, clip=True), clean=True)

    def __call__(self, sample: Samples) -> Samples:
        parts = []
        for rows in sample.points.split(_PILOT):
            clipped = self._fences.clipped(rows[None])
            standard = self._scales.standardise(clipped)
            # In a column that has been constant, any other value is an outlier.
            new = ~self._scales.varies & (standard.abs() > _ROUNDING * torch.finfo(rows.dtype).eps)
            rows = (standard + _BEYOND * standard.sign() * (new | (rows != clipped)))[0]
            parts.append(rows.clamp_(-_FARTHEST, _FARTHEST).float())
        return sample.with_points(torch.cat(parts))


def two_sample(ours: Samples, theirs: Samples, permutations: int, seed: int) -> Outcome:
    """For checked samples (n, d) with no padding, and with integer labels or none."""
    standardise = Standardiser(torch.cat([ours.points, theirs.points]))
    sides = standardise(ours), standardise(theirs)
    _warn_of_lonely_classes(*sides)
    verdict, views = permutation_test(*sides, sources_of(list(sides)), permutations, seed)
    return Outcome(verdict.p_value, _scores(*sides, views, _neighbourhoods(sides[1], views)), sides)


def permutation_test(
    ours: Samples, theirs: Samples, sources: list[Tensor], permutations: int, seed: int
) -> tuple[Verdict, Views]:
    """For rows in comparable units, and their `sources_of`."""
    sides, labels = _sides_and_classes(ours, theirs)
    kept = torch.cat(sources) != LEFT_OUT
    rows = torch.cat([ours.points, theirs.points])
    if not kept.all():
        rows, sides, labels = (part[kept.to(part.device)] for part in (rows, sides, labels))
    large = len(rows) > ALL_PAIRS
    units = _checked(units_of(torch.cat(sources)[kept], sides, labels, binned=large), kept)

    classes = labels.to(rows.device)
    if ours.labels is not None:
        rows = class_centred(Samples.unchecked(rows, labels=classes))
    views = Views(rows[_pilot_rows(len(rows)).to(rows.device)], landmarks=large)
    weights = units.weights.to(rows)
    targets = [
        (units.of_rows.to(rows.device) + 1, len(units.chosen) + 1),
        (classes, len(labels.bincount())),
    ]
    unit_sums, class_sums = views.sums(rows, weights, *targets)
    grams = _grams(views, unit_sums[1:], class_sums, units, labels)
    if not large:
        grams += [_between_units(kernel, units, classes) for kernel in kernels_of(rows, classes)]
    return _verdict(grams, units, permutations, seed), views


class Reference:
    """A large fixed sample, prepared so that a window costs little.

    Some of its rows are held back to fit the views, which keeps the test exact. The others are
    summed once. A window is then permuted among a few times as many of those.
    """

    def __init__(self, sample: Samples) -> None:
        self._standardise = Standardiser(sample.points)
        self._sample = sample = self._standardise(sample)
        sources = sources_of([sample])[0]
        ids = sources.unique(return_inverse=True)[1]
        order = scrambled(torch.arange(len(ids), device="cpu")).argsort()[ids]
        held_back = order < min(_PILOT, len(ids) // 2)
        pilot = sample.points[held_back.to(sample.points.device)]
        self._views = Views(pilot[:: len(pilot) // _PILOT + 1], landmarks=True)

        self._rows = (~held_back & (sources != LEFT_OUT)).nonzero()[:, 0]
        self._sources = sources[self._rows]
        part = select(sample, self._rows.to(sample.points.device), 0)
        self._classes, labels = _labels_of(part).unique(return_inverse=True)
        weights = 1 / ids.bincount()[ids[self._rows]]
        target = labels.to(part.points.device), len(self._classes)
        (self._class_sums,) = self._views.sums(part.points, weights.to(part.points), target)
        self._neighbourhoods = _neighbourhoods(sample, self._views)

    def test(self, window: Samples, permutations: int, seed: int) -> Outcome:
        """As `two_sample`, with this sample as the second."""
        window = self._standardise(window)
        device = window.points.device
        _warn_of_lonely_classes(window, self._sample)
        sources = sources_of([window])[0]
        kept = (sources != LEFT_OUT) & torch.isin(_labels_of(window), self._classes)
        sources = sources[kept]
        if len(sources) and (window.groups is None or self._sample.groups is None):
            sources = sources - sources.min() + self._sources.max() + 1  # Their ids are unrelated.
        labels = torch.cat([_labels_of(window)[kept], _labels_of(self._sample)[self._rows]])
        labels = torch.searchsorted(self._classes, labels)
        sides = (torch.arange(len(labels), device="cpu") >= len(sources)).long()
        units = _checked(
            units_of(torch.cat([sources, self._sources]), sides, labels, binned=True), kept
        )

        # The reference's rows are in the classes' sums already, so only those in units are read.
        read = (sides == 0) | (units.of_rows >= 0)
        candidates = self._sample.points[self._rows[read[sides == 1]].to(device)]
        rows = torch.cat([window.points[kept.to(device)], candidates])
        targets = [
            ((units.of_rows[read] + 1).to(device), len(units.chosen) + 1),
            (((labels + 1) * (1 - sides))[read].to(device), len(self._classes) + 1),
        ]
        unit_sums, class_sums = self._views.sums(rows, units.weights[read].to(rows), *targets)
        grams = _grams(self._views, unit_sums[1:], class_sums[1:] + self._class_sums, units, labels)
        scores = _scores(window, self._sample, self._views, self._neighbourhoods)
        verdict = _verdict(grams, units, permutations, seed)
        return Outcome(verdict.p_value, scores, (window, self._sample))


def _pilot_rows(count: int) -> Tensor:
    return scrambled(torch.arange(count, device="cpu"))[:_PILOT]


def _labels_of(sample: Samples) -> Tensor:
    """On the CPU; 0 without labels."""
    if sample.labels is None:
        return torch.zeros(len(sample.points), dtype=torch.long, device="cpu")
    return sample.labels.cpu()


def _sides_and_classes(ours: Samples, theirs: Samples) -> tuple[Tensor, Tensor]:
    labels = torch.cat([_labels_of(ours), _labels_of(theirs)]).unique(return_inverse=True)[1]
    return (torch.arange(len(labels), device="cpu") >= len(ours.points)).long(), labels


def _rows_by_class(sample: Samples) -> dict[int, Tensor | slice]:
    if sample.labels is None:
        return {0: slice(None)}
    classes, counts = sample.labels.unique(return_counts=True)
    rows = sample.labels.argsort(stable=True).split(counts.tolist())
    return dict(zip(classes.tolist(), rows, strict=True))


def _grams(
    views: Views, unit_sums: Tensor, class_sums: Tensor, units: Units, labels: Tensor
) -> list[Tensor]:
    """Of each view's features, once every row has lost its class's mean."""
    masses = torch.zeros(len(unit_sums) + 1, len(class_sums), device="cpu")
    masses.index_put_((units.of_rows + 1, labels), units.weights.to(masses), accumulate=True)
    proportions = (masses[1:] / masses.sum(0)).to(unit_sums)
    centred = unit_sums - proportions @ class_sums
    # Features that all rows share leave only rounding, which must not pass for a view.
    centred *= centred.abs() > 16 * torch.finfo(centred.dtype).eps * unit_sums.abs()
    return [part @ part.mT for part in centred.split(views.widths, 1)]


def _between_units(kernel: Tensor, units: Units, classes: Tensor) -> Tensor:
    """The same for a `kernel` between rows, (n, n)."""
    weights = units.weights.to(kernel)[:, None]
    masses = weights.new_zeros(len(classes), 1).index_add_(0, classes, weights)
    numbers = units.of_rows.to(kernel.device) + 1
    for _ in range(2):  # first the rows, and then the columns
        means = kernel.new_zeros(len(classes), kernel.shape[1])
        means = means.index_add_(0, classes, weights * kernel)[classes] / masses[classes]
        sums = kernel.new_zeros(len(units.chosen) + 1, kernel.shape[1])
        kernel = sums.index_add_(0, numbers, weights * (kernel - means))[1:].mT.contiguous()
    return kernel


def _verdict(grams: list[Tensor], units: Units, permutations: int, seed: int) -> Verdict:
    """Only units of one class meet, so that classes which move in opposite ways do not cancel."""
    same = (units.classes[:, None] == units.classes).to(grams[0].device)
    return verdict_of(torch.stack(grams).mul_(same), units, permutations, seed)


def _neighbourhoods(sample: Samples, views: Views) -> dict[int, Neighbourhood]:
    classes = _rows_by_class(sample).items()
    return {label: Neighbourhood.of(sample.points[rows], views) for label, rows in classes}


def _scores(
    ours: Samples, theirs: Samples, views: Views, known: dict[int, Neighbourhood]
) -> tuple[Tensor, Tensor]:
    """Within each class, given those of `theirs`. A class that only one side has scores 0."""
    first, second = (torch.zeros_like(side.points[:, 0]) for side in (ours, theirs))
    our_rows, their_rows = _rows_by_class(ours), _rows_by_class(theirs)
    for label in our_rows.keys() & their_rows.keys():
        own = Neighbourhood.of(ours.points[our_rows[label]], views)
        first[our_rows[label]] = -oddness(own, known[label], views)
        second[their_rows[label]] = oddness(known[label], own, views)
    return first, second


def _checked(units: Units, kept: Tensor) -> Units:
    """Unless they are too few for any difference to be significant."""
    if not len(units.chosen) or units.log_orders() < math.log(_FEWEST_ORDERS):
        way_out = "Pass at least four rows or groups a side, with classes that both sides have."
        if not kept.all():
            way_out = (
                "The rows repeat, or follow one another as in a time series, so they count as "
                "fewer. Pass more rows, or say which are independent with fl.Samples(rows, "
                "groups=ids). If they are the lines of images, pass images.flatten(1)."
            )
        raise TooFewRows(
            f"Too few rows for a test: only {len(units.chosen)} independent ones can change sides "
            f"within their classes, so no difference could be significant. {way_out}"
        )
    return units


def _warn_of_lonely_classes(ours: Samples, theirs: Samples) -> None:
    classes = [set(_labels_of(side).unique().tolist()) for side in (ours, theirs)]
    if lonely := sorted(classes[0] ^ classes[1]):
        warn(
            "labels",
            f"Only one side has the label(s) {lonely}, so the test does not see their rows. To "
            "test for that difference too, leave the labels out.",
        )
