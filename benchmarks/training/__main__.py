"""python -m benchmarks.training --data FOLDER [PART ...]"""

from benchmarks.data import run_parts
from benchmarks.training.alignment import alignment
from benchmarks.training.codes import codes
from benchmarks.training.posteriors import posteriors
from benchmarks.training.tables import tables
from benchmarks.training.views import views

if __name__ == "__main__":
    run_parts(codes, alignment, posteriors, tables, views)
