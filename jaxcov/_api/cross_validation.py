"""Choose the tuning constant of any covariance estimator, on the folds that `tune` uses."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcov._estimate.estimate import Estimate
from jaxcov._input.source import FromRows, TableOptions, read_source
from jaxcov._input.table import read_square
from jaxcov._input.to_device import is_symmetric
from jaxcov._keywords import LOSS_NAMES
from jaxcov._linalg import banded
from jaxcov._linalg.band_matrix import BandMatrix
from jaxcov._linalg.numerics import nan_unless
from jaxcov._linalg.spectrum import Matrix
from jaxcov._runtime import loops, memory
from jaxcov._runtime.arguments import one_of
from jaxcov._runtime.batches import map_independent, over_batch
from jaxcov._runtime.devices import on_one_device
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.tracing import AnyArray, is_eager
from jaxcov._statistics.sample import Needs
from jaxcov._tuning.control import member, unstack
from jaxcov._tuning.folds import HeldOut
from jaxcov._tuning.losses import Scoring, frobenius, likelihood
from jaxcov._tuning.result import Tuning
from jaxcov._tuning.sources import SplitRows, with_folds
from jaxcov._tuning.splits import Splits, default_sizes

# A function of the rows and of one candidate, which may be a value of any type.
Estimator = Callable[[Any, Any], object]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes:
        best: The candidate with the lowest loss. For a batch or under ``jit`` it is an array.
        losses: The held-out loss of each candidate; infinite for one that failed in some fold.
        estimate: The dense estimate from all the rows, at the best candidate.
    """

    best: Any
    losses: Float[Array, "*batch candidates"]
    estimate: Float[Array, "*batch p p"]


def as_matrix(result: Any, p: int, what: str) -> Array:
    """Convert the result of a model or an estimator to a dense ``p x p`` array.

    ``what`` names the model or the estimator in error messages.
    """
    matrix = result
    if isinstance(matrix, (Tuning, CrossValidation)):
        matrix = matrix.estimate
    if isinstance(matrix, Estimate):
        matrix = matrix.to_dense()
    found = getattr(matrix, "shape", type(matrix).__name__)
    if found != (p, p):
        raise ValueError(f"{what} must give a covariance matrix of shape {(p, p)}, got {found}.")
    if hasattr(matrix, "toarray"):  # SciPy's sparse matrices
        matrix = matrix.toarray()
    if not isinstance(matrix, Array):  # NumPy or pandas
        matrix = read_square(matrix, what).array
    return jnp.asarray(matrix, jnp.promote_types(jnp.result_type(matrix), jnp.float32))


class _Test(NamedTuple):
    """One fold's held-out rows, and the units in which an estimate is scored on them."""

    held_out: HeldOut
    scoring: Scoring


@compiled
def _test_of(data: SplitRows, split: Splits, *, loss: str) -> _Test:
    n, p = data.table.values.shape
    needs = Needs(p if loss == "frobenius" else 1)
    fold = data.fold(split, needs, assume_centered=False, loss=loss)
    scoring = Scoring.of(data.variances(n), standardize=False, p=p)
    if loss == "likelihood":
        scoring = scoring._replace(scored=scoring.scored & (fold.sample.variances > 0))
    return _Test(fold.held_out, scoring)


@compiled
def _score(Sigma: Matrix, test: _Test, total_weight: float | Array, *, loss: str) -> Array:
    """Return one fold's share of a candidate's loss; infinite if ``Sigma`` cannot be scored."""
    Sigma = Sigma.astype(test.scoring.unit.dtype)
    matrix = BandMatrix(banded.from_dense(Sigma, len(Sigma)))
    value = (frobenius if loss == "frobenius" else likelihood)(matrix, test.held_out, test.scoring)
    is_usable = is_symmetric(Sigma) & jnp.isfinite(value)
    return jnp.where(is_usable, value * test.held_out.weight / total_weight, jnp.inf)


def _fit(estimator: Estimator, rows: AnyArray, value: object) -> Matrix:
    return as_matrix(estimator(rows, value), rows.shape[1], "estimator(X, value)")


def _none_succeeded(errors: list[Exception], loss: str) -> Exception:
    """Return the error to raise when every candidate has failed: the first that was caught."""
    if errors:
        errors[0].add_note("No candidate of cross_validate succeeded in every fold.")
        return errors[0]
    wanted = "positive definite" if loss == "likelihood" else "finite and symmetric"
    return np.linalg.LinAlgError(f"No candidate gave a {wanted} estimate in every fold.")


