"""Choose λ₀, the shrinkage and the target by cross-validation.

Start reading at ``tune.py``, the driver. It takes these steps:

1. ``defaults`` turns the keywords into a ``spec``, and ``patches`` picks the columns to tune on.
2. ``splits`` assigns the rows to folds, and ``folds`` computes each fold's sample covariance.
3. ``objective`` and ``problem`` define the loss over the folds, from the formulas in ``losses``.
4. ``search`` minimises that loss by ``descent``. With missing values, ``em_search`` repeats it.
5. ``refit`` fits all the rows at the chosen values.
6. ``result`` holds the `Tuning` that users get, with the findings of ``advice`` and ``outliers``.
"""
