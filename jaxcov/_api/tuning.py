"""Judging estimates on held-out rows: `tune` and `held_out_loss`."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._api.options import read_options
from jaxcov._estimate.assembly import needs
from jaxcov._estimate.fit import plan, within_plan
from jaxcov._input.checks import check_squares
from jaxcov._input.fields import read_on
from jaxcov._input.operands import aligned
from jaxcov._input.source import read_rows, read_source, take_keywords
from jaxcov._input.table import as_rows
from jaxcov._input.to_device import convert
from jaxcov._runtime.arguments import one_of, scalar
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._statistics.sums import footprint
from jaxcov._tuning.losses import LOSSES, loss_of_fit
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.tune import tune_source


def tune(
    X: Any,
    *,
    loss: str = "likelihood",
    folds: Any = None,
    optimizer: Any = None,
    progress: bool | None = None,
    **options: Any,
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
        folds: How many folds, with row ``i`` in fold ``i % folds``, or one label a row. By default
            there are five, which keep dependent neighbours and copies of a row together.
        optimizer: Any optax optimiser that moves one vector; L-BFGS by default.
        progress: Whether to show a progress bar. By default long runs show one on a terminal or
            in a notebook.
        **options: As in `fit`. Those given are held.

    Examples:
        >>> tuning = jaxcov.tune(X)
        >>> bool(tuning.estimate.is_positive_definite())
        True
        >>> again = jaxcov.estimate(X, tuning.lambda0, **tuning.options)
        >>> bool(jnp.allclose(again, tuning.estimate.to_dense(), atol=1e-4))
        True
    """
    source = read_source(X, True, **take_keywords(options))
    return tune_source(
        source, loss=loss, folds=folds, optimizer=optimizer, progress=progress, **options
    )


def held_out_loss(
    lambda0: Scalar, X_train: Any, X_test: Any, *, loss: str = "likelihood", **options: Any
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
        **options: As in `fit`. Here the rule is ``"soft"`` by default, weights are those of
            ``X_train``, and with gaps the likelihood is per entry that ``X_test`` has.

    Examples:
        >>> def loss(lambda0):
        ...     return jaxcov.held_out_loss(lambda0, X[:150], X[150:], shrinkage=0.1)
        >>> bool(jax.grad(loss)(1.5) > 0)  # a smaller lambda0 would do better
        True
    """
    lambda0, loss = scalar("lambda0", lambda0), one_of("loss", loss, LOSSES)
    keywords = take_keywords(options)
    parsed, target = read_options(options, rule="soft")
    train = read_rows(X_train, "X_train", **keywords)
    test = as_rows(read_on(X_test, "X_test", train.columns), min_rows=1)
    if train.batch != test.shape[:-2] or train.p != test.shape[-1]:
        hint = " X_test looks transposed." * (test.shape[-2] == train.p != test.shape[-1])
        raise ValueError(
            f"X_train and X_test must have the same columns and batch, got shapes "
            f"{train.table.shape} and {test.shape}.{hint}"
        )
    layout, test = plan(train, parsed, lambda0), aligned(test, train.columns)
    train.require_band(width := needs(target, layout)[0])
    shared = (within_plan(train, parsed, layout, lambda0), parsed, target)

    def scored() -> Array:
        data = train.load()
        dtype = np.promote_types(data.values.dtype, test.dtype)
        rows = convert(test, gaps=check_squares(test, dtype).gaps)
        both = (data, rows.pick_columns(lambda x: train.columns.inward(x, -1)))
        both = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), both)
        entries = 4 * footprint(data, width)
        return run(loss_of_fit, both, shared, entries=entries, layout=layout, loss=loss)

    return train.computing(scored)
