"""Let the folds choose the partition: how many levels, how many shifts, and the smallest block."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._blocks import levels, thresholding
from jaxcov._blocks.options import Options
from jaxcov._blocks.partition import Layout
from jaxcov._blocks.rules import Evidence, Rule
from jaxcov._runtime.programs import compiled
from jaxcov._runtime.progress import Tick
from jaxcov._runtime.tracing import Scalar
from jaxcov._tuning import scan
from jaxcov._tuning.folds import Fold
from jaxcov._tuning.scan import Path, Problem

# Up to this many columns the cap on block size is lifted: dense algebra is still quick.
AFFORDABLE_P = 800
# Wide diagonal blocks must beat thresholding by this many nats a variable, about what the descent
# that follows would gain for it.
_WIDE_MARGIN = 0.005


class Candidate(NamedTuple):
    """A partition's problem, its scanned curve, and the options that name it."""

    problem: Problem
    curve: Path
    options: Options

    @property
    def loss(self) -> float:
        """The least loss on the curve."""
        return float(np.min(self.curve.loss))


@compiled
def measure(folds: Fold, options: Options, *, layout: Layout) -> Evidence:
    """Every fold's evidence. The folds are already on the scale to test on."""
    offsets, options = jnp.asarray(layout.offsets), options.replace(standardize=False)
    return lax.map(lambda S: levels.measure(S, layout, offsets, options), folds.S)


@compiled
def _losses_by_level(folds: Fold, blocks: Evidence, *, layout: Layout, rule: str | Rule) -> Array:
    """What each level adds to the Frobenius loss: shape ``(folds, grid, levels)``.

    Within one partition that loss is a sum over blocks, so no estimate has to be assembled.
    """
    offsets, starts = jnp.asarray(layout.offsets), layout.level_starts

    def one(args: tuple[Fold, Evidence]) -> Array:
        fold, blocks = args
        assert fold.products is not None
        _, sum_by_block = jax.vjp(lambda f: levels.spread(f, layout, offsets), blocks.norm)
        both = jnp.stack([fold.S, fold.products])[..., : layout.width]
        both = jax.vmap(fold.where_scored)(both)
        squares, agreement = lax.map(lambda band: sum_by_block(band * both[0])[0], both)

        def at(lambda0: Array) -> Array:
            f = thresholding.judge(blocks, lambda0, fold.n, layout.p, rule).factor
            terms = jnp.sum(f * (f * squares - 2 * agreement), axis=0)
            return jnp.stack([jnp.sum(terms[a:b]) for a, b in itertools.pairwise(starts)])

        return lax.map(at, jnp.asarray(scan.GRID, fold.S.dtype))

    return lax.map(one, (folds, blocks))[1:]


def _useful_size(folds: Fold, blocks: Evidence, layout: Layout, rule: str | Rule) -> int:
    """The least cap on block size whose held-out error is within a standard error of the best."""
    if layout.levels < 2:
        return max(layout.sizes, default=0)
    by_cap = np.cumsum(
        np.asarray(_losses_by_level(folds, blocks, layout=layout, rule=rule), float), axis=-1
    )
    at_best = by_cap[:, by_cap.mean(axis=0).argmin(axis=0), np.arange(layout.levels)]
    excess = at_best - at_best[:, [at_best.mean(axis=0).argmin()]]
    error = excess.std(axis=0) / math.sqrt(max(len(excess) - 1, 1))
    return layout.sizes[int(np.argmax(excess.mean(axis=0) <= error))]


