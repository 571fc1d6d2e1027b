"""The public functions that score on held-out rows: `tune`, `select_lambda0`, `held_out_loss`."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov._blocks.options import Options
from jaxcov._estimate.assembly import Recipe
from jaxcov._estimate.fit import plan
from jaxcov._input.checks import check_squares
from jaxcov._input.covariance_as_rows import warn_if_covariance
from jaxcov._input.fields import as_observations, read_on
from jaxcov._input.operands import aligned
from jaxcov._input.source import FromRows, Source, read_rows, read_source
from jaxcov._input.table import Table, require_rows
from jaxcov._input.to_device import convert
from jaxcov._keywords import (
    FOR_FITS,
    FOR_TUNING,
    FitKeywords,
    Keywords,
    Transformation,
    read_keywords,
)
from jaxcov._runtime import memory
from jaxcov._runtime.arguments import scalar
from jaxcov._runtime.devices import to_host
from jaxcov._runtime.launch import run
from jaxcov._runtime.tracing import Scalar, is_traced
from jaxcov._statistics.data import Data
from jaxcov._statistics.sums import footprint
from jaxcov._tuning.losses import loss_of_fit
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.sources import run_on_folds, with_folds
from jaxcov._tuning.threshold_search import best_lambda0
from jaxcov._tuning.tune import tune_source

# The bands that `select_lambda0` holds for each fold: its sample, held-out products and estimate.
_BANDS_PER_FOLD = 3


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
    along their diagonals (pooled), or combined with principal components (factors). Up to 800
    columns, tapers may also be learnt from the correlations, wherever the columns stand. A grid
    search first finds the best λ₀ for ``B`` alone. Gradient descent then optimises the weights of
    the target together with λ₀ and γ. The procedure is deterministic.

    The chosen λ₀ belongs with the chosen options. For a λ₀ to pass to `estimate` on its own, use
    `select_lambda0`.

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


def _check_selectable(source: Source, given: Keywords, recipe: Recipe) -> None:
    """Raise if λ₀ cannot be cross-validated for this data with these options."""
    shrinkage = recipe.options.shrinkage
    if given.loss == "likelihood" and not is_traced(shrinkage) and shrinkage == 0:
        raise ValueError(
            'loss="likelihood" needs a positive definite estimate, and block thresholding alone '
            'does not give one. Pass a shrinkage such as 0.1, preferably with rule="soft" and '
            'shifts=8, or use loss="frobenius".'
        )
    if recipe.target is not None and source.imputes:
        raise ValueError(
            "select_lambda0 does not support missing values together with a target or factors, "
            "because EM would then refit every fold at every lambda0. Omit them, or use tune."
        )
    if not source.has_rows and (recipe.regions is not None or recipe.needs.beyond_band):
        raise ValueError(
            "With Moments, select_lambda0 supports neither regions nor a target that has factors "
            "or separable parts. Pass the rows instead."
        )


def select_lambda0(
    X: Any, *, loss: str = "frobenius", folds: Any = None, **options: Unpack[FitKeywords]
) -> Float[Array, "*batch"]:
    """Choose λ₀ by cross-validation for exactly ``estimate(X, λ₀, **options)``.

    The defaults are those of `estimate`: the hard rule, one partition and no shrinkage. Nothing but
    λ₀ is tuned. It is found on a grid, and with a continuous rule it is then refined by its
    gradient. Of equally good values the largest is returned, which keeps the fewest blocks.

    Args:
        X: Data of shape ``(..., n, p)``, or a list with one `Moments` per fold.
        loss: ``"frobenius"`` or ``"likelihood"``, as in `held_out_loss`. The likelihood needs a
            ``shrinkage``. Only a λ₀ at which the estimate is positive definite, in every fold and
            on all rows, can then be chosen.
        folds: As in `tune`.
        **options: As in `fit`. Pass the same options to `estimate` or `fit` afterwards.

    Returns:
        One λ₀ for each data set. Under ``jit`` it is NaN where no λ₀ has a finite loss.

    Examples:
        >>> lambda0 = jaxcov.select_lambda0(X)
        >>> jaxcov.estimate(X, lambda0).shape
        (100, 100)
    """
    given = read_keywords({**options, "loss": loss, "folds": folds}, (*FOR_FITS, "loss", "folds"))
    source = read_source(X, given.table, for_tuning=True)
    if source.columns.are_unordered:
        raise ValueError(
            "lambda0 belongs to block thresholding, which needs an order of the columns. With "
            'geometry=Unordered(), use tune, or fit with lambda0="auto".'
        )
    any_lambda0 = jnp.ones(())  # unlike a Python number, it rules out no block size
    recipe = plan(source, any_lambda0, given.options(), given.fixed_target(), given.regions or 0)
    _check_selectable(source, given, recipe)
    loader = with_folds(source, folds)
    width = recipe.needs.width
    copies = (loader.folds + 1) * _BANDS_PER_FOLD
    remedy = memory.with_folds(memory.NARROWER_BAND, loader.folds)
    memory.require_band((), source.p, width, source.dtype, copies, on=source.array, remedy=remedy)
    entries = source.p * (source.count + copies * width)
    best = run_on_folds(best_lambda0, source, loader, (recipe,), entries=entries, loss=given.loss)
    if not is_traced(best) and np.isnan(to_host(best)).any():
        raise np.linalg.LinAlgError(
            "No lambda0 gave a finite held-out loss. With loss='likelihood' the estimate must be "
            "positive definite in every fold: pass a larger shrinkage, or use loss='frobenius'."
        )
    return best


def _read_test_rows(X_test: Any, train: FromRows) -> Table:
    X_test = as_observations(X_test, train.columns, "X_test")
    test = require_rows(read_on(X_test, "X_test", train.columns), min_rows=1)
    warn_if_covariance(test)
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
