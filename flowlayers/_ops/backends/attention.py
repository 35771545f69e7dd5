"""Back ends that speed up only the plain sums: by fused attention, or by a compiled loop."""

from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._ops.backends.compiled import compiled_sums
from flowlayers._ops.backends.fused import fused_sums, has_fused
from flowlayers._ops.backends.tiled import Tiled
from flowlayers._ops.tiles import Sums

_NARROW = 32  # Up to this width, tiles beat the fused kernel on a processor.


class Fused(Tiled):
    """Fused attention wherever torch has it."""

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
        if self._fuses(queries, values, squares) and has_fused(queries.device, queries.dtype):
            return fused_sums(queries, keys, values, squares)
        return super()._attend(queries, keys, values, squares)

    def _fuses(self, queries: Tensor, values: Tensor, squares: bool) -> bool:
        return True


class Stock(Fused):
    """The faster of tiles and fused attention."""

    def _fuses(self, queries: Tensor, values: Tensor, squares: bool) -> bool:
        narrower, wider = sorted((queries.shape[-1], values.shape[-1]))
        lopsided = wider > 2 * narrower  # The fused kernel pads the narrower.
        return not (on_host(queries) and (squares or wider <= _NARROW or lopsided))


class Compiled(Stock):
    """A loop that `torch.compile` writes, for narrow rows."""

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, squares: bool) -> Sums:
        sums = compiled_sums(queries, keys, values, squares)
        return super()._attend(queries, keys, values, squares) if sums is None else sums
