"""Builds the shrinkage target, a weighted mean of regularised versions of the sample covariance.

Each matrix in the mean is called a *part*, and is the entrywise product of a *base* matrix and a
taper. A `Family` computes the base from the sample covariance, after any factors (leading principal
components) are removed. The factors are added back without tapering. The module `parts` lists the
families.
"""
