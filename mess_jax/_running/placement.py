"""Where chains run: on which devices, and how many at a time."""

import functools
import math
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import threadpoolctl
from numpy.typing import DTypeLike

from mess_jax._base.arrays import Array, PyTree
from mess_jax._base.internals import find_buffer_callback
from mess_jax._base.tracing import equations
from mess_jax.likelihoods.base import Likelihood

if TYPE_CHECKING:
    from mess_jax._running.program import Program

# Where a group of chains runs: a device, or the sharding that its likelihood asks for.
Place: TypeAlias = jax.Device | jax.sharding.Sharding

# The most calls that may run at once if Python evaluates the likelihood.
_MAX_HOST_THREADS = 64
_POOLED_FLOPS = 200_000  # above this, jaxlib spreads a LAPACK batch over its threads
# A LAPACK operation on a matrix of size n is taken to cost its weight times n**3.
_COSTLY = "eig", "eigh", "geqrf", "householder_product", "qr", "schur", "svd"
_LAPACK_WEIGHTS = dict.fromkeys(_COSTLY, 30)
_LAPACK_WEIGHTS |= dict.fromkeys(["cholesky", "lu", "triangular_solve"], 1)


def choose_devices(likelihood: Likelihood) -> list[Place]:
    """Return the devices on which the chains run.

    These are all local devices, unless the likelihood has a sharding or a pool, or
    `jax.default_device` is set.
    """
    if likelihood.sharding is not None:
        return [likelihood.sharding]
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        # The workers of a pool set the pace, so more devices would gain nothing.
        return jax.local_devices(backend=chosen)[: 1 if likelihood.has_pool else None]
    return [chosen]


def is_vectorized(device: Place) -> bool:
    """Whether the device is an accelerator, on which chains are batched."""
    return getattr(device, "platform", "cpu") != "cpu"


def accelerator(likelihood: Likelihood) -> jax.Device | None:
    """Return the run's first device if it is an accelerator, and else None."""
    device = choose_devices(likelihood)[0]
    return device if is_vectorized(device) else None


def first_rows(array: Array, count: int) -> np.ndarray:
    """Return ``array[:, :count]`` as a NumPy array.

    An accelerator sends `count` rounded up to a power of two, so at most twice as much
    as is needed, and few shapes have to be compiled.
    """
    if isinstance(array, jax.Array) and is_vectorized(array.device):
        array = array[:, : 1 << int(count - 1).bit_length()]
    return np.asarray(array)[:, :count]


class Parts:
    """The rows of an array, which stay on their devices until NumPy reads them."""

    def __init__(self, *parts: Array) -> None:
        self._parts = parts

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        return np.concatenate(self._parts, dtype=dtype)


def put(tree: PyTree, device: Place) -> PyTree:
    """Copy a pytree to a device, or to a sharding that may span processes."""
    if getattr(device, "is_fully_addressable", True):
        return jax.device_put(tree, device)
    return _replicator(device)(tree)


@functools.lru_cache(maxsize=8)
def _replicator(sharding: jax.sharding.Sharding) -> Callable[[PyTree], PyTree]:
    return jax.jit(lambda tree: tree, out_shardings=sharding)


def max_threads(
    program: "Program", devices: list[Place], traces: Iterable[jax.stages.Traced]
) -> int:
    """Return how many calls of a program's traced functions may run at once."""
    if (likelihood := program.likelihood).sharding is not None:
        return 1  # collectives from several threads can deadlock
    # Batches on one accelerator take turns, so that they fit in its memory.
    if is_vectorized(devices[0]):
        return len(devices if program.calls_python else set(devices))
    if jax.__version_info__ < (0, 12) and any(map(_blocks_the_pool, traces)):
        return max(num_cores() // 2, 1)
    if likelihood.is_on_host and find_buffer_callback() is None:
        # Without JAX's buffer callback, the fallback needs a free thread.
        return max(num_cores() - 1, 1)
    return _MAX_HOST_THREADS if likelihood.is_on_host else 4 * num_cores()


def _blocks_the_pool(traced: jax.stages.Traced) -> bool:
    """Whether a program has a large batch of LAPACK calls, or in JAX 0.11 an FFT.

    Before JAX 0.12, such an operation gives work to XLA's thread pool, and waits for it
    on a thread of that same pool. If as many operations wait as there are cores, the
    process hangs.
    """
    for equation in equations(traced.jaxpr):
        if equation.primitive.name == "fft" and jax.__version_info__ >= (0, 11):
            return True
        if weight := _LAPACK_WEIGHTS.get(equation.primitive.name):
            operands: list[Any] = [*equation.invars, *equation.outvars]
            shapes = (operand.aval.shape for operand in operands)
            *batch, rows, columns = max(shapes, key=math.prod)
            flops = weight * math.prod(batch) * max(rows, columns) ** 3
            if math.prod(batch) > 1 and flops >= _POOLED_FLOPS:
                return True
    return False


def share_cores(num_calls: int, calls_python: bool) -> Any:
    """Limit LAPACK's own threads, whose busy-waiting slows the other chains.

    Return an object whose `restore_original_limits` lifts the limit.
    """
    share = None if calls_python or num_calls == 1 else max(num_cores() // num_calls, 1)
    return _thread_pools().limit(limits=share, user_api="blas")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it loads the LAPACK that JAX uses)

    return threadpoolctl.ThreadpoolController()


def num_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
