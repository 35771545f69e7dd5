"""Filling the missing cells of a table, which NaN marks, on tensors. `model` joins the parts."""