def to_measure(
    options: Options, free: Collection[str], loss: str, n: int, p: int
) -> tuple[Options, ...]:
    """The options whose evidence must be measured; every candidate is cut from one of them."""
    k0 = options.layout(n, p).k0
    # The Frobenius loss wants each entry right, which smaller blocks can help. The likelihood
    # wants definiteness, which larger ones give, and those need no measuring.
    sizes = {k0, -(-k0 // 2)} if "k0" in free and loss == "frobenius" else {k0}
    return tuple(options.replace(k0=size) for size in sorted(sizes, reverse=True))


@dataclasses.dataclass(frozen=True)
class Chooser:
    """Scans partitions on one set of folds. ``free`` names the options that it may change."""

    folds: Fold
    n: int
    loss: str
    shrinkage: Scalar | None
    free: Collection[str]
    tick: Tick

    @property
    def _p(self) -> int:
        return self.folds.S.shape[1]

    def _with_each_shift(self, options: Options) -> list[Options]:
        return [options, options.replace(shifts=1)] if "shifts" in self.free else [options]

    def _trimmed(self, width: int) -> Fold:
        """The folds without what the loss will not read for bands of this width."""
        folds = self.folds
        if self.loss == "frobenius":
            return folds
        if folds.rows is not None:
            return folds._replace(products=None)
        assert folds.products is not None
        return folds._replace(products=folds.products[..., : max(2 * width, 64)])

    def _candidate(
        self, options: Options, folds: Fold, blocks: Evidence, source: Layout, width: int
    ) -> Candidate:
        layout = options.layout(self.n, self._p)
        blocks = _restrict(blocks, source=source, layout=layout)
        problem = Problem(folds, blocks, self.shrinkage, layout, options.rule, self.loss, width)
        return Candidate(problem, scan.scan(problem, self.tick), options)

    def _thresholded(self, options: Options) -> Iterator[Candidate]:
        layout = options.layout(self.n, self._p)
        blocks = measure(self.folds, options.replace(k0=None, max_block_size=None), layout=layout)
        if "max_block_size" in self.free:
            size = _useful_size(self.folds, blocks, layout, options.rule)
            options = options.replace(max_block_size=size)
        width = options.layout(self.n, self._p).width
        folds = self._trimmed(width)
        for variant in self._with_each_shift(options):
            yield self._candidate(variant, folds, blocks, layout, width)

    def _wide_diagonal(self, options: Options, rival: Problem) -> Iterator[Candidate]:
        """Diagonal blocks alone, doubled while that helps.

        Averaged over shifts they make a taper that is always positive semi-definite. On very smooth
        data any dropped block ruins definiteness, and this does far better than thresholding.
        """
        folds, p = rival.folds, self._p
        reach = (folds.S if folds.products is None else folds.products).shape[-1]

        def candidate(variant: Options, k0: int) -> Candidate:
            width = rival.width if k0 <= rival.width else reach if p <= AFFORDABLE_P else k0
            variant = variant.replace(k0=k0, max_block_size=0)
            return self._candidate(variant, folds, rival.blocks, rival.layout, width)

        variants = self._with_each_shift(options)
        for variant in variants:
            k0, previous = 2 * rival.layout.k0, math.inf
            while k0 <= reach:
                yield (wide := candidate(variant, k0))
                if wide.loss >= previous:
                    break
                k0, previous = 2 * k0, wide.loss
        if reach == p:
            yield candidate(variants[-1], p)

    def choose(self, measured: Sequence[Options]) -> Candidate:
        """The best candidate. With nothing free there is one, and the folds may be traced."""
        best, *others = (c for options in measured for c in self._thresholded(options))
        if others:
            best = min(best, *others, key=lambda c: c.loss)
        if "k0" in self.free and self.loss == "likelihood":
            wide = min(
                self._wide_diagonal(measured[0], best.problem), key=lambda c: c.loss, default=best
            )
            if wide.loss < best.loss - _WIDE_MARGIN:
                return wide
        return best


@compiled
def _restrict(blocks: Evidence, *, source: Layout, layout: Layout) -> Evidence:
    """The evidence for a layout with no more levels than the ``source``, and its shifts or one."""
    spans = list(zip(source.level_starts, np.diff(layout.level_starts), strict=False))

    def cut(x: Array) -> Array:
        levels = [x[:, : layout.shifts, start : start + count] for start, count in spans]
        return jnp.concatenate([jnp.zeros((len(x), layout.shifts, 0), x.dtype), *levels], axis=-1)

    return jax.tree.map(cut, blocks)
