"""How every product takes in samples: scales, outliers, duplicates, point masses and folds."""
