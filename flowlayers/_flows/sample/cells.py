"""A step for large samples, in linear time: local affine maps between cells of equal mass.

Landmarks of the target are halved again and again by planes. The particles are halved along the
same directions, but where their masses match the target's, so a rare mode gets its rows at once.
Each step draws new landmarks, and so mends the seams that the last one left.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from flowlayers._base.affine import affine_map
from flowlayers._base.classes import merge_classes, split_classes
from flowlayers._base.devices import noise_like, running_shares
from flowlayers._base.samples import Cloud, Problem
from flowlayers._stats.landmarks import partition_of

_CELL_ROWS = 64  # of the smaller sample, in a typical cell of the last step
_FEWEST_ROWS = 8  # of either sample in any cell. With fewer its particles would copy rows.
_MOST_LANDMARKS = 256
_FIRST_LANDMARKS = 32  # Fewer would miss a rare mode.
_WIDEST_SLOT = 4.0  # times the distance to an entry's nearer neighbour. More would bridge modes.
_MOST_PAIRS = 2 * 2500**2  # of a step by the exact field
_UNEQUAL = 5.0  # standard errors, by which chance parts the masses at no landmark


def is_large(problem: Problem) -> bool:
    """Whether all pairs would take too long, and each side can fill a cell."""
    n, m = problem.particles.points.shape[1], problem.target.points.shape[1]
    return n * (n + m) > _MOST_PAIRS and min(n, m) >= _FEWEST_ROWS


def differ_at_landmarks(particles: Cloud, target: Cloud) -> Tensor:
    """Whether the masses differ at any, (batch,). This sees a mode that a few probes would miss."""
    differ = torch.zeros_like(particles.points[:, 0, 0], dtype=torch.bool)
    for entry in range(len(differ)):
        sides = [(cloud.points[entry], cloud.masses()[entry]) for cloud in (particles, target)]
        points, masses = (torch.cat(parts) for parts in zip(*sides, strict=True))
        for count in (_FIRST_LANDMARKS // 2, _MOST_LANDMARKS):
            partition = partition_of(points, count, masses, softness=1.0, rounds=2)
            ours, theirs = (partition.sums(x, torch.stack([w, w.square()], 1)) for x, w in sides)
            variance = ours[:, 1] + theirs[:, 1]
            differ[entry] |= ((ours[:, 0] - theirs[:, 0]).square() > _UNEQUAL**2 * variance).any()
    return differ


def landmark_step(problem: Problem, progress: float, seed: int) -> tuple[Tensor, Tensor]:
    """The change of a standardised problem's particles, and the target rows in each one's cell."""
    change = torch.zeros_like(problem.particles.points)
    size = torch.zeros_like(change[..., 0])
    for entry in range(len(change)):
        particles, target = (
            Cloud(cloud.points[entry, None], cloud.masses()[entry, None])
            for cloud in (problem.particles, problem.target)
        )
        if min(int(cloud.masses().count_nonzero()) for cloud in (particles, target)) < _FEWEST_ROWS:
            continue
        ours, theirs = _balanced_cells(particles, target, progress, seed)
        moved = _mapped_by_cell(particles._replace(labels=ours), target._replace(labels=theirs))
        moved = _with_quantiles(particles._replace(points=moved), target, seed)
        change[entry] = ((moved - particles.points) * (particles.masses() > 0)[..., None])[0]
        size[entry] = theirs[0].bincount()[ours[0]]
    return change, size


def _mapped_by_cell(particles: Cloud, target: Cloud) -> Tensor:
    """The particles with the mean and the covariance of the target's rows of their label."""
    batches = split_classes(Problem(particles, target, particles))
    ends = []
    for batch in batches:
        ours, theirs, queries = batch.problem
        ends.append(affine_map(ours, theirs)(queries.points))
    return merge_classes(batches, ends, torch.zeros_like(particles.points))


def _with_quantiles(particles: Cloud, target: Cloud, seed: int) -> Tensor:
    """Each column with the target's quantiles, since no affine map can give it a skew or a tail.

    An entry lands at random around the target's entry of its rank, up to halfway to the next.
    """
    present = target.masses()[0] > 0
    values, order = target.points[0, present].mT.contiguous().sort()  # (d, m)
    levels = running_shares(target.masses()[0, present][order]).contiguous()
    below, above = pad(values.diff(), (1, 0)), pad(values.diff(), (0, 1))
    down, up = below.minimum(_WIDEST_SLOT * above), above.minimum(_WIDEST_SLOT * below)

    order = particles.points[0].mT.contiguous().argsort()  # (d, n)
    masses = particles.masses()[0, order]
    ranks = torch.searchsorted(levels, running_shares(masses) - masses / 2)
    ranks = ranks.clamp_max(values.shape[1] - 1)
    parts = torch.special.ndtr(noise_like(masses[0], seed)) - 0.5
    ends = values.gather(1, ranks) + parts * down.gather(1, ranks).where(
        parts < 0, up.gather(1, ranks)
    )
    return ends.scatter(1, order, ends).mT[None]


def _balanced_cells(
    particles: Cloud, target: Cloud, progress: float, seed: int
) -> tuple[Tensor, Tensor]:
    """The cell of each particle, (1, n), and of each target row, (1, m)."""
    x, a = particles.points[0], particles.masses()[0]
    y, b = target.points[0], target.masses()[0]
    rows = int(1 / a.square().sum().maximum(b.square().sum()))
    most = min(max(rows // _CELL_ROWS, _FIRST_LANDMARKS), _MOST_LANDMARKS)
    count = round(_FIRST_LANDMARKS * (most / _FIRST_LANDMARKS) ** progress)
    landmarks = partition_of(y, count, b, rounds=2, seed=seed).landmarks

    our_cells = torch.zeros_like(a, dtype=torch.long)
    their_cells = torch.zeros_like(b, dtype=torch.long)
    pending = [(a.nonzero()[:, 0], b.nonzero()[:, 0], landmarks)]
    cells = 0
    while pending:
        ours, theirs, landmarks = pending.pop()
        if len(landmarks) < 2:
            our_cells[ours] = cells
            their_cells[theirs] = cells
            cells += 1
            continue

        direction, threshold = _bisector(landmarks)
        marks_below = landmarks @ direction < threshold
        below = y.index_select(0, theirs) @ direction < threshold
        ours = ours[(x.index_select(0, ours) @ direction).argsort()]
        proportion = b[theirs] @ below.to(b.dtype) / b[theirs].sum()
        cut = int((running_shares(a[ours]) <= proportion).sum())
        halves = [
            (ours[:cut], theirs[below], landmarks[marks_below]),
            (ours[cut:], theirs[~below], landmarks[~marks_below]),
        ]
        if min(len(part) for half in halves for part in half[:2]) >= _FEWEST_ROWS:
            pending += halves
        else:
            kept = max(halves, key=lambda half: len(half[1]))[2]
            pending.append((ours, theirs, kept[: len(landmarks) - 1]))
    return our_cells[None], their_cells[None]


def _bisector(landmarks: Tensor) -> tuple[Tensor, Tensor]:
    """The plane x · direction = threshold between two means of the landmarks.

    One starts at the farthest landmark, so that a distant mode is parted from the rest whole.
    """
    near = landmarks.mean(0)
    far = landmarks[(landmarks - near).square().sum(1).argmax()]
    for _ in range(2):
        beyond = ((landmarks - (near + far) / 2) @ (far - near) > 0).to(near.dtype)
        far = beyond @ landmarks / beyond.sum().clamp_min(1)
        near = (1 - beyond) @ landmarks / (1 - beyond).sum()
    return far - near, (far - near) @ (near + far) / 2
