"""python -m benchmarks.gpu: times on a CUDA device; or with --counts, launches on any machine."""

import argparse
import os
import re
import sys
import tempfile
import warnings

import torch

from benchmarks.gpu.counting import dry_run
from benchmarks.gpu.work import WORK, peers_of
from benchmarks.speed.timing import once, seconds
from benchmarks.tables import hardware, store
from flowlayers._ops.backends.optional import faults


def titled(work):
    return {"Work": work.name, "n": work.n, "d": work.d}


def counted(work):
    """Of a third call. The counts do not grow with n, once it is past the sizes of the subsets."""
    with dry_run() as counts, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        call = work.build(*work.samples("cpu", 4096))
        call(), call()
        counts.clear()
        call()
    return {
        "Torch operations": counts["operations"],
        "Triton launches": counts["kernels"],
        "Host syncs": counts["reads"],
    }


def timed(work, device="cuda", most=sys.maxsize):
    accelerator = torch.get_device_module(device)

    def finished(build):
        call = build(*work.samples(device, most))
        return lambda: (call(), accelerator.synchronize())

    call = finished(work.build)
    row = {
        "First call, s": once(call),
        "ms": 1000 * seconds(call),
        "Goal on an H100, ms": work.goal,
    }
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        call()
        row["Peak memory, MB"] = torch.cuda.max_memory_allocated() / 2**20
    for title, build in peers_of(work).items():
        try:
            row[title] = 1000 * seconds(finished(build))
        except Exception as error:  # A peer may lack a compiler, or run out of memory.
            print(f"{title} is left out at n = {work.n}: {error}", file=sys.stderr)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", action="store_true", help="count launches and reads instead")
    counting = parser.parse_args().counts
    if not (counting or torch.cuda.is_available()):
        sys.exit("torch sees no CUDA device. Without one, only --counts can run.")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TRITON_CACHE_DIR"] = cache  # so that a first call compiles
        if counting:
            return store("gpu-counts", [titled(work) | counted(work) for work in WORK])
        name, rows = re.sub(r"\W+", "-", f"gpu {hardware('cuda')}".lower()), []
        for work in WORK:
            rows.append(titled(work) | timed(work))
            if faults:
                sys.exit(f"These would be the times of the torch path, not of Triton: {faults}")
            store(name, rows, device="cuda")  # after each row, so that a time limit loses no more


if __name__ == "__main__":
    main()
