"""Pickles hold versioned plain state, so that a private class can move."""

import copy
import pickle
import pickletools
import re

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import _pickles

from common import ROOT
from reference import ar_data

X = ar_data(40, 12)


def test_a_pickle_names_no_class_of_jaxcov_or_jax():
    est = jaxcov.fit(X, 0.5, shrinkage=0.3, geometry=jaxcov.Grid((3, 4)))
    for result in (est, est.cholesky(), jaxcov.moments(X, max_block_size=2)):
        texts = {x for _, x, _ in pickletools.genops(pickle.dumps(result)) if isinstance(x, str)}
        assert {text for text in texts if text.startswith("jax")} == {"jaxcov._pickles"}


def test_a_pickle_from_a_newer_release_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "VERSION", _pickles.VERSION + 1)
        newer = pickle.dumps(jaxcov.Grid((3, 4)))
    with pytest.raises(ValueError, match="Upgrade jaxcov"):
        pickle.loads(newer)


def test_float64_survives_a_pickle_and_a_copy_outside_x64_mode():
    with jax.enable_x64(True):
        est = jaxcov.fit(X.astype(float), 0.5, shrinkage=0.3)
    for again in (pickle.loads(pickle.dumps(est)), copy.deepcopy(est)):
        assert again.dtype == np.float64
        np.testing.assert_array_equal(again._matrix.band, est._matrix.band)


def test_the_version_is_the_same_everywhere():
    (cited,) = re.findall(r"^version: (\S+)$", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)
    assert jaxcov.__version__ == cited
