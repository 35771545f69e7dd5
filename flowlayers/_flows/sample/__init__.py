"""Flows to a sample."""
