"""One pass as a single loop that `torch.compile` writes: C++ on a CPU, Triton on CUDA."""

import math
import types
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from flowlayers._base.notices import warn
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.pairs import ABSENT
from flowlayers._ops.tiles import LOG2E, Sums

_WIDEST_KEY = 9
_WIDEST_VALUE = 20  # More running sums than this do not fit in registers.
_CHUNK = 1024  # keys in the inner loop; a fixed length lets it vectorise with no remainder
_LARGEST_RESULT = 2**20  # queries times chunks, in one call
_TAYLOR = [math.log(2) ** k / math.factorial(k) for k in range(6)]  # of 2^x
# Left alone, Inductor stores the weights of all pairs as soon as several sums read them.
_OPTIONS: dict[str, Any] = {
    "realize_reads_threshold": 1000,
    "realize_opcount_threshold": 1000,
    "realize_acc_reads_threshold": 1000,
    "cpp.dynamic_threads": True,
}
_failed: set[str] = set()  # types of device on which compiling did not work


class Compiled(Tiled):
    """The compiled loop for the plain sums of narrow rows; tiles elsewhere."""

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
        sums = compiled_sums(queries, keys, values, squares)
        if sums is None:
            return super()._attend(queries, keys, values, squares)
        return sums


def compiled_sums(queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums | None:
    """Attention for queries whose last column is 1; None where another path must serve."""
    device = queries.device.type
    narrow = keys.shape[-1] <= _WIDEST_KEY and values.shape[-1] <= _WIDEST_VALUE
    if not narrow or queries.dtype != torch.float32 or queries.is_meta or device in _failed:
        return None
    # torch.compile specialises on sizes of 1, so there are always two chunks and two queries.
    missing = max(-keys.shape[1] % _CHUNK, 2 * _CHUNK - keys.shape[1])
    columns = F.pad(torch.cat([keys * LOG2E, values], -1).mT, (0, missing))
    columns[:, keys.shape[-1] - 1, keys.shape[1] :] = ABSENT
    columns = columns.unflatten(-1, (-1, _CHUNK)).transpose(1, 2).contiguous()
    rows = max(_LARGEST_RESULT // (len(columns) * columns.shape[1]), 1)
    try:
        parts = [_run(part, columns) for part in queries[..., :-1].split(rows, 1)]
    except Exception as error:  # torch has no one type for a missing or failing compiler
        _failed.add(device)
        reason = str(error).strip().partition("\n")[0]
        warn(
            "compiler",
            f"backend='compiled' falls back to 'tiled', because torch.compile failed on {device}: "
            f"{reason}. It needs a C++ compiler on a CPU, and Triton on CUDA.",
        )
        return None
    total = torch.cat(parts, 1)
    peak, mass, square = total[..., :3].unbind(-1)
    size = mass.square() / square if squares else None
    return Sums(peak / LOG2E + mass.log(), total[..., 3:] / mass[..., None], size)


def _run(points: Tensor, columns: Tensor) -> Tensor:
    """The peak logit and the sums below it, (batch, n, 3 + values)."""
    from torch._dynamo import maybe_mark_dynamic

    n, d = points.shape[1:]
    points = torch.cat([points, points[:, :1]], 1)
    for tensor in (points, columns):
        maybe_mark_dynamic(tensor, 0)
        maybe_mark_dynamic(tensor, 1)
    peaks, sums = _kernels(points.device.type, d, columns.shape[2])
    peak = peaks(points, columns).amax(-1, keepdim=True)
    maybe_mark_dynamic(peak, 0)
    maybe_mark_dynamic(peak, 1)
    totals = [total.sum(-1, keepdim=True) for total in sums(points, columns, peak)]
    return torch.cat([peak, *totals], -1)[:, :n]


@cache
def _kernels(*_: str | int) -> list[Callable]:
    """Each width gets its own copy of the code, since torch limits the variants of one function."""
    copies = (types.FunctionType(f.__code__.replace(), globals()) for f in (_peaks, _sums))
    from torch._inductor import config

    # Multiplications and additions may fuse. Older releases of torch take a flag, not a word.
    flag = isinstance(config.cpp.enable_floating_point_contract_flag, bool)
    options = _OPTIONS | {"cpp.enable_floating_point_contract_flag": flag or "fast"}
    return [torch.compile(f, fullgraph=True, dynamic=False, options=options) for f in copies]


def _peaks(points: Tensor, columns: Tensor) -> Tensor:
    return _logits(points, columns).amax(-1)


def _sums(points: Tensor, columns: Tensor, peak: Tensor) -> list[Tensor]:
    weights = _exp2((_logits(points, columns) - peak[..., None]).clamp_min(-60))
    values = columns[:, None, :, points.shape[-1] + 1 :].unbind(-2)
    return [weights.sum(-1), *((weights * factor).sum(-1) for factor in (weights, *values))]


def _logits(points: Tensor, columns: Tensor) -> Tensor:
    """(batch, n, chunks, keys in a chunk), which exists only inside the compiled loop."""
    d = points.shape[-1]
    logits = columns[:, None, :, d]
    for i in range(d):
        logits = logits + points[:, :, i, None, None] * columns[:, None, :, i]
    return logits


def _exp2(x: Tensor) -> Tensor:
    """2^x within 4e-6. A call of the library's function would empty the registers each time."""
    whole = x.round()
    fraction = x - whole
    series = _TAYLOR[-1] * fraction + _TAYLOR[-2]
    for coefficient in _TAYLOR[-3::-1]:
        series = series * fraction + coefficient
    return series * ((whole + 127) * 2**23).to(torch.int32).view(torch.float32)
