"""The subspace map and the two-sample test on real rows."""
