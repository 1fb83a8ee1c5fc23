"""What every recipe offers to its trial."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mess_jax._base.arrays import Array, flatten
from mess_jax._base.trees import stack, take
from mess_jax._kernel.options import Options
from mess_jax._moves.base import Chain, Move
from mess_jax._moves.guarded import Guarded, reach_for
from mess_jax._running.record import Snapshot
from mess_jax._storage.journal import Stage
from mess_jax._warmup.options import choose_options
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.windows import Window
from mess_jax.priors.base import Prior


class Recipe:
    """A way to build a sweep, and to fit it to the pilots' draws.

    Any method raises `UnsuitedError` if the recipe cannot serve. `chains` are its own
    pilots, which draw anew what the sweep carries whenever they carry nothing.
    `tuning` replaces some of what they carry, at the start of the next window.
    """

    name: str
    sweep: Any  # a `Sweep`, under the latest fit
    needs_starts = False  # whether its sweep is of little use far from the mode
    uses_gradient = False  # whether its sweep does
    is_elliptical = True  # whether its sweep is made of the paper's step alone
    has_short_paths = False  # which shows that the posterior is nearly Gaussian
    first_window = 0  # sweeps, or 0 if it fits nothing to draws
    least_evaluations = 1.0  # of a sweep

    def __init__(self, pilots: Pilots) -> None:
        self.pilots, self.prior = pilots, pilots.request.prior
        self.chains: Chain = pilots.chains._replace(carried={})
        self.evaluation_work = pilots.budget.evaluation_work
        self.reasons: list[str] = []  # for the plan, if it is chosen
        self.tuning: dict[str, Any] = {}
        self._deviations: Any = None

    @property
    def is_final(self) -> bool:
        """True if, once it has mixed, the rest of the list would be slower."""
        return self.uses_gradient

    @property
    def path_length(self) -> float:
        """The steps of a path along the likelihood's gradient, or 0 if it has none."""
        return 0

    def summarize(self, positions: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Reduce rows of positions and of `Step.observe` to what `refit` needs."""
        return positions[..., :0]

    def refit(self, window: Window) -> int:
        """Learn from a window. Returns the length of the next, or 0 if it is done."""
        return 0

    def freeze(self) -> None:
        """Make the last choices, after which nothing adapts."""

    def options(self, is_fitted: bool = True) -> Options:
        """Choose the kernel's options for the recipe's ellipses."""
        options, self.reasons = choose_options(self.pilots, is_fitted)
        return options

    def move_to(self, positions: np.ndarray, floor: float = np.inf) -> None:
        """Pilots whose log-likelihood is below `floor` go on from these positions."""

        def compute(_: Stage | None) -> Iterator[Stage]:
            program = self.pilots.request.program
            rows = positions.astype(self.prior.dtype)
            new = program.for_rows(program.evaluate, (self.prior,), rows)
            moves = (self.chains.value.rounded < floor) & np.isfinite(new.value.rounded)
            chains = stack(
                take(new if x else self.chains, i) for i, x in enumerate(moves)
            )
            yield Stage(Snapshot(0, chains, evaluations=len(positions)), {}, {})

        self.chains = self.pilots.recorded("new starts", compute).snapshot.chains

    def guarded(self, move: Move, prior: Prior, positions: Array) -> Move:
        """Keep any solver from points far beyond the prior and those flat positions."""
        if not self.pilots.request.program.has_solver:
            return move
        if self._deviations is None:
            # Under a hierarchy only the hyperparameters have deviations of their own.
            known = getattr(prior, "hyperprior", prior).deviations(prior.dtype)
            known = np.pad(known, (0, positions.shape[1] - len(known)))
            self._deviations = np.where(known > 0, known, np.inf).astype(prior.dtype)
        gaps = positions - np.asarray(flatten(prior.mean))
        reach: Any = np.asarray(reach_for(gaps / self._deviations), prior.dtype)
        return Guarded(move, self._deviations, reach)
