"""The ways in which a test looks at the rows. None depends on a row's side.

A view is a set of features of a row, or a kernel between rows. Each needless one costs power.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from flowlayers._base.whitening import principal_axes
from flowlayers._ops.neighbours import square_distances
from flowlayers._stats.landmarks import CHUNK, partition_of

_CURVED = 32  # leading axes whose products are features
_LOCAL = 64  # leading axes among which landmarks stand
_SEARCHED = 128  # and along which scores look for neighbours
_LANDMARKS = (16, 128)
_NEIGHBOURS = 64  # that the wider kernel spans. The narrower spans half as many.
_FALL = 1.25  # the log of a kernel's fall between an eighth of those neighbours and all of them
_LEAST_LOGIT = -60.0  # Smaller kernels would be subnormal, which is slow on a CPU.


class Views:
    """Features that are fitted to standardised `pilot` rows, (k, d), and serve for any rows.

    They show the mean in three geometries, the tails, the spread in two, and the covariance. With
    `landmarks`, they also show the density at two scales, and how isolated a row is.
    """

    def __init__(self, pilot: Tensor, *, landmarks: bool) -> None:
        self._mean = pilot.mean(0)
        centred = pilot - self._mean
        variances, self._axes = _principal(centred)
        self._whiten = self._axes * (variances + variances.mean()).rsqrt()
        self.variances = variances[:_SEARCHED]  # along the axes of `projected` rows
        self.precisions = 1 / (self.variances + variances.mean())
        low, self._median, high = pilot.sort(0).values[[len(pilot) * i // 4 for i in (1, 2, 3)]]
        self._half_range = ((high - low) / 2).clamp_min(torch.finfo(pilot.dtype).eps)
        squashed = self._squashed(pilot)
        variances, axes = _principal(squashed - squashed.mean(0))
        self._whiten_squashed = axes * (variances + variances.mean()).rsqrt()
        self._radii = [part.norm(dim=1).sort().values for part in (centred, centred @ self._whiten)]
        self._partitions = []
        for count in _LANDMARKS if landmarks else ():
            leading = centred @ self._axes[:, :_LOCAL]
            partition = partition_of(leading, count, softness=2.0, rounds=2)
            self._partitions.append((partition, partition.memberships(leading).mean(0)))

    def features(self, rows: Tensor) -> list[Tensor]:
        """Of each view, (n, ·)."""
        centred = rows - self._mean
        white = centred @ self._whiten
        views = [centred, white, self._squashed(rows) @ self._whiten_squashed]
        views.append(softshrink(centred, 1.0))
        for part, radii in zip((centred, white), self._radii, strict=True):
            views.append(torch.searchsorted(radii, part.norm(dim=1))[:, None] / len(radii))
        views.append((white[:, :_CURVED, None] * white[:, None, :_CURVED]).flatten(1))
        if self._partitions:
            leading = centred @ self._axes[:, :_LOCAL]
            views += [part.memberships(leading) / mass.sqrt() for part, mass in self._partitions]
            finest, masses = self._partitions[-1]
            squares = square_distances(leading[None], finest.landmarks[None])[0]
            log_density = (masses.log() - squares / (2 * finest.bandwidth**2)).logsumexp(1)
            views.append((1 - log_density[:, None]).log())
        return [view.to(rows.dtype) for view in views]

    def sums(self, rows: Tensor, weights: Tensor, *targets: tuple[Tensor, int]) -> list[Tensor]:
        """The weighted features side by side, added up by each of the `targets`, (count, ·).

        A target is the number of each row's sum, and how many sums there are.
        """
        width = sum(self.widths)
        totals = [rows.new_zeros(count, width) for _, count in targets]
        for start in range(0, len(rows), CHUNK):
            span = slice(start, start + CHUNK)
            features = torch.cat(self.features(rows[span]), 1).mul_(weights[span, None])
            for total, (numbers, _) in zip(totals, targets, strict=True):
                if len(total) == 1:  # Several times faster.
                    total += features.sum(0)
                else:
                    total.index_add_(0, numbers[span], features)
        return totals

    def projected(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Rows along the leading axes, and their whole squared lengths.

        Distances from these take the rest of two rows to be orthogonal, as it nearly is.
        """
        axes = self._axes[:, :_SEARCHED]
        parts = [
            (part @ axes, part.square().sum(1))
            for part in (c - self._mean for c in rows.split(CHUNK))
        ]
        points, squares = map(torch.cat, zip(*parts, strict=True))
        return points, squares

    @property
    def widths(self) -> list[int]:
        """Of the views."""
        return [view.shape[1] for view in self.features(self._mean[None])]

    def _squashed(self, rows: Tensor) -> Tensor:
        """Like ranks, this tames heavy tails, and shows a value that most rows share."""
        offsets = rows - self._median
        return offsets / (offsets.abs() + self._half_range)


def kernels_of(rows: Tensor, labels: Tensor) -> Iterator[Tensor]:
    """For a small sample, the views from all pairs in place of those from landmarks: (n, n).

    Their bandwidths follow the distances to neighbours, so they fit the finest structure that so
    many rows can show.
    """
    squares = square_distances(rows[None], rows[None])[0].fill_diagonal_(torch.inf)
    squares.masked_fill_(labels[:, None] != labels, torch.inf)
    typical = int(labels.bincount()[labels].median()) - 1
    count = max(min(_NEIGHBOURS, typical // 2), 2)
    nearest = squares.topk(min(count, len(rows) - 1), largest=False).values.nan_to_num(posinf=0)
    tiny = torch.finfo(rows.dtype).eps * (1 + nearest.mean())

    isolation = (nearest[:, : count // 4 + 1].sqrt().mean(1) + tiny.sqrt()).log()
    yield isolation.outer(isolation - isolation.mean())
    for span, normalised in ((count // 2, False), (count, True)):
        growth = (nearest[:, span - 1] - nearest[:, max(span // 8 - 1, 0)]).median() + tiny
        logits = (nearest[:, 0].median() - squares) * (_FALL / growth)
        kernel = logits.clamp_(_LEAST_LOGIT, -_LEAST_LOGIT / 4).exp_()
        if normalised:  # Then a rare mode counts by its proportion, and not by the square of that.
            masses = kernel.sum(1)
            factors = (masses + 1e-3 * masses.mean()).rsqrt()
            kernel = kernel * factors * factors[:, None]
        yield kernel


def _principal(centred: Tensor) -> tuple[Tensor, Tensor]:
    """The variances along the principal axes, and those axes; one if all rows are equal."""
    variances, axes = principal_axes(centred / len(centred) ** 0.5)
    if not len(variances):
        return centred.new_ones(1), centred.new_ones(centred.shape[1], 1)
    return variances, axes
