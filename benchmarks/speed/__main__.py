"""python -m benchmarks.speed [PART ...]: the tables of docs/results/speed.md."""

import argparse
import warnings

from benchmarks.speed import fields, peers, training
from benchmarks.tables import store

PARTS = {
    part.__name__: part
    for part in (fields.passes, fields.recipe, fields.compiled, peers.svgd, training.ranks)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts or PARTS:
        store(f"speed-{name}", PARTS[name]())


if __name__ == "__main__":
    main()
