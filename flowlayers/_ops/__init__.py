"""Named operations over all pairs of rows, and under `backends` the ways to run them."""
