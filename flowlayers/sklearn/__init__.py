"""scikit-learn estimators for arrays and DataFrames. Needs the `sklearn` extra."""
