"""Counting the launches and device reads of a call, with or without a GPU."""

import sys
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

FREE = ("empty", "_unsafe_view", "lift_fresh", "profiler")  # besides views, these launch nothing
READS = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "_linalg_check", "equal")


class Inside(TorchDispatchMode):
    """A dispatch mode that also sees what runs inside the library's own operations."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace != "flowlayers":
            return self.run(func, args, kwargs or {})
        with self:
            return func.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args)

    def run(self, func, args, kwargs):
        raise NotImplementedError


class _Operations(Inside):
    def __init__(self, counts):
        super().__init__()
        self.counts, self.paused = counts, False

    def run(self, func, args, kwargs):
        name, result = str(func), func(*args, **kwargs)
        if "empty" in name:
            result.fill_(1)  # No kernel will fill it, and the checks want finite results.
        if any(word in name for word in READS):
            self.counts["reads"] += 1
        elif not func.is_view and not any(word in name for word in FREE):
            # Inside an operation, composite functions arrive whole, though they may do nothing.
            self.counts["operations"] += not (args and result is args[0] and name[-9] != "_")
        return result


class _Copies(TorchFunctionMode):
    """On a CPU these are free, so they never reach the dispatcher."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts["reads"] += func is torch.Tensor.tolist and args[0].is_floating_point()
        self.counts["reads"] += func is torch.Tensor.cpu
        return func(*args, **(kwargs or {}))


class _Skipped:
    """Stands in for a kernel."""

    def __init__(self, counts):
        self.counts = counts

    def __call__(self, *arguments, **options):
        self.counts["kernels"] += 1


@contextmanager
def dry_run():
    """Count what a call on CPU tensors would do on a GPU, given backend="triton".

    The kernels are counted and not run, so the call's results mean nothing. Yields a Counter of
    "operations" (torch's), "kernels" (Triton's) and "reads".
    """
    from triton.runtime.jit import KernelInterface

    from flowlayers._ops.backends import optional

    class Passed(defaultdict):
        def __contains__(self, key):
            return True

    counts = Counter()
    with ExitStack() as stack:
        for kind in (KernelInterface, *KernelInterface.__subclasses__()):
            stack.enter_context(patch.object(kind, "__getitem__", lambda *_: _Skipped(counts)))
        stack.enter_context(patch.object(optional, "_verdicts", Passed(lambda: True)))
        stack.enter_context(patch.object(optional, "_obstacle", lambda _: ""))
        for name, module in list(sys.modules.items()):
            if name.startswith("flowlayers") and hasattr(module, "on_host"):
                stack.enter_context(patch.object(module, "on_host", lambda _: False))
        with _Copies(counts), _Operations(counts):
            yield counts
