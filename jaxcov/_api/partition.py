"""Expose Cai and Yuan's partition of a covariance matrix into blocks, for inspection."""

from jaxcov._blocks.partition import Partition, default_k0, every_block
from jaxcov._runtime.arguments import whole_number


def partition(p: int, k0: int | None = None) -> Partition:
    """Return the blocks that tile the upper triangle of a ``p x p`` matrix, diagonal blocks first.

    The lower triangle mirrors the upper. See section 2.1 of Cai and Yuan (2012).

    Args:
        p: The number of variables.
        k0: The side of the smallest blocks; ``max(1, floor(log p))`` by default.

    Returns:
        The blocks. Indexing or iterating gives ``(rows, columns)`` slices, so ``S[block]`` is a
        block of ``S``; the arrays ``level``, ``row_start``, ``row_stop``, ``column_start`` and
        ``column_stop`` have one entry for each block.

    Examples:
        >>> blocks = jaxcov.partition(400)
        >>> blocks
        Partition(p=400, k0=5, blocks by level: [198, 96, 43, 18, 6])
        >>> blocks[0]
        (slice(0, 5, None), slice(0, 5, None))
    """
    p = whole_number("p", p)
    k0 = default_k0(p) if k0 is None else whole_number("k0", k0)
    return every_block(p, k0)
