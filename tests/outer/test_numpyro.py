"""Test the NumPyro distribution inside plates, scans and samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions, handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import initialize_model, log_density
from scipy.stats import multivariate_normal

import jaxcov
from jaxcov.numpyro import MultivariateNormal

from reference import ar_data, assert_close

P = 6
X = ar_data(30, P)
SCALES = np.float32([1, 4, 9])
FRAME = pd.DataFrame(X * np.arange(1, P + 1, dtype="f4")).add_prefix("c")


def fit(rows):
    return jaxcov.fit(rows, 1.0, shrinkage=0.5)


def scanned(normal, Y, wrap=lambda distribution: distribution):
    """Return a model in which each step has a different scale and mean, and a plate of rows."""

    def step(level, item):
        scale, rows = item
        with numpyro.plate("rows", Y.shape[1]):
            numpyro.sample("y", wrap(normal(scale, level * jnp.ones(P))), obs=rows)
        return level + 1, None

    return lambda: scan(step, 0.0, (SCALES, Y))


@pytest.mark.parametrize(
    ("rows", "wrap"),
    [(3, lambda d: d), (4, lambda d: d), (3, lambda d: d.mask(np.array(True)))],
    ids=["as many as steps", "more", "masked"],
)
def test_a_scan_gives_each_row_the_covariance_of_its_step(rows, wrap):
    est = fit(X)
    Y = X[: 3 * rows].reshape(3, rows, P)
    model = scanned(lambda scale, loc: MultivariateNormal(scale * est, loc), Y, wrap)
    expected = sum(
        multivariate_normal(np.full(P, step), scale * np.asarray(est, float)).logpdf(Y[step]).sum()
        for step, scale in enumerate(SCALES)
    )
    assert_close(jax.jit(lambda: log_density(model, (), {}, {})[0])(), expected)


def test_a_scanned_site_has_the_moments_and_the_draws_of_each_step():
    est = fit(X)
    Sigma = est.to_dense()

    def site(normal):
        return handlers.trace(scanned(normal, X[:9].reshape(3, 3, P))).get_trace()["y"]["fn"]

    ours = site(lambda scale, loc: MultivariateNormal(scale * est, loc))
    dense = site(lambda scale, loc: distributions.MultivariateNormal(loc, scale * Sigma))
    assert ours.batch_shape == (3, 3)
    assert_close(ours.mean, dense.mean)
    assert_close(ours.variance, dense.variance)
    assert_close(ours.entropy(), dense.entropy())
    assert_close(ours.sample(jax.random.key(0), (4000,)).var(axis=0), dense.variance, 0.1)


def test_batches_of_estimates_and_of_means_broadcast():
    both = fit(np.stack([X, 2 * X]))
    column = jax.tree.map(lambda x: x[:, None], both)
    locs = X[:3]
    values = X[3:7].reshape(4, 1, 1, P)
    found = MultivariateNormal(column, locs).log_prob(values)
    assert found.shape == (4, 2, 3)
    for member, Sigma in enumerate(np.asarray(both, float)):
        assert_close(found[:, member], multivariate_normal(cov=Sigma).logpdf(values[:, 0] - locs))


@pytest.mark.parametrize("labelled", ["estimate", "factor", "loc"])
def test_a_sampler_aligns_labelled_rows(labelled):
    est = fit(FRAME.to_numpy() if labelled == "loc" else FRAME)
    rows = FRAME[:4]

    def model():
        scale = numpyro.sample("scale", distributions.LogNormal())
        covariance = (scale * est).cholesky() if labelled == "factor" else scale * est
        loc = FRAME.mean() if labelled == "loc" else None
        with numpyro.plate("rows", len(rows)):
            numpyro.sample("y", MultivariateNormal(covariance, loc), obs=rows.iloc[:, ::-1])

    start = numpyro.infer.init_to_value(values={"scale": 1.0})
    potential = initialize_model(jax.random.key(0), model, init_strategy=start).potential_fn
    exact = multivariate_normal(FRAME.mean(), np.e * np.asarray(est, float)).logpdf(rows).sum()
    assert_close(-jax.jit(potential)({"scale": 1.0}), exact + multivariate_normal().logpdf(1))
