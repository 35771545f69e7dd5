"""The fit of a log-ratio in stages, from one landmark to many, in time linear in the rows.

Each stage is fitted to what the earlier ones left over. Held-out rows keep or drop it, so there is
no bandwidth to search for.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from flowlayers._base import linalg
from flowlayers._base.devices import exact
from flowlayers._base.progress import steps_of
from flowlayers._base.ranks import ALONE, Ranks
from flowlayers._estimators.landmarks.model import LogRatio, Stages, lifted, memberships_of
from flowlayers._estimators.landmarks.rows import BINS, FOLDS, FoldedRows, folded_rows
from flowlayers._estimators.landmarks.stage import Step, Sums, step_of, sums_of
from flowlayers._estimators.landmarks.stream import (
    Spool,
    blocks_of,
    in_memory,
    is_stream,
    layout_of,
    without_copies,
)
from flowlayers._stats.folds import mean_and_error
from flowlayers._stats.landmarks import FEWEST_ROWS, partition_of

_Option = tuple[int, bool]  # a level k, for 4ᵏ landmarks; and whether they lie within the view

_FINEST = 4  # level
_MOST_TRIES = 64  # passes over the rows that propose or add a stage
_COARSER = 1.2  # The next level must gain so many times as much, since its gradient is noisier.
_ENOUGH_ROWS = 20_000  # Of smaller samples, several folds are held out in turn.
_FIRST_EVIDENCE = 3.0  # standard errors, so that like samples seldom pass any of many tries
_EVIDENCE = 2.5  # standard errors that a part must gain once the samples are known to differ
_FAINT = 0.05  # of the largest squared slope. A direction with less is outside the view.
_DAMPING = 0.01  # of each part's own curvature, since parts may nearly repeat each other
_NEWTON_STEPS = 3  # for the multipliers of a stage's parts
_SURE = 30.0  # A larger logit would leave subnormal residuals.


class HeldOutRows(NamedTuple):
    """Rows with log-ratios from stages that were fitted without them, each (n,)."""

    log_ratios: Tensor
    weights: Tensor
    sides: Tensor  # 0 for the particles, 1 for the target
    bins: Tensor  # A group lies within one.


class Fit(NamedTuple):
    """The result for one class."""

    model: LogRatio
    held_out: HeldOutRows  # this rank's


@torch.no_grad()
def fit_log_ratios(
    particles: Any,
    target: Any,
    *,
    ranks: Ranks = ALONE,
    device: torch.device | None = None,
    differ: bool = False,
    progress: bool = False,
) -> dict[int | None, Fit]:
    """log target/particles for each label that both samples have, or under None without labels.

    Args:
        particles: a tensor (n, d), `Samples`, or an iterable of either, which is read once.
        target: likewise.
        ranks: they exchange sums, and all get the same models. A rank may have no rows.
        device: where to fit. By default, where the rows are.
        differ: other evidence has shown that the samples differ, so the first stage needs none.
        progress: show a progress bar.
    """
    fits = {}
    with Spool() as spool:
        sources = {"particles": particles, "target": target}
        sides = [blocks_of(name, source, spool, device) for name, source in sources.items()]
        sides = [without_copies(blocks, ranks) for blocks in sides]
        like, labels = layout_of(sides, ranks, device)
        for label in labels:
            members = [[block.of_class(label) for block in blocks] for blocks in sides]
            members = [[block for block in blocks if len(block.weights)] for blocks in members]
            with Spool() as chunks, exact(like.device):
                keep = chunks.keep if is_stream(particles) or is_stream(target) else in_memory
                rows = folded_rows(members, like, keep, ranks)
                if rows is not None:
                    fits[label] = _fit_stages(rows, ranks, differ=differ, progress=progress)
    if not fits:
        raise ValueError("particles and target share no label. Give both the same classes.")
    return fits


class _Learner:
    """The stages that are fitted without one fold, and their predictions at all rows."""

    def __init__(self, rows: FoldedRows, fold: int, ranks: Ranks) -> None:
        self.rows = rows
        self.fold = fold
        self.ranks = ranks
        known = rows.pilot_folds != fold
        z = rows.pilot[known]
        self.pilot = lifted(z)
        self.weights = rows.pilot_weights[known]
        covariance = ranks.all_reduce(z.mT @ (self.weights[:, None] * z))[0] / 2
        identity = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
        self.root = linalg.cholesky(covariance + _FAINT * identity)
        self.view = z.new_zeros(z.shape[1], 0)  # the directions in which the log-ratio varies
        self.gradients = torch.zeros_like(z)  # of the log-ratio, at the pilot
        self.restart()

    def restart(self) -> None:
        """Drop all stages, and keep the view that they showed."""
        self.steps: list[tuple[int, Step]] = []  # each with its level
        self.constant = self.pilot.new_zeros(())
        odds = math.log(self.rows.sizes[1] / self.rows.sizes[0])
        self.logits = [torch.full_like(chunk.weights, odds) for chunk in self.rows.chunks]
        self.earlier_variation = self._variation()

    def dimension(self, in_view: bool) -> float:
        """The number of columns, or the effective number of directions in the view."""
        if in_view:
            return float((self.root.mT @ self.view).square().sum())
        return len(self.view)

    def propose(self, count: int, in_view: bool) -> Step:
        """A Newton step at `count` new landmarks, placed among all columns or within the view."""
        keys = self._keys(count, in_view)
        total = sums_of(self.pilot[:, :0], keys, self.weights[:0], self.weights[:0])
        for chunk, logits in zip(self.rows.chunks, self.logits, strict=True):
            if chunk.fold != self.fold:
                terms = _newton_terms(logits, chunk.side, chunk.weights)
                total = Sums(*map(torch.add, total, sums_of(chunk.rows(), keys, *terms)))
        memberships = memberships_of(self.pilot, keys) * self.weights
        *sums, gradients, masses = self.ranks.all_reduce(
            *total, memberships @ self.gradients, memberships.sum(1, keepdim=True)
        )
        return step_of(Sums(*sums), keys, self.view, (gradients / masses).nan_to_num(0))

    def accept(self, step: Step, level: int) -> None:
        """Add a step of one part, and make the predicted number of target rows right again."""
        self.steps.append((level, step))
        for chunk, logits in zip(self.rows.chunks, self.logits, strict=True):
            logits += step.values(chunk.rows())[0]
        for _ in range(2):
            sums = self.pilot.new_zeros(2)
            for chunk, logits in zip(self.rows.chunks, self.logits, strict=True):
                sums += torch.stack(_newton_terms(logits, chunk.side, chunk.weights)).sum(1)
            residual, curvature = self.ranks.all_reduce(sums)[0]
            change = (residual / (curvature + 1)).clamp(-1, 1)
            self.constant = self.constant + change
            for logits in self.logits:
                logits += change

        gradients = Stages(step.keys[None], step.fits).gradients(self.pilot)
        gradients = (gradients + 2 * step.curvatures.sum(0) @ self.pilot[:-2]).mT
        self.gradients = gradients if len(self.steps) == 1 else self.gradients + gradients
        sizes, axes = linalg.eigh(self.earlier_variation + self._variation())
        strong = sizes > _FAINT * sizes[-1]
        axes = (axes * (sizes / sizes[-1]).sqrt())[:, strong]
        self.view = self.ranks.broadcast_object(
            linalg.solve_triangular(self.root.mT, axes, upper=True)
        ).to(axes.device)

    def _variation(self) -> Tensor:
        """The mean outer product of the log-ratio's gradient, in white coordinates, (r, r)."""
        white = self.gradients @ self.root
        return self.ranks.all_reduce(white.mT @ (self.weights[:, None] * white))[0]

    def _keys(self, count: int, in_view: bool) -> Tensor:
        """Of a new partition, (M, r + 2)."""
        if count == 1:
            return self.pilot.new_zeros(1, len(self.pilot))
        z = self.pilot[:-2].mT.contiguous()
        if in_view:
            z = z @ self.view
        # Along a line, sharp clusters make a noisy gradient. Among many columns, soft ones blur.
        softness = 2 + 4 / self.dimension(in_view)
        seed = FOLDS * len(self.steps) + self.fold
        partition = partition_of(
            z, count, self.weights, softness=softness, seed=seed, ranks=self.ranks
        )
        slopes, intercepts = partition.logit_lines()
        if in_view:
            slopes = slopes @ self.view.mT
        return torch.cat([slopes, pad(intercepts[:, None], (1, 0))], 1)


