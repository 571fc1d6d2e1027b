"""Draw and check the standardised noise from which simulated data is generated.

The noise has mean 0 and variance 1, and comes from a named distribution or from a user's function.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jaxcov._runtime.arguments import one_of, real_number, warn
from jaxcov._runtime.devices import to_host
from jaxcov.simulate._user_functions import UserFunction

_WITH_DF = ("student_t", "multivariate_t")
_NAMES = ("gaussian", "uniform", *_WITH_DF)
DEFAULT_DF = 5.0

# A warning is issued if the mean or the variance of a user's noise is wrong by more than
# `_MARGIN + _STANDARD_ERRORS * standard_error`. The margin allows for heavy-tailed distributions,
# whose sample variance is usually too low.
_MARGIN = 0.1
_STANDARD_ERRORS = 6
# With fewer rows than this in total, the standard errors are too uncertain for that check.
_MIN_ROWS = 100
# Very heavy tails inflate the standard error as much as the variance. So each row's mean square is
# also capped at this value, which bounds the standard error and can only lower the mean.
_CAP = 10.0

NoiseFunction = Callable[[Array, tuple[int, int]], ArrayLike]


def read_noise(noise: str | NoiseFunction) -> str | NoiseFunction:
    """Return ``noise``, after checking that it is a function or names a built-in distribution."""
    if callable(noise):
        return noise
    return one_of("noise", noise, _NAMES, otherwise=", or a function of (key, shape)")


def read_df(df: float, noise: str | NoiseFunction) -> float:
    """Return the checked degrees of freedom, and warn if ``noise`` has no use for them."""
    if real_number("df", df) <= 2:
        raise ValueError(f"df must be above 2 for the noise to have a finite variance; got {df}.")
    if df is not DEFAULT_DF and noise not in _WITH_DF:  # even df=5 asks for heavy tails
        warn(
            f"df={df} is ignored, because this noise has no degrees of freedom. For heavy tails, "
            'pass noise="student_t" or noise="multivariate_t".'
        )
    return float(df)


def named_noise(
    name: str, df: float, key: Array, shape: tuple[int, int], dtype: DTypeLike
) -> Float[Array, "n p"]:
    """Draw uncorrelated entries with mean 0 and variance 1 from the distribution ``name``."""
    if name == "gaussian":
        return jax.random.normal(key, shape, dtype)
    if name == "uniform":
        return jax.random.uniform(key, shape, dtype, -math.sqrt(3), math.sqrt(3))
    if name == "multivariate_t":
        rows_key, scale_key = jax.random.split(key)
        n, _ = shape
        chi_squared = jax.random.chisquare(scale_key, df, (n, 1), dtype)
        return jax.random.normal(rows_key, shape, dtype) * jnp.sqrt((df - 2) / chi_squared)
    return jax.random.t(key, df, shape, dtype) * math.sqrt(1 - 2 / df)


def custom_noise(noise: NoiseFunction, key: Array, shape: tuple[int, int]) -> Float[Array, "n p"]:
    """Call the user's noise function, and check that it returns a real array of this ``shape``."""
    entries = noise(key, shape)
    found = getattr(entries, "shape", type(entries).__name__)
    if found != shape:
        raise ValueError(f"noise(key, shape) must return an array of shape {shape}, got {found}.")
    if jnp.iscomplexobj(entries):
        raise TypeError("noise(key, shape) must return real numbers, got complex ones.")
    return jnp.array(entries)  # a copy, in case the function reuses its output buffer


def noise_function(noise: NoiseFunction, keys: list[Array], shape: tuple[int, int]) -> UserFunction:
    """Decide how to run the user's noise function, trying it on these random keys."""
    like = jax.ShapeDtypeStruct(keys[0].shape, keys[0].dtype)
    function = UserFunction(noise, lambda key: custom_noise(noise, key, shape), like)
    function.check([(key,) for key in keys])
    return function


class Average(NamedTuple):
    """The mean and the mean square of a per-row statistic, over the rows of each data set."""

    value: Array
    square: Array

    @classmethod
    def of(cls, by_row: Float[Array, " n"]) -> "Average":
        return cls(jnp.mean(by_row), jnp.mean(by_row**2))

    def pooled(self) -> float:
        """Return the mean of the statistic over all the data sets."""
        return float(np.mean(to_host(self.value), dtype=float))

    def is_far_from(self, expected: float, rows: int) -> bool:
        """Return whether the mean of the statistic differs significantly from ``expected``.

        ``rows`` is the total number of independent rows, which determines the standard error.
        """
        variance = np.mean(to_host(self.square), dtype=float) - self.pooled() ** 2
        standard_error = math.sqrt(max(variance, 0) / rows)
        return abs(self.pooled() - expected) > _MARGIN + _STANDARD_ERRORS * standard_error


class NoiseSummary(NamedTuple):
    """The first two sample moments of a user's noise, for checking that it is standardised.

    Each moment is first averaged within a row, because the entries of a row may be dependent.
    """

    mean: Average
    mean_square: Average
    capped_mean_square: Average

    @classmethod
    def of(cls, entries: Float[Array, "n p"]) -> "NoiseSummary":
        squares = jnp.mean(entries**2, axis=1)
        return cls(
            mean=Average.of(jnp.mean(entries, axis=1)),
            mean_square=Average.of(squares),
            capped_mean_square=Average.of(jnp.minimum(squares, _CAP)),
        )

    def check(self, n: int) -> None:
        """Raise if the noise is not finite, and warn if it is clearly not standardised.

        ``n`` is the number of rows in each data set.
        """
        rows = n * self.mean.value.size
        if rows == 0:
            return
        mean = self.mean.pooled()
        if not math.isfinite(mean):
            raise ValueError("noise(key, shape) returned NaN or infinity.")
        if rows < _MIN_ROWS:
            return
        capped = self.capped_mean_square
        is_too_wide = capped.pooled() > 1 and capped.is_far_from(1, rows)
        if self.mean.is_far_from(0, rows) or self.mean_square.is_far_from(1, rows) or is_too_wide:
            variance = self.mean_square.pooled() - mean**2
            warn(
                f"The noise had mean {mean:.2g} and variance {variance:.2g}. Standardise it to "
                "mean 0 and variance 1, or the simulated data will not have mean zero and the "
                "requested covariance."
            )
