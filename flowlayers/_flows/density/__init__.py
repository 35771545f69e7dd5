"""Flows to a density."""
