"""python -m benchmarks.generator [PART]: what generators learn from `FlowLoss` and its peers."""

import argparse
from pathlib import Path

import torch

from benchmarks.generator import comparison, conditions, resting, speed

PARTS = {
    "comparison": comparison.on_data,
    "directions": comparison.on_a_gaussian,
    "resting": resting.main,
    "conditions": conditions.main,
    "speed": speed.main,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, default="comparison")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sinkhorn-seeds", type=int, help="fewer for the slowest peer")
    parser.add_argument("--steps", type=int, default=3000, help="of the comparison")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the trained samples")
    parser.add_argument("--ours", action="store_true", help="keep the peers' stored rows")
    parser.add_argument("--data", type=Path, help="the folder of real rows")
    options = parser.parse_args()
    torch.set_num_threads(1)
    PARTS[options.part](options)


if __name__ == "__main__":
    main()
