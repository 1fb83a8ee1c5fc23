"""Save a run as it goes, and resume it. docs/formats.md describes the format."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mess_jax._base import migrations
from mess_jax._base.arrays import PyTree
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference, reference_arrays, reference_from
from mess_jax._running.averages import split_sums
from mess_jax._running.record import Draws, Schedule, Snapshot
from mess_jax._storage import archive, codec, identity
from mess_jax._storage.directory import PLAN, RUN, STATE, Directory, blaming

# The time between two saves while the chains run.
_SAVE_SECONDS = 20.0


class _Saved(NamedTuple):
    """How much of the run is on disk. A step of -1 means that no state is."""

    step: int = -1
    num_draws: int = 0
    num_segments: int = 0
    evaluations: int = 0


class Checkpoint:
    """Saves and loads the plan, the chains and the draws of a run."""

    def __init__(self, directory: Directory) -> None:
        self._directory, self._request = directory, directory.request
        self._saved = _Saved()

    def load(self, draws: Draws) -> Snapshot | None:
        """Load the stored chains, or None if there are none, and fill in `draws`."""
        directory = self._directory
        if not any((directory.path / name).exists() for name in (STATE, _segment(0))):
            return None
        with blaming(directory.path / STATE):
            header, arrays = directory.read(STATE)
            like = self._request.program.chain_like
            snapshot = codec.decode_snapshot(header, arrays, like)
            counts = header["num_draws"], header["num_segments"]
            self._saved = _Saved(snapshot.step, *counts, snapshot.evaluations)
        program, (point, value, _) = self._request.program, snapshot.chains
        # Format 1 stored no images for chains that had not yet taken a step.
        if header["version"] == 1 and snapshot.step == 0:
            point = self._for_each(program.locate, point.position)
        chains = snapshot.chains._replace(point=point)
        if migrations.is_carried_stale(header["version"]):
            chains = chains._replace(carried=split_sums(chains)[1])
        directory.refuse(identity.find_changed_likelihood(self._request, chains))
        if value.remainder is None and program.chain_like.value.remainder is not None:
            chains = chains._replace(value=self._for_each(program.value_at, point))
        self._load_segments(draws)
        return snapshot._replace(chains=chains)

    def load_reference(self) -> Reference | None:
        """Load an unplanned run's reference, so that resuming does not fit it again."""
        if (run := self._directory.run) is None or self._request.reference is None:
            return None
        with blaming(self._directory.path / RUN):
            return reference_from(run[1], self._request.prior)

    def load_plan(self) -> tuple[Plan, int]:
        """Load the plan of a run that has begun, and the length of its warm-up."""
        with blaming(self._directory.path / PLAN):
            header, arrays = self._directory.read(PLAN)
            plan = codec.decode_plan(header["plan"], arrays, self._request)
        self._directory.refuse(identity.find_changed_plan(self._request, plan))
        return plan, header["num_warmup"]

    def begin(self, plan: Plan, schedule: Schedule, snapshot: Snapshot) -> None:
        """Lock the directory, and write the files that are written only once."""
        directory, extra = self._directory, {}
        if self._request.plan is None and plan.reference is not None:
            extra = reference_arrays(plan.reference)
        directory.begin(np.asarray(snapshot.chains.point.position[0]), extra)
        self._require_sole_writer()
        if self._request.plan is not None and self._saved.step < 0:
            tree, arrays = codec.encode_plan(plan)
            directory.write(
                PLAN, {"plan": tree, "num_warmup": schedule.num_warmup}, arrays
            )

    def save(self, schedule: Schedule, snapshot: Snapshot, draws: Draws) -> None:
        self._directory.save(
            lambda: self._write(schedule, snapshot, draws),
            _SAVE_SECONDS if self._saved.step >= 0 else 0,
        )

    def _write(self, schedule: Schedule, snapshot: Snapshot, draws: Draws) -> None:
        """Append the new draws, then replace the state, which commits them."""
        saved = self._saved
        if snapshot.step <= saved.step and snapshot.evaluations <= saved.evaluations:
            return
        self._require_sole_writer()
        num_draws = schedule.draws_before(snapshot.step)
        has_draws = num_draws > saved.num_draws
        if has_draws:
            self._directory.write(
                _segment(saved.num_segments),
                {"first_draw": saved.num_draws},
                codec.name_draws(draws.between(saved.num_draws, num_draws)),
            )
        counts = num_draws, saved.num_segments + has_draws
        now = _Saved(snapshot.step, *counts, snapshot.evaluations)
        header, arrays = codec.encode_snapshot(snapshot)
        self._directory.write(STATE, header | now._asdict(), arrays)
        self._saved = now
        if saved.step < 0:
            self._directory.discard_planning()

    def _require_sole_writer(self) -> None:
        """Raise if another run has saved, before we took the lock or despite it."""
        state = self._directory.path / STATE
        step = archive.read(state)[0]["step"] if state.exists() else -1
        if step != self._saved.step:
            raise self._directory.in_use()

    def _for_each(self, function: Callable[..., PyTree], rows: PyTree) -> PyTree:
        return self._request.program.for_rows(function, (self._request.prior,), rows)

    def _load_segments(self, draws: Draws) -> None:
        wanted, first = min(self._saved.num_draws, self._request.num_samples), 0
        for name in map(_segment, range(self._saved.num_segments)):
            with blaming(self._directory.path / name):
                header, arrays = self._directory.read(name)
                if header["first_draw"] != first:
                    raise ValueError(f"it should start at draw {first}")
                last = first + arrays["logdensity"].shape[1]
                arrays = migrations.upgraded_draws(arrays)
                parts = codec.name_draws(draws.between(first, min(last, wanted)))
                for key, part in parts.items():
                    stored = archive.retyped(arrays[key], part.dtype)
                    part[...] = stored[:, : part.shape[1]]
            first = last
        if first < self._saved.num_draws:
            raise archive.damaged(self._directory.path, "some of its draws are missing")


def _segment(index: int) -> str:
    return f"draws-{index:08d}.npz"