def _eagerly(
    rows: AnyArray, data: SplitRows, estimator: Estimator, candidates: Sequence[object], loss: str
) -> CrossValidation:
    """Cross-validate on one concrete data set, with a plain call for each fold and candidate.

    The result's ``best`` is the index of the best candidate.
    """
    splits = member(data.members(), slice(1, None))
    total_weight = float(np.sum(splits.held_out >= 0))
    losses = np.zeros(len(candidates))
    errors: list[Exception] = []
    for split in unstack(splits):
        test = _test_of(data._replace(splits=None), split, loss=loss)
        for i in np.flatnonzero(np.isfinite(losses)).tolist():
            try:
                Sigma = _fit(estimator, rows[np.flatnonzero(split.training)], candidates[i])
            except Exception as error:
                errors.append(error)
                losses[i] = np.inf
            else:
                losses[i] += float(_score(Sigma, test, total_weight, loss=loss))
    if not np.isfinite(losses).any():
        raise _none_succeeded(errors, loss)
    best = int(np.argmin(losses))
    estimate = _fit(estimator, rows.copy(), candidates[best])
    return CrossValidation(best, jnp.asarray(losses, data.table.values.dtype), estimate)


def _traced_loss(
    rows: Array, data: SplitRows, training_sizes: np.ndarray, estimator: Estimator, loss: str
) -> Callable[[object], Array]:
    """Return the cross-validation loss on one traced data set, as a function of the candidate."""
    n, p = rows.shape
    rows, data = lax.stop_gradient((rows, data))
    splits = member(data.members(), slice(1, None))
    total_weight = jnp.sum(splits.held_out >= 0, dtype=data.table.values.dtype)
    entries = p * (n + 2 * p)
    tests = map_independent(lambda split: _test_of(data, split, loss=loss), splits, entries)

    def of_fold(value: object, size: int, fold: tuple[Splits, _Test]) -> Array:
        split, test = fold
        training_first = jnp.argsort(~split.training, stable=True)
        # The shape is fixed, so a fold that has dropped duplicates repeats some other rows.
        index = training_first[jnp.arange(size) % jnp.sum(split.training)]
        return _score(_fit(estimator, rows[index], value), test, total_weight, loss=loss)

    def loss_at(value: object) -> Array:
        terms = []
        for size in np.unique(training_sizes).tolist():
            folds = member((splits, tests), np.flatnonzero(training_sizes == size))
            terms.append(map_independent(functools.partial(of_fold, value, size), folds, entries))
        return lax.stop_gradient(jnp.sum(jnp.concatenate(terms)))

    return loss_at


def _under_jit(
    rows: Array,
    data: SplitRows,
    *,
    training_sizes: np.ndarray,
    estimator: Estimator,
    candidates: Sequence[object] | Array,
    loss: str,
) -> CrossValidation:
    """Cross-validate on one traced data set. The result's ``best`` is the best index."""
    loss_at = _traced_loss(rows, data, training_sizes, estimator, loss)
    dtype = data.table.values.dtype
    if isinstance(candidates, Array):
        losses = lax.map(loss_at, candidates)
        best = jnp.argmin(losses)
        estimate = _fit(estimator, rows, candidates[best])
        return CrossValidation(best, losses, nan_unless(jnp.isfinite(losses[best]), estimate))

    found = {}
    errors: list[Exception] = []
    for i, value in enumerate(candidates):
        try:
            found[i] = loss_at(value)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            raise  # the estimator cannot be traced, which says nothing about the candidate
        except Exception as error:
            errors.append(error)
    if not found:
        raise _none_succeeded(errors, loss)
    losses = jnp.stack([found.get(i, jnp.full((), jnp.inf, dtype)) for i in range(len(candidates))])
    best = jnp.argmin(losses)

    def refit_if_best(i: int, otherwise: Matrix) -> Matrix:
        def refit() -> Matrix:
            return _fit(estimator, rows, candidates[i]).astype(dtype)

        return loops.cond(best == i, refit, lambda: otherwise)

    estimate = jnp.zeros((rows.shape[1],) * 2, dtype)
    for i in found:
        estimate = refit_if_best(i, estimate)
    return CrossValidation(best, losses, nan_unless(jnp.isfinite(losses[best]), estimate))


def _read_candidates(candidates: Iterable[object]) -> Sequence[object] | Array:
    if isinstance(candidates, str) or not np.iterable(candidates):
        raise TypeError(f"candidates must be a sequence of values, got {candidates!r}.")
    values = candidates if isinstance(candidates, Array) else list(candidates)
    if len(values) == 0:
        raise ValueError("candidates is empty. Pass at least one value to try.")
    return values


