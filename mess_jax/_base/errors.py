"""Errors that say why a method does not suit a model."""

import contextlib
import re
import traceback
from collections.abc import Iterator

import jax
import numpy as np


class UnsuitedError(ValueError):
    """A move, fit or recipe does not suit the model.

    The first sentence of the message says why.
    """


class UnusablePriorError(ValueError):
    """A prior is ambiguous, or is beyond one of the package's limits.

    If `prior_fn` raises any other `ValueError`, the model is taken to be undefined at
    those hyperparameters, and they are rejected. This error must instead reach the
    user.
    """


# These errors mean that one method has failed, and that another may still work.
FAILURES = UnsuitedError, np.linalg.LinAlgError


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


_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_USE_HOST = (
    "JAX cannot trace the likelihood, which calls NumPy or SciPy on the position, or "
    "branches on it. Write it with `jax.numpy`, or wrap the whole function in "
    "`mess_jax.likelihoods.host`.\n\n"
)
_USE_ARRAYS = (
    "JAX cannot compute with a pandas Series or DataFrame. Convert it with "
    "`.to_numpy(float)`, outside the function.\n\n"
)


@contextlib.contextmanager
def explaining_tracers(remedy: str = _USE_HOST) -> Iterator[None]:
    """Add advice to the message of an error that a tracer caused, and re-raise it.

    The message then begins with `remedy`, or with advice on pandas if a pandas object
    is to blame. The error keeps its type.
    """
    try:
        yield
    except Exception as error:
        causes = error, error.__cause__, error.__context__
        is_from_tracer = any(isinstance(cause, _TRACER_ERRORS) for cause in causes)
        if _is_from_pandas(error, is_from_tracer):
            remedy, is_from_tracer = _USE_ARRAYS, True
        if is_from_tracer and remedy not in str(error):
            error.args = (remedy + str(error),)
        raise


def _is_from_pandas(error: Exception, is_from_tracer: bool) -> bool:
    """True if pandas was given a tracer, or if JAX was given a pandas object."""
    frames = traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    is_in_pandas = any(name.startswith("pandas.") for name in modules)
    is_named = re.search(r"\b(pandas|Series|DataFrame)\b", str(error)) is not None
    return (is_from_tracer and is_in_pandas) or (
        isinstance(error, TypeError) and is_named
    )
