"""Tune and evaluate covariance estimates on held-out data."""

from typing import Any, Unpack

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.options import Options
from jaxcov._estimate.fit import plan
from jaxcov._input.checks import check_squares
from jaxcov._input.fields import as_observations, read_on
from jaxcov._input.operands import aligned
from jaxcov._input.source import FromRows, read_rows, read_source
from jaxcov._input.table import Table, require_rows
from jaxcov._input.to_device import convert
from jaxcov._keywords import FOR_FITS, FOR_TUNING, FitKeywords, Transformation, read_keywords
from jaxcov._runtime.arguments import scalar
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.data import Data
from jaxcov._statistics.sums import footprint
from jaxcov._tuning.losses import loss_of_fit
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.tune import tune_source


def tune(
    X: Any,
    *,
    loss: str = "likelihood",
    folds: Any = None,
    optimizer: Transformation | None = None,
    progress: bool | None = None,
    **options: Unpack[FitKeywords],
) -> Tuning:
    """Choose the threshold constant λ₀, the shrinkage γ and its `Target` by cross-validation.

    The estimate is ``(1 - γ) * B + γ * T``. Here ``B`` is Cai and Yuan's block thresholding
    estimate, with blocks tested on the correlation scale, averaged over 8 shifted partitions. The
    target ``T`` is a weighted mean of versions of the sample covariance that are tapered, averaged
    along their diagonals (pooled), or combined with principal components (factors). A grid search
    first finds the best λ₀ for ``B`` alone. Gradient descent then optimises the weights of the
    target together with λ₀ and γ. The procedure is deterministic.

    With ``target="diagonal"``, only ``B`` and its shrinkage toward the diagonal are tuned. With
    ``standardize=True``, variances are not averaged across columns, so rescaling a column rescales
    the estimate exactly. By default, the target may include ``factors`` only if ``p`` is at most
    800 and ``max_block_size`` is not given.

    Args:
        X: Data of shape ``(..., n, p)``, or a list with one `Moments` for each fold.
        loss: The held-out loss to minimise. ``"likelihood"`` gives a positive definite estimate,
            for solving linear systems and evaluating likelihoods. ``"frobenius"`` gives a matrix
            whose entries are closer to the true covariance, but which may be indefinite. It uses
            the adaptive lasso rule.
        folds: The number of folds, with row ``i`` in fold ``i % folds``; or one fold label for each
            row; or a ``(train, test)`` pair of row numbers for each fold, as from a scikit-learn
            splitter. The default is five folds, chosen so that serially dependent rows and
            duplicated rows stay in the same fold.
        optimizer: Any optax optimiser that works on a single parameter vector. The default is
            L-BFGS.
        progress: Whether to show a progress bar. By default one is shown on a terminal or in a
            notebook, as soon as the run needs a compilation or has taken a second.
        **options: As in `fit`. Any option that is passed is held fixed and not tuned.

    Examples:
        >>> tuning = jaxcov.tune(X)
        >>> bool(tuning.estimate.is_positive_definite())
        True
        >>> again = jaxcov.estimate(X, tuning.lambda0, **tuning.options)
        >>> bool(jnp.allclose(again, tuning.estimate.to_dense(), atol=1e-4))
        True
    """
    tuning_keywords = {"loss": loss, "folds": folds, "optimizer": optimizer, "progress": progress}
    given = read_keywords({**options, **tuning_keywords}, FOR_TUNING)
    return tune_source(read_source(X, given.table, for_tuning=True), given)


def _read_test_rows(X_test: Any, train: FromRows) -> Table:
    X_test = as_observations(X_test, train.columns, "X_test")
    test = require_rows(read_on(X_test, "X_test", train.columns), min_rows=1)
    *batch, m, p = test.shape
    if train.batch != tuple(batch) or train.p != p:
        hint = " X_test looks transposed." if m == train.p != p else ""
        raise ValueError(
            f"X_train and X_test must have the same columns and batch, got shapes "
            f"{train.table.shape} and {test.shape}.{hint}"
        )
    return aligned(test, train.columns)


def _load_both(train: FromRows, test: Table) -> tuple[Data, Data]:
    """Load the training data and the test data onto the device, with a common float dtype."""
    training = train.load()
    dtype = np.promote_types(training.values.dtype, test.dtype)
    test_data = convert(test, has_missing=check_squares(test, dtype).has_missing)
    test_data = test_data.pick_columns(lambda x: train.columns.inward(x, -1))
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), (training, test_data))


def held_out_loss(
    lambda0: Scalar,
    X_train: Any,
    X_test: Any,
    *,
    loss: str = "likelihood",
    **options: Unpack[FitKeywords],
) -> Float[Array, "*batch"]:
    """Fit an estimate to ``X_train``, and return its loss on ``X_test``. Lower is better.

    The loss is differentiable with respect to ``lambda0``, ``shrinkage`` and the data. Test rows
    are centred at the training mean, and columns that are constant in the training data are
    ignored.

    Args:
        lambda0: The threshold constant λ₀, as a number or a traced scalar.
        X_train: The data to fit, of shape ``(..., n, p)``.
        X_test: The data to score, of shape ``(..., m, p)``.
        loss: ``"likelihood"`` is the Gaussian negative log-likelihood per row and per variable. It
            is infinite, with a zero gradient, where the estimate is not positive definite.
            ``"frobenius"`` is ``(‖Σ - T‖² - ‖T‖²) / p``, where ``Σ`` is the estimate and ``T`` is
            the mean outer product of the centred test rows. Both matrices are in units of the mean
            variance, or on the correlation scale with ``standardize``.
        **options: As in `fit`, except that the default rule is ``"soft"``. Pass ``rule="soft"`` to
            `fit` too when you use the values that minimise this loss. Row weights apply to
            ``X_train``. With missing values, the likelihood is averaged over the observed entries
            of ``X_test``.

    Examples:
        >>> def loss(lambda0):
        ...     return jaxcov.held_out_loss(lambda0, X[:150], X[150:], shrinkage=0.1)
        >>> bool(jax.grad(loss)(1.5) > 0)  # a smaller lambda0 would do better
        True
    """
    lambda0 = scalar("lambda0", lambda0)
    given = read_keywords({**options, "loss": loss}, (*FOR_FITS, "loss"))
    train = read_rows(X_train, given.table, "X_train")
    test = _read_test_rows(X_test, train)
    settings = given.options(Options(rule="soft"))
    recipe = plan(train, lambda0, settings, given.fixed_target(), given.regions or 0)

    def scored() -> Array:
        training, test_data = _load_both(train, test)
        entries = 4 * footprint(training, recipe.needs.width)
        return run(loss_of_fit, (training, test_data), (recipe,), entries=entries, loss=given.loss)

    return train.computing(scored)