def _as_numbers(candidates: Sequence[object] | Array) -> Array | None:
    """Return the candidates as one JAX array, or ``None`` if they are not all numeric."""
    try:
        return jnp.asarray(candidates)
    except (TypeError, ValueError, OverflowError):
        return None


def cross_validate(
    X: Any,
    estimator: Estimator,
    candidates: Iterable[Any],
    *,
    loss: str = "frobenius",
    folds: Any = None,
) -> CrossValidation:
    """Choose the best of some values for your own ``estimator(X, value)``, by cross-validation.

    A candidate fails in a fold if the estimator raises an exception there, or returns a matrix that
    is not finite and symmetric, or under the likelihood not positive definite. Such a candidate has
    an infinite loss and is never chosen. Of equally good candidates the first is chosen.

    Outside ``jit`` the estimator is called once for each fold and candidate, and may be any Python
    function. Under ``jit`` it must be a JAX function, and is compiled once for each candidate,
    unless ``candidates`` is a JAX array: its values are then traced, and share one compilation.

    Args:
        X: Data of shape ``(..., n, p)``, with no missing values.
        estimator: A function of an array of rows and one candidate. It returns a covariance matrix,
            an `Estimate` or a `Tuning`.
        candidates: The values to try. Under ``jit`` they must be numbers.
        loss: ``"frobenius"`` or ``"likelihood"``, as in `held_out_loss`.
        folds: As in `tune`. Under ``jit`` a fold has a fixed number of training rows. If the
            default folds drop a row whose duplicate is held out, another training row is repeated.

    Returns:
        An object with the attributes ``best`` (a candidate), ``losses`` (one for each candidate)
        and ``estimate`` (the dense matrix from all rows). If every candidate fails, an error is
        raised; under ``jit`` the estimate is NaN instead.

    Examples:
        >>> def ridge(X, amount):
        ...     return np.cov(X.T) + amount * np.eye(X.shape[1])
        >>> jaxcov.cross_validate(X, ridge, [0.001, 0.3, 100], loss="likelihood").best
        0.3
    """
    loss = one_of("loss", loss, LOSS_NAMES)
    if not callable(estimator):
        raise TypeError(f"estimator must be a function of (X, value), got {estimator!r}.")
    values = _read_candidates(candidates)
    numbers = _as_numbers(values)
    source = read_source(X, TableOptions())
    if not isinstance(source, FromRows):
        raise TypeError("cross_validate passes rows to the estimator, and Moments keep none.")
    loader = with_folds(source, folds)
    folds_at_once = 0 if is_eager(source.array) else loader.folds
    remedy = memory.with_folds(memory.FEWER_COLUMNS, folds_at_once)
    source.require_dense(memory.EIGH_COPIES + folds_at_once, remedy)
    loader.warn_of_split_copies()
    data = loader.load(False)
    assert isinstance(data, SplitRows)

    if not is_eager(source.array, numbers):
        if numbers is None:
            raise TypeError("Under jit the candidates must be numbers, since best is an array.")
        if data.splits is None:
            sizes = source.count - np.array(default_sizes(source.count))
        else:
            sizes = np.sum(data.splits.training, axis=-1).reshape(-1, loader.folds + 1).max(0)[1:]
        one = functools.partial(
            _under_jit, training_sizes=sizes, estimator=estimator, candidates=values, loss=loss
        )
        entries = loader.folds * source.p * (source.count + 2 * source.p)
        found = over_batch(one, (jnp.asarray(source.array), data), entries)
        return dataclasses.replace(found, best=numbers[found.best])

    rows, data = on_one_device((source.array, data))
    listed = list(values)
    if not source.batch:
        found = _eagerly(rows, data, estimator, listed, loss)
        return dataclasses.replace(found, best=listed[found.best])
    each = [
        _eagerly(rows[index], jax.tree.map(lambda x, i=index: x[i], data), estimator, listed, loss)
        for index in np.ndindex(source.batch)
    ]
    found = jax.tree.map(lambda *xs: jnp.asarray(xs).reshape(source.batch + np.shape(xs[0])), *each)
    # NumPy keeps each candidate exactly as it was given, where JAX would round it to float32.
    table = np.fromiter(listed, object) if numbers is None else np.asarray(listed)
    return dataclasses.replace(found, best=table[np.asarray(found.best)])
