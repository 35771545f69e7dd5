"""Estimators turn local moments into a field; bandwidth rules say how local."""
