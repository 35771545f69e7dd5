"""Which compiled variants do a job, for rows of each width."""

from flowlayers._ops.backends.tiled import NARROW_WIDTH
from flowlayers._ops.backends.triton import backward, narrow, stored, streamed, wide
from flowlayers._ops.backends.triton.launch import Shape

NARROW, WIDTHS = (
    range(2, NARROW_WIDTH + 1),
    (32, 64, 128),
)  # Wider rows would spill out of the registers.
MANY = 8192  # From this many queries, tall tiles still give every multiprocessor work.
JOBS = ("moments", "fit", "solve", "linked", "gradients")
# By width: (queries, rows, warps, stages), for few queries and then for many. None of them spills.
_MOMENTS = {
    32: [(16, 64, 4, 2), (64, 64, 4, 2)],
    64: [(16, 64, 4, 2), (64, 32, 4, 2)],
    128: [(16, 32, 4, 2)],
}
_SOLVER = {32: [(16, 64, 4, 2)], 64: [(16, 64, 8, 2), (32, 64, 8, 1)], 128: [(16, 32, 8, 2)]}
_HEAVY = {32: [(16, 32, 4, 1)], 64: [(16, 32, 4, 1)], 128: [(16, 32, 8, 1)]}
SOFTMAX, CLIMB = Shape(stored.softmax, (2, 1024), 4, 1), Shape(stored.climb, (64, 16, 64), 8, 2)


def variant_for(job: str, width: int, many: bool, of_points: bool = True) -> tuple[Shape, ...]:
    """The kernels that a job launches."""
    if width > WIDTHS[-1]:
        return (SOFTMAX, CLIMB) if job in ("fit", "solve") else (SOFTMAX,)
    if width <= NARROW[-1] and of_points and job in JOBS[:3]:
        kernel = narrow.moments if job == "moments" else narrow.fit
        return (
            Shape(kernel, (max(width, NARROW[0]), 2, 512 if width < NARROW[-1] else 256), 1, 1),
        )
    width = next(padded for padded in WIDTHS if padded >= width)

    kernels = {
        "moments": [(wide.moments, _MOMENTS)],
        "fit": [(streamed.fit, _SOLVER)],
        "solve": [(streamed.solve, _SOLVER)],
        "linked": [(wide.linked, _HEAVY)],
        "gradients": [
            (wide.moments, _MOMENTS),
            (backward.to_queries, _HEAVY),
            (backward.to_rows, _HEAVY),
        ],
    }
    tiles = ((kernel, table[width][-1 if many else 0]) for kernel, table in kernels[job])
    return tuple(Shape(kernel, (width, *tile[:2]), *tile[2:]) for kernel, tile in tiles)


def shapes() -> list[Shape]:
    """Every variant that can be picked."""
    widths = (*NARROW, *WIDTHS, 2 * WIDTHS[-1])
    variants = (variant_for(job, w, many) for job in JOBS for w in widths for many in (False, True))
    return list(dict.fromkeys(shape for variant in variants for shape in variant))
