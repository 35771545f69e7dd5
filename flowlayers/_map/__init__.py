"""A map that carries new rows onto a target."""
