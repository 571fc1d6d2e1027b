"""Simulate data from covariance models, and compare estimators in Monte Carlo studies."""

from jaxcov._studies import Results, Study
from jaxcov.simulate._fields import field
from jaxcov.simulate._models import autoregressive, groups, matern, polynomial, setting1, setting2
from jaxcov.simulate._monte_carlo import monte_carlo
from jaxcov.simulate._sampling import sample
from jaxcov.simulate._study import study

__all__ = [
    "Results",
    "Study",
    "autoregressive",
    "field",
    "groups",
    "matern",
    "monte_carlo",
    "polynomial",
    "sample",
    "setting1",
    "setting2",
    "study",
]
