"""Save result objects to ``.npz`` files, and load them again."""

import os
from typing import IO

from jaxcov._storage import archive, records

# A path, or an open binary file.
File = str | bytes | os.PathLike[str] | IO[bytes]


def save(path: File, x: records.Storable) -> None:
    """Write a result to an ``.npz`` file that NumPy alone can open.

    The file contains no pickle. If saving fails or is interrupted, an existing file at the same
    path is left intact.

    Args:
        path: The path to write to, or an open binary file. No suffix is added to a path.
        x: An `Estimate`, `Moments` or `Tuning`, or the `Results` or `Study` of a simulation.

    Examples:
        >>> import io
        >>> jaxcov.save(file := io.BytesIO(), jaxcov.fit(X, 1.0))
        >>> jaxcov.load(io.BytesIO(file.getvalue())).shape
        (100, 100)
    """
    archive.write(path, *records.to_record(x))


def load(path: File) -> records.Storable:
    """Read the result in a file that `save` wrote.

    Arrays keep the floating-point precision in which they were saved. No code in the file is run.

    Raises:
        ValueError: If the file is truncated, is inconsistent, was not written by `save`, or was
            written by a newer release.
        MemoryError: If the uncompressed arrays would exceed the memory limit.
    """
    try:
        return records.from_record(*archive.read(path))
    except archive.BadFile as error:
        name = "The file" if hasattr(path, "read") else str(path)
        raise ValueError(f"{name} {error}.") from error
