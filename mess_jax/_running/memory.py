"""How much memory a run may take."""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import psutil

from mess_jax._base.tracing import bodies, pruned
from mess_jax._base.trees import num_bytes

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_UNREPORTED = 2**33  # bytes, assumed of a device that does not report its memory


def require_room(needed: int, task: str, remedy: str) -> None:
    if needed > 0.9 * (available := available_memory()):
        raise MemoryError(
            f"{task} needs {needed / 2**30:,.1f} GiB, but {available / 2**30:,.1f} GiB "
            f"of memory are free. {remedy}"
        )


def available_memory() -> int:
    """Return the free bytes, within the limits of the process's control group."""
    files = [_CGROUPS / "memory.max", _CGROUPS / "memory/memory.limit_in_bytes"]
    with contextlib.suppress(OSError):  # batch schedulers limit a nested group
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            if not controllers:  # version 2
                root, name = _CGROUPS, "memory.max"
            elif "memory" in controllers.split(","):
                root, name = _CGROUPS / controllers, "memory.limit_in_bytes"
            else:
                continue
            files += [root / part / name for part in (group, *group.parents)]
    free = psutil.virtual_memory().available
    used = psutil.Process().memory_info().rss
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(file.read_text()) - used)
    return free


def device_memory(device: Any) -> int:
    """Return how many bytes of an accelerator's memory JAX may use.

    Those in use are not subtracted, so that a resumed run forms the same batches.
    """
    return (device.memory_stats() or {}).get("bytes_limit", _UNREPORTED)


def fitting_width(
    width: int, trace: Callable[[int], Iterable[Any]], device: Any
) -> int:
    """Return how many rows of a batch, up to `width`, fit in half a device's memory.

    `trace` gives the programs that a batch of so many rows runs.
    """
    room = device_memory(device) // 2
    while width > 1 and (needed := sum(_peak(x.jaxpr) for x in trace(width))) > room:
        width = max(width * room // needed, 1)
    return width


def _peak(traced: Any) -> int:
    """Estimate the peak bytes of a program's results, if XLA fuses no operations."""
    jaxpr = pruned(getattr(traced, "jaxpr", traced))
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
