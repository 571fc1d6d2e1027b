"""Linear algebra for band matrices and small dense matrices, independent of any estimator."""
