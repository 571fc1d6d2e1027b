"""The search for the best λ₀, shrinkage and weights on one set of folds. Start at `stages`."""
