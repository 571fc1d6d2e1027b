"""Cross-validation: folds, their losses, and the search that minimises them."""
