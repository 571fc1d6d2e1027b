"""The loss of one fit on other rows, which `held_out_loss` gives to users."""

import jax.numpy as jnp
from jax import Array

from jaxcov._estimate.assembly import Recipe, fit_sample
from jaxcov._estimate.em import sample_for, steps_for
from jaxcov._linalg.numerics import nan_unless
from jaxcov._statistics.data import Data
from jaxcov._tuning.folds.held_out import hold_out
from jaxcov._tuning.losses.frobenius import frobenius
from jaxcov._tuning.losses.likelihood import likelihood, likelihood_of_seen
from jaxcov._tuning.losses.scoring import Scoring


def loss_of_fit(training: Data, tested: Data, recipe: Recipe, *, loss: str) -> Array:
    """The loss on the ``tested`` rows of the fit to one data set."""
    sample = sample_for(training, len(training.values), recipe, em_steps=steps_for(recipe.target))
    # Exact norms do not depend on λ₀, so a vmap over many values of it measures only once.
    fitted = fit_sample(sample, recipe, exact=True)
    matrix = fitted.with_regions(training, len(training.values), recipe.regions).matrix
    scoring = Scoring.of(sample.variances, recipe.options.standardize, sample.p)
    if loss == "frobenius":
        value = frobenius(matrix, hold_out(tested, sample.centre, matrix.band.shape[1]), scoring)
    elif tested.seen is None:
        value = likelihood(matrix, hold_out(tested, sample.centre, None), scoring)
    else:
        value = likelihood_of_seen(matrix, tested, sample.centre, scoring)
    rows_are_finite = jnp.all(jnp.isfinite(tested.values), where=tested.seen)
    return nan_unless(jnp.all(jnp.isfinite(matrix.band)) & rows_are_finite, value)
