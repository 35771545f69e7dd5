"""The search for directions. Each fold has its own, and judges them on the rows it left out."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from flowlayers._base import linalg
from flowlayers._base.samples import Cloud, Samples
from flowlayers._base.whitening import Whitening, principal_axes, whitening
from flowlayers._features.pool import FOLDS, Pool
from flowlayers._features.ratio import Judged, fit_lines, judged
from flowlayers._features.start import candidate_bases, eigenvectors
from flowlayers._stats.permutation.procedure import TooFewRows, two_sample

_STEP = 0.5  # of a Gauss-Newton step. Smoothing shrinks the slopes, so full steps overshoot.
_DAMPING = 0.05  # of the mean curvature: a direction that explains nothing turns only slowly
_LEAST_CURVATURE = 1e-4  # Samples that are equal, or told apart without error, turn nothing.
_FIRST_EVIDENCE = 4.0  # standard errors between the sides, along the best of many first directions
_FEW_ROWS = 40  # A side with so many needs twice that.
_CONFIRMED = 3.0  # standard errors that suffice if an exact test tells the sides apart too,
_LEVEL = 0.01  # at this level
_EVIDENCE = 2.0  # standard errors that a later direction must gain
_LEAST_VARIANCE = 1e-6
_WORTH = 1.03  # A sure but smaller gain only makes up for how the first directions are turned.
_SIMPLER = 0.5  # standard errors that the simpler of two explanations may lose
_PATIENCE = 2  # directions in a row that add nothing, after which no more are tried


class Frame(NamedTuple):
    """Coordinates that are white, but for axes too thin for the rows to measure."""

    pool: Pool  # in these coordinates
    whiten: Tensor  # (d, r)
    unwhiten: Tensor  # (r, d), its left inverse
    variances: Tensor  # (r,), that the principal axes were divided by


class Trial(NamedTuple):
    """Each fold's first directions, turned to agree, and how they did."""

    frame: Frame
    bases: Tensor  # (FOLDS, r, size), orthonormal
    aligned: Tensor  # (FOLDS, r, k): they span the first k of `bases`
    features: Tensor  # (n, k), white; each row's are from the fold that left it out
    score: Judged

    @property
    def size(self) -> int:
        return self.aligned.shape[-1]


def frame_of(pool: Pool) -> Frame | None:
    """None if no column varies."""
    weights = pool.even_weights()
    variances, axes = principal_axes(
        (pool.points - weights @ pool.points) * weights.sqrt()[:, None]
    )
    if not len(variances):
        return None
    doubt = min(len(variances) * float(pool.masses.square().sum()) / 4, 1)
    variances = variances + doubt * variances.log().mean().exp()
    whiten = axes * variances.rsqrt()
    unwhiten = (axes * variances.sqrt()).mT
    return Frame(pool._replace(points=pool.points @ whiten), whiten, unwhiten, variances)


def search(frame: Frame, size: int, start: Tensor | None, stages: Iterator) -> Trial:
    """The best directions. Each of the `stages` is a step."""
    pool = frame.pool
    most = min(size, len(frame.variances))
    if start is None:
        bases = candidate_bases(pool, frame.variances, frame.unwhiten, most)
    else:
        bases = [orthonormal(frame.unwhiten @ start[:, :most]).expand(FOLDS, -1, -1)]
    # The first starts with a linear direction, for which the widest kernel may be best.
    best = tried(frame, bases[0], min(most, 2))
    for basis in bases[1:]:
        trial = tried(frame, basis, min(most, 2), searches=False)
        if trial.score.beats(best.score, _SIMPLER, pool):
            best = trial
    best = _grown(tried(best.frame, best.bases, best.size, best.score.rung))

    improved = best
    for _ in stages:
        improved = improved._replace(bases=_improved(improved))
    if improved is not best:
        improved = tried(best.frame, improved.bases, best.size, best.score.rung)
        best = best if best.score.beats(improved.score, _SIMPLER, pool) else improved
    return _steepest_first(best)


def tried(frame: Frame, bases: Tensor, size: int, rung: int = 3, searches: bool = True) -> Trial:
    """Judge the first `size` directions of each fold."""
    pool, first = frame.pool, bases[..., :size]
    weights = (pool.masses.abs()[:, None] / 2).sqrt()
    first = _whitening_of(pool.points @ first, pool)(first)
    features = pool.points @ first
    # Folds find one span in different orders and signs. Each is turned to what they have in common.
    joined = (features * weights).transpose(0, 1).flatten(1)
    common = eigenvectors(joined.mT @ joined)[:, :size].unflatten(0, (FOLDS, size))
    left, _, right = linalg.svd(common)
    rows = torch.arange(len(pool.folds), device=first.device)
    held = (features @ left @ right)[pool.folds, rows]
    again = _whitening_of(held[None], pool)
    aligned, held = again(first @ left @ right), again(held[None])[0]
    return Trial(frame, bases, aligned, held, judged(held, pool, rung, searches))


def orthonormal(matrix: Tensor) -> Tensor:
    """Gram-Schmidt on the columns: Q of the QR decomposition whose R has a positive diagonal."""
    q, r = linalg.qr(matrix)
    return torch.where(r.diagonal(0, -2, -1)[..., None, :] < 0, -q, q)


