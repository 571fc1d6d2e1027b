"""Judging estimates on held-out rows: `tune` and `held_out_loss`."""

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
    """Choose λ₀, the shrinkage and its `Target` by cross-validation.

    The estimate is ``(1 - γ) * B + γ * T``. ``B`` is the paper's block thresholding, tested on the
    correlation scale and averaged over 8 shifts. ``T`` is a weighted mean of tapered, pooled and
    factored versions of the sample covariance. A scan finds the λ₀ that suits ``B`` alone; gradient
    descent then moves the weights, and λ₀ and γ with them. Nothing in it is random.

    With ``target="diagonal"`` it is the paper's estimator alone. With ``standardize=True`` no
    variances are pooled, so the result follows each column's units exactly. By default there may be
    ``factors`` only if ``p`` is at most 800 and ``max_block_size`` is not given.

    Args:
        X: Data of shape ``(..., n, p)``, or a list with one `Moments` a fold.
        loss: ``"likelihood"`` gives a positive definite estimate for solving and scoring.
            ``"frobenius"`` gives a matrix closer to the truth that may be indefinite; it uses
            the adaptive lasso.
        folds: How many folds, with row ``i`` in fold ``i % folds``; one label a row; or a
            ``(train, test)`` pair of row numbers for each fold, as from a scikit-learn splitter. By
            default there are five, which keep dependent neighbours and copies of a row together.
        optimizer: Any optax optimiser that moves one vector; L-BFGS by default.
        progress: Whether to show a progress bar. By default there is one on a terminal or in a
            notebook, once a run has to compile or has taken a second.
        **options: As in `fit`. Those given are held.

    Examples:
        >>> tuning = jaxcov.tune(X)
        >>> bool(tuning.estimate.is_positive_definite())
        True
        >>> again = jaxcov.estimate(X, tuning.lambda0, **tuning.options)
        >>> bool(jnp.allclose(again, tuning.estimate.to_dense(), atol=1e-4))
        True
    """
    own = {"loss": loss, "folds": folds, "optimizer": optimizer, "progress": progress}
    given = read_keywords({**options, **own}, FOR_TUNING)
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
    """The training rows and the test rows, in one float type."""
    training = train.load()
    dtype = np.promote_types(training.values.dtype, test.dtype)
    tested = convert(test, has_missing=check_squares(test, dtype).has_missing)
    tested = tested.pick_columns(lambda x: train.columns.inward(x, -1))
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), (training, tested))


def held_out_loss(
    lambda0: Scalar,
    X_train: Any,
    X_test: Any,
    *,
    loss: str = "likelihood",
    **options: Unpack[FitKeywords],
) -> Float[Array, "*batch"]:
    """How badly the estimate from ``X_train`` explains ``X_test``: a scalar to minimise.

    It is differentiable in ``lambda0``, ``shrinkage`` and the data. Test rows are centred at the
    training mean, and columns that are constant in training are left out.

    Args:
        lambda0: A number or a traced scalar.
        X_train: The rows to fit, of shape ``(..., n, p)``.
        X_test: The rows to score, of shape ``(..., m, p)``.
        loss: ``"likelihood"`` is the Gaussian negative log-likelihood per row and per variable. It
            is infinite, with a zero gradient, where the estimate is not positive definite.
            ``"frobenius"`` is ``(‖Σ - T‖² - ‖T‖²) / p`` for the test rows' mean products ``T``, in
            units of the mean variance, or on the correlation scale with ``standardize``.
        **options: As in `fit`. Here the rule is ``"soft"`` by default, so pass that to `fit` too
            with the values that you find. Weights are those of ``X_train``, and with gaps the
            likelihood is per entry that ``X_test`` has.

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
        training, tested = _load_both(train, test)
        entries = 4 * footprint(training, recipe.needs.width)
        return run(loss_of_fit, (training, tested), (recipe,), entries=entries, loss=given.loss)

    return train.computing(scored)
