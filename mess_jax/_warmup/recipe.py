"""The base class of recipes, each of which builds and fits one kind of sweep."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mess_jax._base.arrays import Array, flatten
from mess_jax._base.trees import stack, take
from mess_jax._kernel.options import Options
from mess_jax._moves.base import Carried, Chain, Move
from mess_jax._moves.guarded import Guarded, reach_for
from mess_jax._running.record import Snapshot
from mess_jax._storage.journal import Stage
from mess_jax._warmup.options import choose_options
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.windows import Window
from mess_jax.priors.base import Prior


class Recipe:
    """A way to build a sweep, and to fit it to the pilots' draws.

    Any method may raise `UnsuitedError` if the recipe does not suit the model.

    `chains` are the recipe's own copies of the pilot chains. Whenever they carry no
    variables beside their positions, the next window draws those that the sweep needs.
    `tuning` replaces some of the carried variables at the start of the next window.
    """

    name: str
    # The `Sweep` under the latest fit. A subclass may make it a property.
    sweep: Any
    needs_starts = False  # whether its sweep is of little use far from the mode
    uses_gradient = False  # whether its sweep uses the likelihood's gradient
    is_elliptical = True  # whether its sweep is made of the paper's step alone
    # Whether its Hamiltonian paths are short, which shows that the posterior is nearly
    # Gaussian.
    has_short_paths = False
    # The number of sweeps in its first window, or 0 if it fits nothing to draws.
    first_window = 0
    # The fewest evaluations that one sweep takes before the recipe has adapted.
    least_evaluations = 1.0

    def __init__(self, pilots: Pilots) -> None:
        self.pilots, self.prior = pilots, pilots.request.prior
        self.chains: Chain = pilots.chains._replace(carried={})
        self.evaluation_work = pilots.budget.evaluation_work
        # The reasons that the plan will print if this recipe is chosen.
        self.reasons: list[str] = []
        self.tuning: Carried = {}
        self._deviations: Any = None

    @property
    def is_final(self) -> bool:
        """Whether the recipes after this one would be slower, once this one mixes."""
        return self.uses_gradient

    @property
    def least_work(self) -> float:
        """The work of a sweep that takes `least_evaluations`."""
        return self.least_evaluations * self.evaluation_work

    @property
    def path_length(self) -> float:
        """The number of steps in a Hamiltonian path, or 0 if the sweep takes none.

        Only paths that follow the likelihood's gradient count.
        """
        return 0

    def summarize(self, positions: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Reduce rows of positions and of `Step.observe` to what `refit` needs."""
        return positions[..., :0]

    def refit(self, window: Window) -> int:
        """Refit the sweep to a window, and return the next window's length.

        A length of 0 says that the recipe has made its last fit.
        """
        return 0

    def freeze(self) -> None:
        """Make the last choices, after which nothing adapts."""

    def options(self, is_fitted: bool = True) -> Options:
        """Choose the kernel's options for the recipe's ellipses."""
        options, self.reasons = choose_options(self.pilots, is_fitted)
        return options

    def move_to(self, positions: np.ndarray, floor: float = np.inf) -> None:
        """Move each chain whose log-likelihood is below `floor` to its new position.

        A chain stays where it is if the new log-likelihood is not finite.
        """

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
        """Wrap a move so that it keeps the likelihood's solver from extreme points.

        Those are the points far beyond both the prior's range and the flat `positions`.
        If the likelihood has no solver, the move is returned as it is.
        """
        if not self.pilots.request.program.has_solver:
            return move
        if self._deviations is None:
            # Under a hierarchical prior, only the hyperparameters have fixed prior
            # standard deviations.
            known = getattr(prior, "hyperprior", prior).deviations(prior.dtype)
            known = np.pad(known, (0, positions.shape[1] - len(known)))
            self._deviations = np.where(known > 0, known, np.inf).astype(prior.dtype)
        gaps = positions - np.asarray(flatten(prior.mean))
        reach: Any = np.asarray(reach_for(gaps / self._deviations), prior.dtype)
        return Guarded(move, self._deviations, reach)
