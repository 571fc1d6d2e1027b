"""Compare the held-out likelihood of jaxcov and magenpy on genotypes from chromosome 22.

The script needs the package magenpy, which implements the shrinkage estimator of Wen and Stephens
(2010): the sample covariance times ``exp(-decay * distance)``, with the distance in centimorgans,
plus a ridge. magenpy derives the decay and the ridge from the effective population size and the
sample size of the genetic map, and this script tunes both sizes.

magenpy also drops small entries and rounds the others. The script scores the formula without those
two steps, and `check_peer` compares it with magenpy's matrix.
"""

import math
import tempfile
from typing import NamedTuple

import magenpy
import numpy as np
import scipy.linalg.blas
import scipy.optimize
import scipy.special
import scipy.stats
from shared import Matrix, header, print_machine, row
from threadpoolctl import threadpool_limits

import jaxcov

FOLDS = 5
# `check_peer` uses this many consecutive variants.
CHECKED_VARIANTS = 800


class Split(NamedTuple):
    train: Matrix
    test: Matrix


class Peer(NamedTuple):
    """magenpy's estimator, with the usual parameters for Europeans as defaults."""

    population: float = 11400
    map_sample_size: float = 183

    @property
    def decay(self) -> float:
        return 0.02 * self.population / self.map_sample_size

    @property
    def mutation(self) -> float:
        harmonic_sum = scipy.special.digamma(2 * self.map_sample_size) + np.euler_gamma
        return 1 / (2 * self.map_sample_size * harmonic_sum + 1)

    @property
    def ridge(self) -> float:
        return self.mutation * (1 - self.mutation / 2)

    def covariance(self, train: Matrix, centimorgans: Matrix) -> Matrix:
        taper = np.exp(-self.decay * abs(centimorgans[:, None] - centimorgans))
        sample = np.cov(train, rowvar=False, bias=True)
        return (1 - self.mutation) ** 2 * sample * taper + self.ridge * np.eye(len(sample))

    def score(self, split: Split, centimorgans: Matrix) -> float:
        """Return the negative log-likelihood per entry under `covariance`, by a Kalman filter.

        A row with that covariance is a weighted sum of the centred training rows, plus noise. The
        weights follow autoregressions along the chromosome, and form the filter's state.
        """
        n, p = split.train.shape
        mean = split.train.mean(axis=0)
        loadings = (split.train - mean).T * (1 - self.mutation) / math.sqrt(n)
        autocorrelations = np.exp(-self.decay * np.diff(centimorgans, prepend=centimorgans[0]))
        weights = np.zeros((n, len(split.test)), order="F")
        explained = np.zeros((n, n), order="F")  # I - cov(weights)
        total = 0.0
        for loading, rho, values in zip(
            loadings, autocorrelations, (split.test - mean).T, strict=True
        ):
            weights *= rho
            explained *= rho**2
            gain = loading - explained @ loading
            variance = loading @ gain + self.ridge
            errors = values - loading @ weights
            total += np.mean(errors**2) / variance + math.log(2 * math.pi * variance)
            scipy.linalg.blas.dger(1 / variance, gain, errors, a=weights, overwrite_a=True)
            scipy.linalg.blas.dger(1 / variance, gain, gain, a=explained, overwrite_a=True)
        return total / (2 * p)


def best_peer(splits: list[Split], centimorgans: Matrix) -> Peer:
    """Return the parameters that minimise the mean score on these splits."""

    def loss(logarithms: Matrix) -> float:
        peer = Peer(*np.exp(logarithms))
        return float(np.mean([peer.score(split, centimorgans) for split in splits]))

    simplex = np.log(Peer()) + np.array([[0, 0], [0, -1], [0.5, -0.5]])
    options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 5e-4}
    with threadpool_limits(1):
        found = scipy.optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options)
    return Peer(*np.exp(found.x))


def folds_of(rows: Matrix) -> list[Split]:
    fold = np.arange(len(rows)) % FOLDS
    return [Split(rows[fold != k], rows[fold == k]) for k in range(FOLDS)]


def read_panel() -> magenpy.GenotypeMatrix:
    loader = magenpy.GWADataLoader(magenpy.tgp_eur_data_path(), temp_dir=tempfile.gettempdir())
    (panel,) = loader.genotype.values()
    return panel


def check_peer(split: Split) -> None:
    """Compare `Peer.covariance` with magenpy's correlations, and `Peer.score` with SciPy's."""
    peer = Peer()
    panel = read_panel()
    panel.filter_snps(panel.snps[:CHECKED_VARIANTS])
    centimorgans = np.asarray(panel.cm_pos, float)
    ours = peer.covariance(np.asarray(panel.to_numpy(), float), centimorgans)
    deviations = np.sqrt(np.diag(ours))
    with tempfile.TemporaryDirectory() as folder:
        theirs = panel.compute_ld(
            "shrinkage",
            folder,
            dtype="float32",
            genetic_map_ne=peer.population,
            genetic_map_sample_size=peer.map_sample_size,
        )
        correlations = theirs.to_csr(dtype="float32").toarray()
    above_diagonal = np.triu(ours / np.outer(deviations, deviations), 1)
    np.testing.assert_allclose(above_diagonal, correlations, atol=1e-3)

    segment = Split(split.train[:, :CHECKED_VARIANTS], split.test[:, :CHECKED_VARIANTS])
    dense = peer.covariance(segment.train, centimorgans)
    density = scipy.stats.multivariate_normal(segment.train.mean(axis=0), dense)
    expected = -density.logpdf(segment.test).mean() / CHECKED_VARIANTS
    np.testing.assert_allclose(peer.score(segment, centimorgans), expected, atol=1e-8)


def auto(split: Split, geometry: jaxcov.Points | None) -> float:
    est = jaxcov.tune(split.train.astype(np.float32), geometry=geometry).estimate
    return -float(est.log_prob(split.test).mean()) / split.test.shape[1]


def main() -> None:
    panel = read_panel()
    X = np.asarray(panel.to_numpy(), float)
    centimorgans = np.asarray(panel.cm_pos, float)
    held_out = np.arange(len(X)) % 3 == 2
    split = Split(np.random.default_rng(0).permutation(X[~held_out]), X[held_out])
    check_peer(split)

    header("estimator", "population", "sample size of the map", "score")
    peers = {
        "the usual settings": Peer(),
        "tuned by cross-validation": best_peer(folds_of(split.train), centimorgans),
        "tuned on the held-out people": best_peer([split], centimorgans),
    }
    for name, peer in peers.items():
        score = peer.score(split, centimorgans)
        row(name, f"{peer.population:,.0f}", f"{peer.map_sample_size:.0f}", f"{score:.3f}")

    header('`"auto"`, given', "score")
    geometries = {
        "the order alone": None,
        "base pairs": jaxcov.Points(panel.bp_pos),
        "centimorgans": jaxcov.Points(centimorgans),
    }
    for name, geometry in geometries.items():
        row(name, f"{auto(split, geometry):.3f}")
    print_machine()


if __name__ == "__main__":
    main()
