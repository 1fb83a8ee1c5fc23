"""The one exception by which a method declines a model."""

import contextlib
from collections.abc import Iterator


class UnsuitedError(ValueError):
    """A move, a fit or a strategy cannot serve. The first sentence says why."""

    @property
    def reason(self) -> str:
        return f"{str(self).split('. ')[0].rstrip('.')}."


@contextlib.contextmanager
def differentiating(
    message: str = "JAX cannot differentiate the model. Make a plan for this model.",
) -> Iterator[None]:
    """Decline with that message if JAX has no derivative, as of a `while` loop."""
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        raise UnsuitedError(message) from error