def _fit_stages(rows: FoldedRows, ranks: Ranks, *, differ: bool, progress: bool) -> Fit:
    smaller = min(rows.sizes)
    folds = min(math.ceil(_ENOUGH_ROWS / smaller), FOLDS)
    learners = [_Learner(rows, fold, ranks) for fold in range(folds)]
    needed = 0.0 if differ else _FIRST_EVIDENCE
    # Finer options join as coarser ones gain. Even if none does, 64 landmarks get one try.
    first = dict.fromkeys([(0, False), (2, False), (1, True), (2, True)], math.inf)
    used = _add_stages(learners, first | {(3, False): math.ulp(0)}, needed, progress)
    # Stages that were fitted before the view was known have needless noise across it.
    curved = any(level > 0 for level, _ in used)
    if curved and learners[0].dimension(True) < learners[0].dimension(False) / 2:
        for learner in learners:
            learner.restart()
        _add_stages(learners, first | dict.fromkeys(used, math.inf), 0.0, progress)
    held_out = _held_out_rows(learners)
    odds = math.log(rows.sizes[1] / rows.sizes[0])
    return Fit(_averaged(learners), held_out._replace(log_ratios=held_out.log_ratios - odds))


def _add_stages(
    learners: list[_Learner], gains: dict[_Option, float], needed: float, progress: bool
) -> list[_Option]:
    """Add the stage that gains the most, again and again until none gains. Returns their options.

    A coarse stage that only mimics a finer one would leave errors for later stages to undo. To save
    passes, an option is tried again only while its last gain is the best (Minoux's lazy greedy).
    """
    used: list[_Option] = []
    proposals: dict[_Option, list[Step]] = {}  # since the last stage
    for _ in steps_of(range(_MOST_TRIES), "fit", progress):
        has_view = learners[0].view.numel() > 0
        option = max((key for key in gains if has_view or not key[1]), key=gains.__getitem__)
        level, in_view = option
        if not gains[option] > 0:
            break
        if option in proposals:
            for learner, step in zip(learners, proposals[option], strict=True):
                learner.accept(step, level)
            used.append(option)
            proposals.clear()
            if 0 < level < _FINEST:
                gains.setdefault((level + 1, in_view), math.inf)
        else:
            gain, proposals[option] = _proposal(learners, *option, _EVIDENCE if used else needed)
            gains[option] = gain / _COARSER**level
    return used


