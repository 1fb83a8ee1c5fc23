"""Fit batches into an accelerator's memory."""

from collections.abc import Callable, Iterable

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from mess_jax._base.internals import body_of
from mess_jax._base.tracing import bodies, pruned
from mess_jax._base.trees import num_bytes

# The bytes of memory assumed for a device that does not report its own.
_UNREPORTED = 2**33


def device_memory(device: jax.Device) -> int:
    """Return how many bytes of an accelerator's memory JAX may use.

    The bytes in use are not subtracted, so that a resumed run forms the same batches.
    """
    return (device.memory_stats() or {}).get("bytes_limit", _UNREPORTED)


def fitting_width(
    width: int, trace: Callable[[int], Iterable[jax.stages.Traced]], device: jax.Device
) -> int:
    """Return how many rows of a batch, up to `width`, fit in half a device's memory.

    `trace` maps a number of rows to the traced programs that such a batch runs.
    """
    room = device_memory(device) // 2
    while width > 1 and (needed := sum(_peak(x.jaxpr) for x in trace(width))) > room:
        width = max(width * room // needed, 1)
    return width


def _peak(traced: Jaxpr | ClosedJaxpr) -> int:
    """Estimate the peak bytes of a program's results, if XLA fuses no operations."""
    jaxpr = pruned(body_of(traced))
    last_use = {id(x): i for i, each in enumerate(jaxpr.eqns) for x in each.invars}
    last_use |= dict.fromkeys(map(id, jaxpr.outvars), len(jaxpr.eqns))
    alive: dict[int, int] = {}
    peak = 0
    for index, equation in enumerate(jaxpr.eqns):
        arrays = (x for x in equation.outvars if hasattr(x.aval, "dtype"))
        alive |= {id(x): num_bytes(x.aval) for x in arrays}
        inside = max(map(_peak, bodies(equation)), default=0)
        peak = max(peak, sum(alive.values()) + inside)
        alive = {k: size for k, size in alive.items() if last_use.get(k, 0) > index}
    return peak
