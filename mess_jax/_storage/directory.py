"""The directory of one run: who may use it, and when its files are written."""

import contextlib
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._base.migrations import OLD_STAGES
from mess_jax._running.numerics import Numerics, OutgrownError
from mess_jax._running.request import Request
from mess_jax._storage import archive, identity, lock
from mess_jax._storage.archive import CheckpointError
from mess_jax._storage.solves import decode_solves, encode_solves
from mess_jax._storage.termination import Saver
from mess_jax.likelihoods.ledger import present_task

RUN, STATE, _LOCK = "run.npz", "state.npz", "lock"
SOLVES = "solves.npz"
PLAN, PLANNING, STAGE_SUFFIX = "plan.npz", "stage", "-{:04d}.npz"

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


class Directory:
    """A run's directory. Nothing is written, not even the lock, before a save."""

    def __init__(self, path: str | os.PathLike[str], request: Request) -> None:
        if jax.process_count() > 1:
            raise CheckpointError(
                "Checkpoints do not work across the processes of `jax.distributed`, "
                "which could resume from different steps. Leave `checkpoint` out, or "
                "spread the likelihood with `likelihoods.host`."
            )
        self.path, self.request = Path(path).expanduser().absolute(), request
        self.run: Contents | None = None
        self._id, self._is_locked = uuid.uuid4().hex, False
        self._pending: Callable[[], None] | None = None
        self._flush, self._flushed_at = Saver(self._write_pending), -np.inf
        self._stack, self._ledger = contextlib.ExitStack(), present_task().ledger

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Check any stored run against the request, and save on every way out."""
        if self._has_run():
            with blaming(self.path / RUN):
                self.run = header, arrays = archive.read(self.path / RUN)
                self._id = header["id"]
                self.refuse(
                    identity.find_difference(self.request, header["settings"], arrays)
                )
        self._recover_solves()
        save_solves = Saver(self._write_solves)
        with self._stack:
            # The handler that is installed last runs first.
            self._stack.enter_context(save_solves.on_sigterm())
            self._stack.enter_context(self._flush.on_sigterm())
            try:
                yield
            except OutgrownError:
                self._clear()
                raise
            finally:
                self._flush()
                save_solves()

    def save(self, write: Callable[[], None], interval: float = 0) -> None:
        """Call `write` now, unless the last write was within `interval` seconds.

        In that case `write` is left pending. It runs at SIGTERM or at the end of the
        run, unless a later call replaces it.
        """
        self._pending = write
        if time.monotonic() - self._flushed_at >= interval:
            self._flush()

    def flush(self) -> None:
        """Do any pending write now, before a write to another file replaces it."""
        self._flush()

    def claim(self) -> None:
        """Take the directory's lock, and hold it until the run ends."""
        if self._is_locked:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._stack.enter_context(lock.held(self.path / _LOCK))
        except lock.InUseError:
            raise self.in_use() from None
        except OSError as error:
            raise CheckpointError(
                f"Could not write to {self.path}: {error.strerror}. Choose a writable "
                "directory with free space."
            ) from error
        self._is_locked = True
        if self.run is None and (self.path / RUN).exists():
            raise self.in_use()

    def begin(self, probe: np.ndarray, extra: dict[str, Any]) -> None:
        """Record what identifies the run, unless it is already recorded."""
        self.claim()
        if self.run is None:
            signatures = identity.signatures(self.request, probe)
            arrays = {name: signature.value for name, signature in signatures.items()}
            header: dict[str, Any] = {"settings": identity.settings(self.request)}
            header["numerics"] = self.request.numerics._asdict()
            header["num_workers"] = self.request.num_workers
            self.write(RUN, header, {"probe": probe} | arrays | extra)
            self.run = header, arrays

    def read(self, name: str) -> Contents:
        header, arrays = archive.read(self.path / name)
        if header.get("id") != self._id:
            raise archive.damaged(self.path / name, "another run wrote it")
        return header, arrays

    def write(self, name: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        archive.write(self.path / name, {"id": self._id} | header, arrays)

    def refuse(self, difference: str | None) -> None:
        """Raise if `difference` describes how the stored run differs from this one."""
        if difference is not None:
            raise CheckpointError(
                f"The checkpoint in {self.path} belongs to another run: {difference}. "
                "Call with the original arguments to resume it, or choose another "
                "directory."
            )

    def in_use(self) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint in {self.path} is in use by another live run. Wait for "
            "that run to end, or choose another directory."
        )

    def discard_planning(self) -> None:
        """Delete the stages of planning, the latest first."""
        for pattern in (PLANNING + STAGE_SUFFIX, *OLD_STAGES):
            paths = self.path.glob(pattern.replace("{:04d}", "[0-9]*"))
            for path in sorted(paths, reverse=True):
                path.unlink()

    def _clear(self) -> None:
        """Delete the files of a run that must begin again, and so has no draws yet."""
        self._pending = None
        if self.run is not None:
            self.claim()
            (self.path / STATE).unlink(missing_ok=True)
            (self.path / PLAN).unlink(missing_ok=True)
            (self.path / SOLVES).unlink(missing_ok=True)
            self._ledger.unsaved, self._ledger.recovered = {}, {}
            self.discard_planning()
            # The file that identifies the run goes last, in case this is cut short.
            (self.path / RUN).unlink()

    def _recover_solves(self) -> None:
        self._ledger.is_keeping = True
        if self.run is not None and (self.path / SOLVES).exists():
            with blaming(self.path / SOLVES):
                self._ledger.recovered = decode_solves(self.read(SOLVES)[1])

    def _write_solves(self) -> None:
        """Write the solves that no other file covers, if this run has saved at all."""
        if not self._is_locked or self.run is None:
            return
        if solves := self._ledger.recovered | self._ledger.unsaved:
            self.write(SOLVES, {}, encode_solves(solves))
        else:
            (self.path / SOLVES).unlink(missing_ok=True)

    def _write_pending(self) -> None:
        if (write := self._pending) is not None:
            write()
            self._pending, self._flushed_at = None, time.monotonic()

    def _has_run(self) -> bool:
        if (self.path / RUN).exists():
            return True
        if not self.path.exists():
            return False
        if not self.path.is_dir():
            raise CheckpointError(
                f"Expected `checkpoint` to be a directory, got the file {self.path}. "
                "Name a new or empty directory."
            )
        names = {path.name for path in self.path.iterdir()}
        if STATE in names:
            raise archive.damaged(self.path / RUN, "no such file")
        others = sorted(names - {_LOCK, archive.PARTIAL, ".DS_Store", "lost+found"})
        if others:
            raise CheckpointError(
                f"{self.path} holds unrelated files, such as {others[0]}, and no "
                "checkpoint. Name a new or empty directory."
            )
        return False


class Begun(NamedTuple):
    """How the run in a checkpoint was begun."""

    plan: str | None  # as in `identity.settings`
    is_by_earlier_release: bool
    numerics: Numerics
    num_chains: int
    num_workers: int | None  # as in `Request`, or None for an earlier release


def how_begun(path: str | os.PathLike[str] | None) -> Begun | None:
    """Return how the run in a directory was begun, or None if there is no run.

    This needs no `Request`, so it can be called while the arguments are checked.
    """
    if path is None or not (run := Path(path).expanduser() / RUN).exists():
        return None
    with blaming(run):
        header = archive.read(run)[0]
        plan = header["settings"].get("plan")
        numerics = Numerics(**header.get("numerics", {}))
        sizes = header["settings"]["num_chains"], header.get("num_workers")
    return Begun(plan, header["version"] < archive.VERSION, numerics, *sizes)


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report a `KeyError` or a `ValueError` in the body as damage to that file."""
    try:
        yield
    except (KeyError, ValueError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
