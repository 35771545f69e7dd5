"""The density-ratio-preserving map, and how it is learned."""
