"""Times flowlayers and its peers in one run."""
