"""The exception that a method raises when it does not suit a model."""

import contextlib
from collections.abc import Iterator

import numpy as np


class UnsuitedError(ValueError):
    """A move, fit or recipe does not suit the model. Its first sentence says why."""


FAILURES = UnsuitedError, np.linalg.LinAlgError  # after which another method may serve


def reason(error: Exception) -> str:
    """Say in one sentence why a method failed."""
    if isinstance(error, np.linalg.LinAlgError):
        return "A factorisation failed."
    return f"{str(error).split('. ')[0].rstrip('.')}."


@contextlib.contextmanager
def differentiating(
    message: str = "JAX cannot differentiate the model. Make a plan for this model.",
) -> Iterator[None]:
    """Raise `UnsuitedError` if JAX cannot differentiate, as through a `while` loop."""
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        raise UnsuitedError(message) from error
