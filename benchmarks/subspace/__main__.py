"""python -m benchmarks.subspace --data FOLDER [PART ...]"""

from benchmarks.data import run_parts
from benchmarks.subspace.cost import cost
from benchmarks.subspace.erasure import erasure
from benchmarks.subspace.ratios import gradients, losses, nulls
from benchmarks.subspace.simulations import dependent, large, simulations
from benchmarks.subspace.testing import level, power

if __name__ == "__main__":
    run_parts(cost, gradients, losses, nulls, erasure, power, level, simulations, dependent, large)
