"""The stages of planning, saved so that a killed run need not compute them again.

Planning is deterministic. A resumed run plans again from the start, but reads from the
journal the result of each stage that evaluates the likelihood.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mess_jax._base import migrations
from mess_jax._running.record import Snapshot
from mess_jax._storage import codec, identity
from mess_jax._storage.directory import PLANNING, STAGE_SUFFIX, Directory, blaming

# The time between two saves of an unfinished stage.
_SAVE_SECONDS = 2.0


class Stage(NamedTuple):
    """The result of a stage: its chains, other arrays, and facts for JSON."""

    snapshot: Snapshot  # its count of evaluations is for this stage alone
    arrays: dict[str, Any]
    facts: dict[str, Any]


class Journal:
    """Stores and replays the stages of planning. With no directory, it stores nothing.

    If an earlier release began the run, `earlier` is the state of its pilot chains.
    `has_diverged` is True once a stored stage has had another label than the one asked
    for.
    """

    def __init__(self, directory: Directory | None, name: str = PLANNING) -> None:
        self._directory, self._index, self._pattern = directory, -1, name + STAGE_SUFFIX
        self._num_stored = self._count(self._pattern)
        self.has_diverged = False
        self.earlier: Snapshot | None = None
        self._inherited: collections.deque[tuple[str, Stage, bool]] = (
            collections.deque()
        )
        for pattern in migrations.OLD_STAGES if name == PLANNING else ():
            if stages := [self._read(pattern, i) for i in range(self._count(pattern))]:
                self.earlier, kept = migrations.from_old_planning(stages)
                self._inherited = collections.deque(kept)

    def replay(
        self, label: str, compute: Callable[[Stage | None], Iterator[Stage]]
    ) -> Stage:
        """Return the next stage from storage, or have `compute` finish it."""
        self._index, stage, is_done = self._index + 1, None, False
        if self._inherited and self._inherited[0][0] == label:
            _, stage, is_done = self._inherited.popleft()
        if self._index < self._num_stored:
            header, stored = self._read(self._pattern, self._index)
            if header["label"] != label:
                self._forget_the_rest()
            elif header["is_done"]:
                return stored
            else:
                stage = stored
        if not is_done:
            with contextlib.closing(compute(stage)) as stages:  # type: ignore[type-var]
                for stage in stages:
                    self._record(label, stage, is_done=False)
        assert stage is not None
        self._record(label, stage, is_done=True)
        return stage

    def _forget_the_rest(self) -> None:
        """Delete this stage and all later ones, as planning has gone another way."""
        assert self._directory is not None
        self._directory.claim()
        for index in reversed(range(self._index, self._num_stored)):
            (self._directory.path / self._pattern.format(index)).unlink()
        self._num_stored, self.has_diverged = self._index, True

    def _record(self, label: str, stage: Stage, is_done: bool) -> None:
        if (directory := self._directory) is None:
            return
        directory.begin(np.asarray(stage.snapshot.chains.point.position)[0], {})
        header, arrays = codec.encode_snapshot(stage.snapshot)
        header |= {
            "label": label,
            "is_done": is_done,
            "facts": stage.facts,
            "max_evaluations": directory.request.max_evaluations,
        }
        arrays |= codec.prefixed("stage_", stage.arrays)
        name = self._pattern.format(self._index)
        directory.save(
            lambda: directory.write(name, header, arrays),
            0 if is_done else _SAVE_SECONDS,
        )

    def _count(self, pattern: str) -> int:
        """Count the stored stages, and check the last against the request."""
        count, directory = 0, self._directory
        while directory and (directory.path / pattern.format(count)).exists():
            count += 1
        if directory and count:
            header, latest = self._read(pattern, count - 1)
            request, cap = directory.request, header["max_evaluations"]
            directory.refuse(
                identity.find_changed_likelihood(request, latest.snapshot.chains)
            )
            if cap != request.max_evaluations:
                directory.refuse(f"it is being planned with max_evaluations = {cap}")
        return count

    def _read(self, pattern: str, index: int) -> tuple[dict[str, Any], Stage]:
        assert self._directory is not None
        directory, name = self._directory, pattern.format(index)
        with blaming(directory.path / name):
            header, arrays = directory.read(name)
            header["label"] = migrations.upgraded_label(header["label"], arrays)
            like = directory.request.program.chain_like
            snapshot = codec.decode_snapshot(header, arrays, like)
            arrays = codec.unprefixed("stage_", arrays)
            return header, Stage(snapshot, arrays, header["facts"])
