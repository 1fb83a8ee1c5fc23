"""The arguments of `sample`, checked."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from mess_jax._moves.base import Chain, Model
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference
from mess_jax._running.numerics import (
    NUM_COMPARED,
    Numerics,
    OutgrownError,
    can_widen,
    is_too_coarse,
)
from mess_jax._running.program import Program
from mess_jax._running.recording import Recorder
from mess_jax.priors.base import Prior

PLANNERS = "auto", "ellipses"
FEW_CHAINS, MAX_CHAINS = 32, 2**16
NUM_SUPERCHAINS = 8  # groups of many chains, each with one start
_FOR_EVIDENCE = 0.3  # of `max_evaluations`


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of a run. None marks what the user left to the plan."""

    rng_key: jax.Array
    program: Program
    prior: Prior
    recorder: Recorder
    num_chains: int
    num_samples: int
    num_warmup: int | None
    thin: int | None
    options: dict[str, Any]  # those that are not left to the plan
    starts: np.ndarray | None  # flat: one for all chains, or one for each
    reference: Reference | str | None  # a fit, or the method by which to make one
    plan: Plan | str | None  # a plan, one of `PLANNERS`, or None for the plain kernel
    max_evaluations: int | None
    num_checks: int  # evaluations spent on checking what the likelihood declares
    evidence: bool = False
    expectations: Recorder | None = None
    # Whether the planner may choose moves other than the paper's step.
    allows_other_moves: bool = True
    numerics: Numerics = Numerics()

    @property
    def can_widen(self) -> bool:
        """Whether it is in float32, and could be run in float64."""
        return can_widen(self.program, self.prior, self.numerics)

    @property
    def allows_gradients(self) -> bool:
        """Whether anything may differentiate the likelihood, even to make a fit."""
        return self.plan != "ellipses"

    @property
    def model(self) -> Model:
        return Model(self.program.likelihood, self.prior)

    @property
    def num_superchains(self) -> int:
        """Count the groups of chains that share a start: 0 unless chains are many.

        Many chains may be short. Chain i is in superchain i modulo that count.
        """
        if self.plan is None or self.starts is not None:
            return 0
        given = getattr(self.plan, "starts", None)
        count = NUM_SUPERCHAINS if given is None else min(len(given), NUM_SUPERCHAINS)
        return count if self.num_chains > FEW_CHAINS else 0

    def spread_over(self, order: np.ndarray) -> np.ndarray:
        """Pick the pilot from which each chain starts, evenly spaced along `order`."""
        count = self.num_superchains or self.num_chains
        places = np.linspace(0, len(order) - 1, count).round().astype(int)
        return np.resize(order[places], self.num_chains)

    def require_enough_digits(
        self, chains: Chain, values: np.ndarray, evaluations: int
    ) -> None:
        """Ask for float64 if float32 is too coarse where the chains stand.

        `values` are their recent log-likelihoods, and the job has made `evaluations`.
        """
        if is_too_coarse(self.program, self.prior, chains, values, self.evidence):
            raise OutgrownError(evaluations)

    @property
    def allowance(self) -> float:
        """The evaluations that the chains may make, less those kept for other work."""
        if self.max_evaluations is None:
            return math.inf
        reserved = int(_FOR_EVIDENCE * self.max_evaluations) * self.evidence
        return self.max_evaluations - self.overhead - reserved

    @property
    def overhead(self) -> int:
        """The evaluations spent on checks, and in any attempts that were given up.

        The checks are `num_checks`, repeats of a solve, and repeats in float64.
        """
        repeats = (1 + self.num_chains) * self.program.calls_python
        repeats += min(NUM_COMPARED, self.num_chains) * self.can_widen
        return self.num_checks + repeats + self.numerics.spent
