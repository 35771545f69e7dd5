"""Pickles of format version 1 name this module."""

from flowlayers._features.space import FeatureSpace

__all__ = ["FeatureSpace"]
