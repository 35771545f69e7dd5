"""What CUDA does and a CPU does not, for tests that have only a CPU."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch

from benchmarks.gpu.counting import Inside

SYNCS = ("_local_scalar_dense", "nonzero", "unique", "_linalg_check", "svd", "eigh", "aten.equal")


class Recording(Inside):
    """Refuses what a CUDA graph cannot hold, and notes the dtypes of products."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def run(self, func, args, kwargs):
        assert not any(word in str(func) for word in SYNCS), f"{func} syncs the host"
        result = func(*args, **kwargs)
        if func.overloadpacket.__name__.endswith(("mm", "mm_", "matmul")):
            self.dtypes.add(result.dtype)
        return result


@contextmanager
def captured():
    """The library believes that it is being recorded into a CUDA graph."""
    with pytest.MonkeyPatch.context() as patch, Recording() as recording:
        patch.setattr(torch.cuda, "is_initialized", lambda: True)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        yield recording


def _truncated(numbers):
    """To the ten bits of mantissa that TF32 has."""
    bits = np.array(numbers, dtype=np.float32, order="C").view(np.int32)
    return (bits & ~0x1FFF).view(np.float32)


@contextmanager
def gpu_arithmetic():
    """In Triton's interpreter, products round as TF32 does, and minima and maxima drop NaN."""
    if torch.cuda.is_available():
        yield
        return
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    def dot(builder, first, second, total, precision, _):
        a, b = _truncated(first.data), _truncated(second.data)
        product = a @ b
        if precision.name != "TF32":
            product += _truncated(first.data - a) @ b + a @ _truncated(second.data - b)
        return TensorHandle(total.data + product, total.dtype.scalar)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InterpreterBuilder, "create_dot", dot)
        for name, pick in (("create_minnumf", np.fmin), ("create_maxnumf", np.fmax)):
            patch.setattr(InterpreterBuilder, name, lambda s, a, b, f=pick: s.binary_op(a, b, f))
        yield
