"""Refuse work for which the host has too little memory."""

import contextlib
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def require_room(needed: int, task: str, remedy: str) -> None:
    """Raise `MemoryError` if `needed` bytes are over 90% of the free memory."""
    if needed > 0.9 * (available := available_memory()):
        raise MemoryError(
            f"{task} needs {needed / 2**30:,.1f} GiB, but {available / 2**30:,.1f} GiB "
            f"of memory are free. {remedy}"
        )


def available_memory() -> int:
    """Return the free bytes, within the limits of the process's control group."""
    files = [_CGROUPS / "memory.max", _CGROUPS / "memory/memory.limit_in_bytes"]
    # Batch schedulers put the limit on a nested group, so read the limits of the
    # process's own group and of its ancestors too.
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            if not controllers:  # Version 2 of cgroups names no controllers.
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
