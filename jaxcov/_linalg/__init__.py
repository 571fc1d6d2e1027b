"""Linear algebra on bands and small dense matrices. It knows nothing of data or estimators."""
