"""Keep two live runs out of one directory, and let a dead run's lock lapse."""

import contextlib
import errno
import json
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import psutil


class InUseError(Exception):
    pass


@contextlib.contextmanager
def held(path: Path) -> Iterator[None]:
    """Hold the operating system's lock on a file, which ends with the process.

    Some cluster file systems have no such locks. There the file names the process that
    owns it, and counts as locked while that process is alive. This can be checked only
    on the owner's machine.
    """
    with open(path, "a+") as file:
        if _flock(file):
            yield
            return
        file.seek(0)
        if _is_alive(file.read()):
            raise InUseError
        try:
            file.truncate(0)
            file.write(_describe(os.getpid()))
            file.flush()
            yield
        finally:
            file.truncate(0)


def _flock(file: IO[str]) -> bool:
    """Lock the file, or return False if the system cannot. Raise if it is in use."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InUseError from None
        return False
    return True


def _describe(pid: int) -> str:
    # The start time tells a process from a later one with the same number.
    return json.dumps([socket.gethostname(), pid, psutil.Process(pid).create_time()])


def _is_alive(owner: str) -> bool:
    try:
        pid = json.loads(owner)[1]
        is_dead = psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        return not is_dead and owner == _describe(pid)
    except (LookupError, TypeError, ValueError, psutil.Error):
        return False
