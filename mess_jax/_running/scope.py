"""The context in which every entry point runs a whole job."""

import contextlib
from collections.abc import Iterator

from mess_jax._base.callbacks import original_errors
from mess_jax._sparse.operations import forget_factors


@contextlib.contextmanager
def job_scope() -> Iterator[None]:
    """Re-raise the original errors of callbacks, and free sparse factors on exit."""
    try:
        with original_errors():
            yield
    finally:
        forget_factors()
