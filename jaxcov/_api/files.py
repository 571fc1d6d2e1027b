"""`save` and `load`."""

import os
from typing import IO

from jaxcov._estimate.estimate import Estimate
from jaxcov._statistics.moments import Moments
from jaxcov._storage import archive, records
from jaxcov._tuning.result import Tuning

# A path, or an open binary file.
File = str | bytes | os.PathLike[str] | IO[bytes]


def save(path: File, x: Estimate | Moments | Tuning) -> None:
    """Write an `Estimate`, `Moments` or `Tuning` to an ``.npz`` file that NumPy alone can open.

    The file holds no pickle. If saving fails or is interrupted, an older file stays whole.

    Args:
        path: Where to write, with no suffix added; or an open binary file.
        x: What to write.

    Examples:
        >>> import io
        >>> jaxcov.save(file := io.BytesIO(), jaxcov.fit(X, 1.0))
        >>> jaxcov.load(io.BytesIO(file.getvalue())).shape
        (100, 100)
    """
    archive.write(path, *records.to_record(x))


def load(path: File) -> Estimate | Moments | Tuning:
    """Read what `save` wrote, in the precision that it had. No code in the file is run.

    Raises:
        ValueError: If the file is truncated, foreign, inconsistent, or from a newer release.
        MemoryError: If it would expand past the memory limit.
    """
    try:
        return records.from_record(*archive.read(path))
    except archive.BadFile as error:
        name = "The file" if hasattr(path, "read") else str(path)
        raise ValueError(f"{name} {error}.") from error
