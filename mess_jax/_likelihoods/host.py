"""A likelihood written in plain Python, evaluated on an executor."""

import collections
import contextlib
import dataclasses
import traceback
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np

from mess_jax._arrays import PyTree, describe, float_dtype, is_concrete
from mess_jax._likelihoods.base import Curve, Likelihood

# Only the text of an exception passes through XLA. The objects wait here, by a tag.
_recent_failures: collections.deque[tuple[str, BaseException]] = collections.deque(
    maxlen=64
)


@dataclasses.dataclass(frozen=True)
class Host(Likelihood):
    function: Callable[[PyTree], Any]
    executor: Executor | None

    @property
    def is_on_host(self) -> bool:
        return True

    def __call__(self, position: PyTree) -> jax.Array:
        if is_concrete(position):
            (value,) = self._evaluate([jax.tree.map(np.array, position)])
            return jax.numpy.asarray(value, float_dtype(position))
        return self._call_back(position, batch=())

    def along(self, curve: Curve, offsets: jax.Array) -> jax.Array:
        return self._call_back(jax.vmap(curve)(offsets), batch=offsets.shape)

    def _call_back(self, positions: PyTree, batch: tuple[int, ...]) -> jax.Array:
        leaves, structure = jax.tree.flatten(positions)
        position_rank, dtype = np.ndim(leaves[0]) - len(batch), float_dtype(positions)

        def callback(*leaves: jax.Array) -> np.ndarray:
            # A `vmap` over chains adds leading axes, and all go out together.
            arrays = [np.asarray(leaf) for leaf in leaves]
            shape = arrays[0].shape[: arrays[0].ndim - position_rank]
            each = [
                jax.tree.unflatten(
                    structure, [np.array(array[index]) for array in arrays]
                )
                for index in np.ndindex(shape)
            ]
            with _tagged_errors():
                return np.array(self._evaluate(each), dtype).reshape(shape)

        result = jax.ShapeDtypeStruct(batch, dtype)
        return jax.pure_callback(callback, result, *leaves, vmap_method="broadcast_all")

    def _evaluate(self, positions: list[PyTree]) -> list[float]:
        if self.executor is None:
            return [_number(self.function(position)) for position in positions]
        # Dask would hash every task, and answer a resumed run with a cached failure.
        is_dask = type(self.executor).__module__.startswith("distributed.")
        submit: Any = self.executor.submit
        options = {"pure": False} if is_dask else {}
        futures: list[Future] = []
        try:
            futures.extend(submit(self.function, x, **options) for x in positions)
            return [_number(future.result()) for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _number(value: Any) -> float:
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise ValueError(
            "Expected the log-likelihood to return a real scalar, got "
            f"{type(value).__name__} of {describe(array)}. Return one number, and "
            "-inf where the solver fails."
        )
    return float(array)


@contextlib.contextmanager
def _tagged_errors() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        tag = uuid.uuid4().hex
        _recent_failures.append((tag, error))
        text = "".join(traceback.format_exception(error))
        raise RuntimeError(f"The host likelihood failed ({tag}):\n{text}") from None


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise what a host likelihood raised, in place of XLA's report of it."""
    try:
        yield
    except Exception as report:
        for tag, error in list(_recent_failures):
            if tag in str(report):
                raise error from error.__cause__
        raise
