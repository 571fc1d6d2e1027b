"""Judging estimates on held-out rows: `tune` and `held_out_loss`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.options import parse
from jaxcov._data.loading import check_finite, convert, load
from jaxcov._data.sources import read_tunable
from jaxcov._data.tables import read_data
from jaxcov._results.assembly import plan
from jaxcov._runtime.arguments import one_of, scalar
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar
from jaxcov._tuning.losses import LOSSES, loss_of_fit
from jaxcov._tuning.outcome import Tuning
from jaxcov._tuning.search import tune_source
from jaxcov._tuning.splits import DEFAULT_FOLDS


def tune(
    X: Any,
    *,
    loss: str = "likelihood",
    folds: Any = DEFAULT_FOLDS,
    optimizer: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Choose λ₀, and every option not given, by cross-validation.

    A coarse scan finds the basin; gradient descent in λ₀ and the shrinkage then improves on it,
    and never ends worse. The hard rule, which has no gradient, gets a finer scan instead. Blocks
    are tested on the correlation scale, and the result is deterministic. A constant column is left
    out of the loss and gets a millionth of the least other variance.

    ``shifts``, ``max_block_size`` and ``k0`` set array shapes, so the folds cannot choose them
    under ``jit`` or ``vmap`` or for a batch. There they are 8, ``n / log n`` and the paper's ``k0``
    unless given. Giving ``max_block_size`` also holds ``k0``.

    Args:
        X: Data of shape ``(..., n, p)``, or a list with one `Moments` a fold.
        loss: ``"likelihood"`` gives a positive definite estimate for solving and scoring.
            ``"frobenius"`` gives a matrix closer to the truth that may be indefinite; it uses
            the adaptive lasso and no shrinkage.
        folds: How many folds, with row ``i`` in fold ``i % folds``, or one label a row.
        optimizer: Any optax optimiser; it moves ``(log λ₀, logit shrinkage)``. Adam by default.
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
    return tune_source(
        read_tunable(X), loss=loss, folds=folds, optimizer=optimizer, progress=progress, **options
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
        **options: As in `fit`. Here the rule is ``"soft"`` by default.

    Examples:
        >>> def loss(lambda0):
        ...     return jaxcov.held_out_loss(lambda0, X[:150], X[150:], shrinkage=0.1)
        >>> bool(jax.grad(loss)(1.5) > 0)  # a smaller lambda0 would do better
        True
    """
    lambda0, loss = scalar("lambda0", lambda0), one_of("loss", loss, LOSSES)
    parsed = parse(options, rule="soft")
    train, test = read_data(X_train, "X_train"), read_data(X_test, "X_test", min_rows=1)
    if train.shape[:-2] != test.shape[:-2] or train.shape[-1] != test.shape[-1]:
        raise ValueError(
            f"X_train and X_test must have the same columns and batch, got shapes {train.shape} "
            f"and {test.shape}."
        )
    layout = plan(train, parsed, lambda0)
    check_finite(test)
    values, base, _ = load(train)
    arrays = (values, base, convert(test))
    dtype = jnp.promote_types(train.dtype, test.dtype)
    arrays = jax.tree.map(lambda x: x.astype(dtype), arrays)
    return run(loss_of_fit, arrays, (lambda0, parsed), layout=layout, loss=loss)