def _proposal(
    learners: list[_Learner], level: int, in_view: bool, needed: float
) -> tuple[float, list[Step]]:
    """What a stage would gain on held-out rows, and each learner's step."""
    rows = min(learners[0].rows.sizes)
    dimension = min(learner.dimension(in_view) for learner in learners)
    # With more than about rows^(1/6) landmarks along a direction, the gradient is mostly noise.
    most = min((3 * rows ** (1 / 6)) ** min(dimension, 4), rows / FEWEST_ROWS / 2)
    count = int(min(4**level, max(most, 1)))
    if count <= 4**level / 3:
        return 0.0, []
    steps = [learner.propose(count, in_view) for learner in learners]
    gain, multipliers = _weighed_parts(learners, steps, needed)
    return gain, [step.combined(multipliers) for step in steps]


def _newton_terms(logits: Tensor, sides: Tensor | int, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted log-likelihood's slope g and curvature h in each row's logit."""
    signs = 2 * sides - 1
    wrong = (-signs * logits).clamp(-_SURE, _SURE).sigmoid()
    return weights * signs * wrong, weights * wrong * (1 - wrong)


def _held_out_rows(learners: list[_Learner]) -> HeldOutRows:
    """With their logits, which include the odds of the samples' sizes."""
    rows = learners[0].rows
    parts = [(rows.pilot_weights[:0],) * 2 + (rows.pilot_folds[:0],) * 2]
    for learner in learners:
        for chunk, logits in zip(rows.chunks, learner.logits, strict=True):
            if chunk.fold == learner.fold:
                sides = torch.full_like(chunk.bins, chunk.side)
                parts.append((logits, chunk.weights, sides, chunk.bins))
    return HeldOutRows(*map(torch.cat, zip(*parts, strict=True)))


def _weighed_parts(
    learners: list[_Learner], steps: list[Step], needed: float
) -> tuple[float, Tensor]:
    """The held-out gain and the parts' multipliers, (P,); zeros without the `needed` evidence."""
    ranks = learners[0].ranks
    logits, weights, sides, bins = _held_out_rows(learners)
    parts = [steps[0].values(learners[0].pilot[:, :0])]
    for learner, step in zip(learners, steps, strict=True):
        chunks = [chunk for chunk in learner.rows.chunks if chunk.fold == learner.fold]
        parts += [step.values(chunk.rows()) for chunk in chunks]
    values = torch.cat(parts, 1)

    residuals, curvatures = _newton_terms(logits, sides, weights)
    terms = torch.cat([residuals * values, weights[None]])
    binned = terms.new_zeros(len(terms), BINS).index_add(1, bins, terms)
    binned, variances = ranks.all_reduce(binned, values.square() @ curvatures)
    evidence = _evidence(binned[:-1, binned[-1] > 0], variances)
    # Folds that judge each other count each chance agreement twice.
    evidence = evidence / (1 + (len(learners) - 1) / (FOLDS - 1)) ** 0.5
    multipliers = torch.zeros_like(evidence)
    if not evidence.max() > needed:
        return 0.0, multipliers

    kept = evidence >= evidence.max().clamp_max(_EVIDENCE)
    lengths = values.new_tensor([0, 1 / 4**2, 1 / 4, 1 / 2, 1, 2])[:, None]
    signs = 1 - 2 * sides
    # A constant joins the parts, with either sign. Without it a slope stops short at unequal sizes.
    values = pad(values, (0, 0, 0, 1), value=1)
    point = pad(multipliers, (0, 1))
    for _ in range(_NEWTON_STEPS):
        terms, curvatures = _newton_terms(logits + point @ values, sides, weights)
        gradient, hessian = ranks.all_reduce(values @ terms, values * curvatures @ values.mT)
        newton = _non_negative_minimum(
            hessian, gradient + hessian @ point, pad(kept, (0, 1), value=True)
        )
        trials = point.lerp(newton, lengths)
        trials[:, :-1].relu_()
        gains = softplus(signs * logits) - softplus(signs * (logits + trials @ values))
        gains = ranks.all_reduce(gains @ weights)[0].nan_to_num(0)
        point = ranks.broadcast(trials[gains.argmax()])
    return float(gains.max()) * bool(point[:-1].any()), point[:-1]


def _evidence(gains: Tensor, variances: Tensor) -> Tensor:
    """Each part's gain in standard errors, from its `gains` in the bins, (P, bins).

    The bins' spread allows for groups, and the model's `variances` for rows that are too rare to
    have been drawn. The smaller result counts.
    """
    mean, error = mean_and_error(gains)
    # Student's t as a normal score (Wallace, 1959), for when there are few groups
    freedom = max(gains.shape[1] - 1, 1)
    observed = mean.sign() * ((freedom - 0.5) * ((mean / error).square() / freedom).log1p()).sqrt()
    return observed.minimum(gains.sum(1) / variances.sqrt()).nan_to_num(0)


def _non_negative_minimum(hessian: Tensor, pull: Tensor, kept: Tensor) -> Tensor:
    """Of aᵀ H a / 2 − pull·a among the `kept` parts, less those that it would subtract.

    The last part may have either sign.
    """
    damped = hessian + _DAMPING * hessian.diagonal().diag()
    solution = torch.zeros_like(pull)
    solution[kept] = linalg.solve_positive(damped[kept][:, kept], pull[kept, None])[:, 0]
    least = solution[:-1].min()
    if least < 0:
        return _non_negative_minimum(hessian, pull, kept & (solution != least))
    return solution.nan_to_num(0)


def _averaged(learners: list[_Learner]) -> LogRatio:
    """The mean of the learners' log-ratios, with the stages of each level stacked."""
    rows = learners[0].rows
    steps = [pair for learner in learners for pair in learner.steps]
    levels = []
    for level in sorted({level for level, _ in steps}):
        members = [step for own, step in steps if own == level]
        count = max(len(step.keys) for step in members)
        keys = rows.pilot.new_zeros(len(members), count, rows.pilot.shape[1] + 2)
        keys[..., -1] = torch.finfo(keys.dtype).min / 2  # Unused places get no rows.
        fits = torch.zeros_like(keys)
        for index, step in enumerate(members):
            keys[index, : len(step.keys)] = step.keys
            fits[index, : len(step.keys)] = step.fits[0] / len(learners)
        levels.append(Stages(keys, fits))
    curvature = torch.zeros_like(learners[0].root)
    for _, step in steps:
        curvature += step.curvatures.sum(0) / len(learners)
    constant = torch.stack([learner.constant for learner in learners]).mean()
    reach = torch.full_like(constant, math.log(sum(rows.sizes) + 1))
    return LogRatio(rows.coordinates, levels, curvature, constant, reach)
