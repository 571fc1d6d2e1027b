"""Choose λ₀, the shrinkage and the shrinkage target by cross-validation.

Start reading at ``tune.py``, which runs these steps:

1. ``defaults`` turns the user's keywords into the settings of ``spec``, and ``patches`` selects the
   columns to tune on.
2. ``splits`` assigns the rows to folds, and ``folds`` computes each fold's sample covariance.
3. ``objective`` and ``problem`` define the cross-validated loss, from the formulas in ``losses``.
4. ``search`` minimises that loss with the optimisation loop in ``descent``. With missing values,
   ``em_search`` repeats the search in rounds of the EM algorithm.
5. ``refit`` fits the estimate to all rows with the chosen settings.
6. ``result`` defines the `Tuning` object that users get. It includes the diagnostics that
   ``advice`` and ``outliers`` compute.

``sources`` pairs the input with its folds. ``threshold_search`` uses the same folds to choose λ₀
alone, for `select_lambda0`.
"""
