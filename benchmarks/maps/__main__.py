"""python -m benchmarks.maps --data FOLDER [PART ...]"""

from benchmarks.data import run_parts
from benchmarks.maps.cost import cost
from benchmarks.maps.distortions import distortions, small_tables

if __name__ == "__main__":
    from benchmarks.maps.batches import batches, new_rows, pictures, wide  # slow to import
    from benchmarks.maps.many import many, random_cases

    run_parts(
        cost, distortions, small_tables, batches, new_rows, wide, pictures, many, random_cases
    )
