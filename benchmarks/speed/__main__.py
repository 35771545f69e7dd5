"""python -m benchmarks.speed [PART ...]: the table of docs/performance.md."""

import argparse
import logging
import warnings

import torch

from benchmarks.speed import fields, peers, training

PARTS = {
    part.__name__: part
    for part in (
        fields.recipe,
        fields.passes,
        fields.steps,
        fields.selection,
        fields.gradients,
        fields.compiled,
        peers.svgd,
        peers.losses,
        training.overhead,
        training.ranks,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parts = [PARTS[name] for name in parser.parse_args().parts or PARTS]
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print("| Work | Ours | Against | Theirs | Ours is |\n|---|--:|---|--:|---|")
    for part in parts:
        for row in part():
            print(row, flush=True)


if __name__ == "__main__":
    main()
