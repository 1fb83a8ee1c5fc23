"""What every entry point that runs a whole job does around that job."""

import contextlib
from collections.abc import Iterator

from mess_jax._base.callbacks import original_errors
from mess_jax._sparse.operations import forget_factors


@contextlib.contextmanager
def job_scope() -> Iterator[None]:
    """Raise a callback's errors as they were, and free sparse factors at the end."""
    try:
        with original_errors():
            yield
    finally:
        forget_factors()
