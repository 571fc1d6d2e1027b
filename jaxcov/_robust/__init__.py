"""Compute row weights that downweight outliers.

The weights are computed by calling the public `fit` and `tune`, whose behaviour is not changed.
"""
