"""The input contract, the f-divergence algebra, and small shared tools."""
