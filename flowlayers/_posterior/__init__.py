"""Sampling a posterior: a flow, Metropolis-adjusted steps, and a verdict."""
