"""The context in which every entry point runs a whole job."""

import contextlib
from collections.abc import Iterator

from mess_jax._base.callbacks import original_errors
from mess_jax._sparse.operations import forget_factors
from mess_jax.likelihoods.ledger import Ledger, Task


@contextlib.contextmanager
def job_scope() -> Iterator[None]:
    """Open a ledger, re-raise the errors of callbacks, and free sparse factors."""
    try:
        with original_errors(), Task(Ledger()).running():
            yield
    finally:
        forget_factors()
