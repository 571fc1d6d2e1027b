"""The entries of mean 0 and variance 1 that are mixed into rows: named kinds, or a user's own."""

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
from jaxcov.simulate._user_functions import Mode, mode_of

NOISES = ("gaussian", "uniform", "student_t")
DEFAULT_DF = 5.0

# A user's noise is warned of if its mean or variance is off by this much, plus so many standard
# errors. The margin is for heavy tails, whose sample variance is usually too low.
_MARGIN = 0.1
_STANDARD_ERRORS = 6
# With fewer rows than this in all, the standard errors themselves are too uncertain.
_LEAST_ROWS = 100

OwnNoise = Callable[[Array, tuple[int, int]], ArrayLike]


def read_noise(noise: str | OwnNoise) -> str | OwnNoise:
    """``noise``, if it is a known name or a function."""
    if callable(noise):
        return noise
    return one_of("noise", noise, NOISES, otherwise=", or a function of (key, shape)")


def read_df(df: float) -> float:
    """The degrees of freedom of Student's t, if they give it a variance."""
    if real_number("df", df) <= 2:
        raise ValueError(f"df must be above 2, or the noise has no variance; got {df}.")
    return float(df)


def named_noise(
    name: str, df: float, key: Array, shape: tuple[int, int], dtype: DTypeLike
) -> Float[Array, "n p"]:
    """Entries of one of the `NOISES`."""
    if name == "gaussian":
        return jax.random.normal(key, shape, dtype)
    if name == "uniform":
        return jax.random.uniform(key, shape, dtype, -math.sqrt(3), math.sqrt(3))
    return jax.random.t(key, df, shape, dtype) * math.sqrt(1 - 2 / df)


def own_noise(noise: OwnNoise, key: Array, shape: tuple[int, int]) -> Float[Array, "n p"]:
    """What the user's function draws, if it has the right shape and type."""
    entries = noise(key, shape)
    found = getattr(entries, "shape", type(entries).__name__)
    if found != shape:
        raise ValueError(f"noise(key, shape) must return an array of shape {shape}, got {found}.")
    if jnp.iscomplexobj(entries):
        raise TypeError("noise(key, shape) must return real numbers, got complex ones.")
    return jnp.array(entries)  # a copy, in case the function fills the same array again


def can_compile(noise: OwnNoise, key: Array, shape: tuple[int, int]) -> bool:
    """Whether the user's noise is a JAX function of its key alone."""
    like = jax.ShapeDtypeStruct(key.shape, key.dtype)
    return mode_of(noise, lambda key: own_noise(noise, key, shape), like) is Mode.COMPILED


class Average(NamedTuple):
    """A statistic of each row and its square, both averaged over the rows of each data set."""

    value: Array
    square: Array

    @classmethod
    def of(cls, by_row: Float[Array, " n"]) -> "Average":
        return cls(jnp.mean(by_row), jnp.mean(by_row**2))

    def pooled(self) -> float:
        """The statistic's mean over all the data sets."""
        return float(np.mean(to_host(self.value), dtype=float))

    def is_far_from(self, expected: float, rows: int) -> bool:
        """Whether chance cannot explain the distance, with so many independent rows in all."""
        variance = np.mean(to_host(self.square), dtype=float) - self.pooled() ** 2
        standard_error = math.sqrt(max(variance, 0) / rows)
        return abs(self.pooled() - expected) > _MARGIN + _STANDARD_ERRORS * standard_error


class NoiseSummary(NamedTuple):
    """The moments of a user's noise. They are taken by row, as a row's entries may be dependent."""

    mean: Average
    mean_square: Average

    @classmethod
    def of(cls, entries: Float[Array, "n p"]) -> "NoiseSummary":
        return cls(Average.of(jnp.mean(entries, axis=1)), Average.of(jnp.mean(entries**2, axis=1)))

    def check(self, n: int) -> None:
        """Refuse noise that is not finite, and warn if it is clearly not standardised."""
        rows = n * self.mean.value.size
        if rows == 0:
            return
        mean = self.mean.pooled()
        if not math.isfinite(mean):
            raise ValueError("noise(key, shape) returned NaN or infinity.")
        if rows < _LEAST_ROWS:
            return
        if self.mean.is_far_from(0, rows) or self.mean_square.is_far_from(1, rows):
            variance = self.mean_square.pooled() - mean**2
            warn(
                f"The noise had mean {mean:.2g} and variance {variance:.2g}. Standardise it to 0 "
                "and 1, or the rows will not have mean zero and the covariance that was asked for."
            )
