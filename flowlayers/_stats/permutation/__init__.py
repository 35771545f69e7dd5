"""The permutation test of whether two samples differ."""
