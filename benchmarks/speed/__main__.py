"""python -m benchmarks.speed [PART ...] [--data FOLDER]: the tables of docs/results/speed.md."""

import argparse

from benchmarks.speed import fields, peers, training
from benchmarks.speed.real import real
from benchmarks.tables import store

PARTS = {
    part.__name__: part
    for part in (fields.passes, fields.recipe, fields.compiled, peers.svgd, training.ranks)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--data", help="the folder of real rows, which adds the part `real`")
    options = parser.parse_args()
    parts = PARTS | ({"real": lambda: real(options.data)} if options.data else {})
    for name in options.parts or parts:
        store(f"speed-{name}", parts[name]())


if __name__ == "__main__":
    main()
