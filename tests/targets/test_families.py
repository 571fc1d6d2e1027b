"""Test the families of target parts. A family added to `FAMILIES` is tested automatically."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov._statistics.sample import Sample
from jaxcov._targets import parts
from jaxcov._targets.family import Base, Plain
from jaxcov._targets.parts import FAMILIES, Part, catalogue
from jaxcov._targets.tapers import Taper

from common import ROOT
from reference import ar_data, assert_close

N = 7
P = 12
SPACES = {"line": None, "grid": jaxcov.Grid((3, 4))._space}
PADDING = {"line": 3, "grid": 0}


def bases_of(family, space):
    """Return the family's candidate bases or, if it has none, the bases that need no span."""
    bases = list(family.candidates((), space))
    if bases or family.has_spans:
        return bases
    return [base for base in map(Base, family.names) if not family.refusal(base, space)]


CASES = [
    pytest.param(family, where, id=f"{type(family).__name__} on a {where}")
    for family in FAMILIES
    for where, space in SPACES.items()
    if bases_of(family, space)
]


def make_sample(where, width):
    """Return a sample with fewer rows than columns, mixed units and one constant column."""
    rows = ar_data(N, P, dtype=float) * np.linspace(1, 5, P)
    rows[:, 4] = 0
    rows = np.pad(rows - rows.mean(axis=0), [(0, 0), (0, PADDING[where])])
    S = rows.T @ rows / (N - 1)
    band = np.stack([np.pad(np.diag(S, lag), (0, lag)) for lag in range(width)], axis=1)
    return Sample(
        S=jnp.asarray(band),
        centre=jnp.zeros((2, len(S))),
        n=N,
        p=P,
        rows=jnp.asarray(rows),
        space=SPACES[where],
    )


def build_each(family, sample):
    """Return a mapping from each of the family's bases to its band matrix."""
    bases = bases_of(family, sample.space)
    build = jax.jit(lambda which: family.build(sample.S, sample, bases, which))
    return {base: np.asarray(build(which)) for which, base in enumerate(bases)}


def to_dense(band):
    upper = sum(np.diag(band[: len(band) - lag, lag], lag) for lag in range(band.shape[1]))
    return upper + np.triu(upper, 1).T


@pytest.mark.parametrize(("family", "where"), CASES)
def test_a_base_is_the_band_of_a_semi_definite_matrix(family, where, x64):
    sample = make_sample(where, width=P if family.tapered else 1)
    row, lag = np.indices(sample.S.shape)
    for base, band in build_each(family, sample).items():
        assert band.shape == sample.S.shape, f"{base} changes the band's shape"
        assert np.isfinite(band).all(), f"{base} is not finite with a constant column"
        assert not band[row + lag >= P].any(), f"{base} is not zero past the last column"
        least = np.linalg.eigvalsh(to_dense(band)).min()
        assert least > -1e-10 * band.max(), f"{base} is not semi-definite"
        if family.keeps_variances(base):
            assert np.allclose(band[:, 0], sample.variances), f"{base} changes the variances"


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: type(family).__name__)
def test_a_base_can_be_one_diagonal_wide(family, x64):
    where = "line" if bases_of(family, None) else "grid"
    sample = make_sample(where, width=1)
    if sample.space is not None:
        sample = sample._replace(space=sample.space.within([1, 1]))
    for base, band in build_each(family, sample).items():
        assert band.shape == sample.S.shape, f"{base} changes the band's shape"
        assert (band >= 0).all(), f"{base} has a variance that is negative or NaN"


def test_no_two_families_share_a_name():
    names = [name for family in FAMILIES for name in family.names]
    assert len(set(names)) == len(names)


@pytest.mark.parametrize("own", ["ar1", "AR(1)", "Ledoit-Wolf", "rank 2"])
def test_a_familys_name_is_parsed_in_the_name_of_a_part(own, monkeypatch):
    class Renamed(Plain):
        names = (own,)

    monkeypatch.setattr(parts, "FAMILIES", (*FAMILIES, Renamed()))
    assert Part.named(own) == Part(Base(own), np.inf)
    assert Part.named(f"2 factors + {own}, taper 8") == Part(Base(own, factors=2), 8)


def test_the_manuals_example_family_works_once_it_is_listed(monkeypatch):
    page = (ROOT / "docs/development.md").read_text("utf-8")
    section = page.split("### A new family of parts")[1]
    scope = {}
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], scope)
    monkeypatch.setattr(parts, "FAMILIES", (*FAMILIES, scope["Squared"]()))

    X = ar_data(60, P) * np.linspace(1, 3, P, dtype="f4")
    S = np.cov(X.T)
    wanted = S * S / np.sqrt(np.outer(np.diag(S), np.diag(S)))
    assert_close(jaxcov.estimate(X, 1.0, target={"squared": 1}, shrinkage=1), wanted, 1e-4)
    # Bypass the catalogue's cache, which the other tests share.
    weighed = catalogue.__wrapped__((Taper(1), Taper(4)), None, (), unit_free=True, flat=False)
    assert "squared, taper 4" in [part.name for part in weighed]
