"""Filling the gaps of a table, on tensors. NaN marks a gap. `model` joins the parts."""