def _whitening_of(features: Tensor, pool: Pool) -> Whitening:
    """Of the pool's `features`, (batch, n, k). It does not shift, so it serves a basis too."""
    white = whitening(Cloud(features, pool.masses.abs()[None] / 2), _LEAST_VARIANCE)
    return white._replace(mean=0 * white.mean)


def _grown(best: Trial) -> Trial:
    """With more directions, while they help."""
    for size in range(best.size + 1, best.bases.shape[-1] + 1):
        if size > best.size + _PATIENCE:
            break
        trial = tried(best.frame, best.bases, size, best.score.rung)
        best = trial if trial.score.beats(best.score, _SIMPLER, best.frame.pool) else best
    return best


def _slopes(features: Tensor, masses: Tensor, trial: Trial) -> tuple[Tensor, Tensor]:
    """The log-ratio at white `features`, (batch, n, k), and its slope, by a fit to those rows."""
    classes, bandwidth = trial.frame.pool.classes, trial.score.bandwidth
    lines = fit_lines(features / bandwidth, masses, classes)
    classes = None if classes is None else classes.expand(masses.shape)
    log_ratio, slopes = lines.at(features / bandwidth, classes)
    return log_ratio, slopes / bandwidth


def _improved(trial: Trial) -> Tensor:
    """Each fold's bases after a step of Algorithm 1."""
    pool = trial.frame.pool
    known = pool.known()
    basis, rest = trial.bases.tensor_split([trial.size], -1)
    basis = turned(pool.points, known, basis, *_slopes(pool.points @ basis, known, trial), _STEP)
    return orthonormal(torch.cat([basis, rest], -1))


def turned(
    rows: Tensor, masses: Tensor, basis: Tensor, log_ratio: Tensor, slopes: Tensor, step: float
) -> Tensor:
    """The paper's Algorithm 1: hold the fit d(z) at z = Sᵀx, and move S up the bound.

    It is a Gauss-Newton `step` for white `rows`, (n, r), with signed `masses`, (..., n).
    """
    wrong = torch.sigmoid(-masses.sign() * log_ratio)
    gradient = rows.mT @ ((masses * wrong)[..., None] * slopes)
    curvature = slopes.mT @ ((masses.abs() * wrong * (1 - wrong))[..., None] * slopes)
    diagonal = curvature.diagonal(0, -2, -1)
    diagonal += _DAMPING * diagonal.mean(-1, keepdim=True) + _LEAST_CURVATURE
    axes = orthonormal(basis)
    across = gradient - axes @ (axes.mT @ gradient)
    return basis + step * linalg.solve_positive(curvature, across.mT).mT


def _steepest_first(trial: Trial) -> Trial:
    """Turned within its span, so that the log-ratio changes most along the first direction."""
    masses = trial.frame.pool.masses
    log_ratio, slopes = (t[0] for t in _slopes(trial.features[None], masses[None], trial))
    weights = masses.abs() * torch.sigmoid(log_ratio) * torch.sigmoid(-log_ratio)
    turn = eigenvectors(slopes.mT @ (weights[:, None] * slopes))
    return trial._replace(aligned=trial.aligned @ turn, features=trial.features @ turn)


class Subspace(NamedTuple):
    """What a search has found, in the frame's coordinates."""

    directions: Tensor  # (r, at most `size`); the first `found` give white features
    found: int
    divergences: list[float]  # that the first 1, 2, … of them keep
    features: Tensor  # (n, found), of rows that the directions had not seen


def subspace_of(frame: Frame, size: int, start: Tensor | None, stages: Iterator) -> Subspace:
    """Search, and keep the fewest directions that no more of them beat."""
    trial = search(frame, size, start, stages)
    scores = [trial.score]
    for k in range(trial.size - 1, 0, -1):
        scores.insert(0, judged(trial.features[:, :k], frame.pool, scores[0].rung))
    # The fewer rows a side has, the more of its own noise the search can fit.
    masses = frame.pool.masses
    fewest = min(
        float(m.sum().square() / m.square().sum()) for m in (masses.relu(), (-masses).relu())
    )
    needed = _FIRST_EVIDENCE * (1 + _FEW_ROWS / fewest)
    confirmed = cache(partial(_differ, frame))
    found = 0
    for k, score in enumerate(scores, 1):
        if not found:
            gains = score.evidence > needed or (score.evidence > _CONFIRMED and confirmed())
        else:
            kept = scores[found - 1]
            gains = score.bound > _WORTH * kept.bound and score.beats(kept, _EVIDENCE, frame.pool)
        if gains:
            found = k
    directions = torch.cat([trial.aligned.mean(0), trial.bases[0, :, trial.size :]], 1)
    divergences = [score.bound for score in scores[:found]]
    return Subspace(directions, found, divergences, trial.features[:, :found])


def _differ(frame: Frame) -> bool:
    """By the permutation test, which needs one class and equal weights."""
    pool = frame.pool
    sides = [pool.masses < 0, pool.masses > 0]
    if pool.classes is not None or any(len(pool.masses[side].unique()) > 1 for side in sides):
        return False
    samples = [
        Samples(pool.points[side] @ frame.unwhiten, groups=pool.groups[side]) for side in sides
    ]
    try:
        return two_sample(samples[0], samples[1], permutations=199, seed=0).p_value <= _LEVEL
    except TooFewRows:
        return False
