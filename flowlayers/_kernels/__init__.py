"""The only code that touches all pairs of rows, or other ranks."""
