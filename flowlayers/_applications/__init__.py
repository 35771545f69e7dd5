"""Imputation and domain adaptation, on tensors."""
