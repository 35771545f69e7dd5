"""Generators trained by `FlowLoss` and by its peers."""
