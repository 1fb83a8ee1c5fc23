"""NumPy archives with a JSON header, written atomically and checked when read."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

PARTIAL = "partial.tmp"
_FORMAT = "mess_jax checkpoint"
VERSION = 5


class CheckpointError(RuntimeError):
    """A checkpoint cannot be used or written. Its contents are left as they were.

    Examples
    --------
    >>> try:
    ...     mess_jax.sample(key, jnp.sum, cov=1.0, checkpoint=mess_jax.__file__)
    ... except mess_jax.CheckpointError:
    ...     print("a file is no directory")
    a file is no directory
    """


def write(path: Path, header: dict[str, Any], arrays: Mapping[str, ArrayLike]) -> None:
    """Write an archive, replacing `path` wholly or not at all, even if power fails."""
    partial = path.with_name(PARTIAL)
    text = json.dumps({"format": _FORMAT, "version": VERSION} | header)
    storable: Any = {name: _storable(array) for name, array in arrays.items()}
    try:
        with open(partial, "wb") as file:
            np.savez(file, header=np.array(text), **storable)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise CheckpointError(
            f"Could not write {path}: {error.strerror or error}. What was saved before "
            "is intact. Free some space or fix the directory, and call again to resume."
        ) from error
    with contextlib.suppress(OSError):  # not every system can sync a directory
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read the header and the arrays, and verify their checksums."""
    try:
        with zipfile.ZipFile(path) as zipped:
            if zipped.testzip() is not None:
                raise ValueError("wrong checksum")
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        if header["format"] != _FORMAT:
            raise ValueError("another format")
        is_newer = header["version"] > VERSION
    except _UNREADABLE as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error
    if is_newer:
        raise CheckpointError(
            f"{path} has format version {header['version']}, newer than the version "
            f"{VERSION} that this release reads. Upgrade mess_jax to open it."
        )
    return header, arrays


def retyped(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Restore the dtype of an array that was stored as raw bytes."""
    return stored.view(dtype) if stored.dtype.kind == "V" else stored


def _storable(value: ArrayLike) -> np.ndarray:
    """View dtypes that the format cannot name, such as bfloat16, as raw bytes."""
    array = np.asarray(value)
    return array.view(f"V{array.itemsize}") if array.dtype.isbuiltin == 2 else array


def damaged(path: Path, reason: str) -> CheckpointError:
    return CheckpointError(
        f"{path} is damaged, missing or not part of this checkpoint ({reason}). "
        "Restore it from a copy, or start afresh in an empty directory."
    )


_MALFORMED = LookupError, RuntimeError, TypeError, ValueError
_UNREADABLE = EOFError, OSError, zipfile.BadZipFile, zlib.error, *_MALFORMED
