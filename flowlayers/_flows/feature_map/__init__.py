"""Pickles of format version 1 name this package."""
