"""Pickles of format version 1 name this module."""

from flowlayers._features.ratio_map import DensityRatioPreservingMap

__all__ = ["DensityRatioPreservingMap"]
