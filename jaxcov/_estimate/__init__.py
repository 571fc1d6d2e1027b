"""Builds an `Estimate` from a sample covariance, and implements the methods of the estimate."""
