"""Computes the column means and the band of the sample covariance from data on a device."""
