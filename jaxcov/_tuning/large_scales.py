"""The last step of tuning: correct the regions' means, or say if a band has them wrong."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxcov._estimate.band_matrix import BandMatrix
from jaxcov._estimate.fit import regions_for
from jaxcov._estimate.regions import Regions, corrected, is_clearly_off
from jaxcov._input.source import Source
from jaxcov._linalg import banded
from jaxcov._linalg.structured import Structured, factorize
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.centres import Centre
from jaxcov._statistics.data import Data
from jaxcov._statistics.sums import Sums, footprint
from jaxcov._tuning.plan.defaults import REGIONS
from jaxcov._tuning.plan.spec import Spec
from jaxcov._tuning.report.result import Tuning


def _if_still_definite(
    matrix: Structured, centre: Centre, table: Data | Sums, count: Scalar, regions: Regions
) -> Structured:
    """The corrected estimate, unless rounding has taken it past the edge of definiteness."""
    found = corrected(matrix, centre, table, count, regions)
    if not regions.fills:  # its band is unchanged
        return found
    as_it_was = matrix._replace(band=banded.widen(matrix.band, found.band.shape[1]))
    is_definite = factorize(found.band).definite
    return jax.tree.map(lambda new, old: jnp.where(is_definite, new, old), found, as_it_was)


def with_large_scales(tuning: Tuning, table: Data | Sums, source: Source, spec: Spec) -> Tuning:
    """A tuning of this table, with its regions corrected or watched as the spec says."""
    count = spec.regions or (REGIONS if spec.watches_regions else 0)
    regions = regions_for(source, count, spec.options, tuning.target._parts)
    if regions is None:
        return tuning
    estimate = tuning.estimate
    assert isinstance(estimate._matrix, BandMatrix)
    batched = (estimate._matrix.structured, estimate._centre, table)
    shared = (float(spec.count), regions)
    entries = footprint(table, spec.p if regions.fills else spec.width)
    if not spec.regions:
        is_off = run(is_clearly_off, batched, shared, entries=entries)
        return dataclasses.replace(tuning, _findings=tuning._findings._replace(regions_off=is_off))
    correct = _if_still_definite if spec.loss == "likelihood" else corrected
    matrix = BandMatrix(*run(correct, batched, shared, entries=entries))
    estimate = dataclasses.replace(estimate, _matrix=matrix)
    return dataclasses.replace(tuning, estimate=estimate, _regions=regions.count)
