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
# More than `FEW_CHAINS` chains count as many: they may run in batches on a CPU, and may
# form superchains.
FEW_CHAINS, MAX_CHAINS = 32, 2**16
# The number of superchains, which are groups of chains that share a start.
NUM_SUPERCHAINS = 8
# The share of `max_evaluations` that is reserved for estimating the evidence.
_FOR_EVIDENCE = 0.3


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
    options: dict[str, Any]  # the kernel's options that are not left to the plan
    starts: np.ndarray | None  # flat positions: one for all chains, or one for each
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
        """Whether the run is in float32, and could begin again in float64."""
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
        """The number of groups of chains that share a start, or 0 if there are none.

        Only a planned run of many chains has them, and its chains may then be short.
        Chain i is in superchain i modulo this number.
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
        """Raise `OutgrownError` if float32 is too coarse at the chains' positions.

        `values` are the chains' recent log-likelihoods, and `evaluations` is the number
        that the job has made so far.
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

        The checks are those that `num_checks` counts, the repeated calls that test
        whether a Python likelihood is deterministic, and the repeats in float64.
        """
        repeats = (1 + self.num_chains) * self.program.calls_python
        repeats += min(NUM_COMPARED, self.num_chains) * self.can_widen
        return self.num_checks + repeats + self.numerics.spent
