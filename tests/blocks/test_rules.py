"""Test the named thresholding rules. A rule that is added to `RULES` is tested automatically."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov._blocks import rules

import reference
from common import central_difference

NORMS = np.array([0.0, 0.2, 0.9, 1.1, 1.7, 40.0])


def total(rule, threshold):
    return rules.multiplier(rule, jnp.asarray(NORMS), jnp.full(len(NORMS), threshold)).sum()


@pytest.mark.parametrize("rule", rules.RULES)
@pytest.mark.parametrize("threshold", [0.0, 1.0, 1.1, np.inf])
def test_multipliers_match_the_reference(rule, threshold, x64):
    found = rules.multiplier(rule, jnp.asarray(NORMS), jnp.full(len(NORMS), threshold))
    wanted = [reference.shrink_factor(rule, norm, threshold) for norm in NORMS]
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


@pytest.mark.parametrize("rule", rules.RULES)
def test_gradients_match_the_reference(rule, x64):
    def by_reference(threshold):
        return sum(reference.shrink_factor(rule, norm, threshold) for norm in NORMS)

    found = jax.grad(total, 1)(rule, 1.0)
    np.testing.assert_allclose(found, central_difference(by_reference, 1.0), rtol=1e-6)


def test_a_rule_may_be_infinitely_steep_at_the_threshold(monkeypatch, x64):
    monkeypatch.setitem(rules.RULES, "energy", lambda ratio: jnp.sqrt(1 - ratio**2))
    passing = NORMS[NORMS > 1]
    wanted = np.sum(-1 / passing / np.sqrt(passing**2 - 1))
    np.testing.assert_allclose(jax.grad(total, 1)("energy", 1.0), wanted, rtol=1e-12)
