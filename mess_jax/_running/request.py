"""The arguments of `sample`, checked."""

import dataclasses
import math
from typing import Any, NamedTuple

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
# The most chains that a pool gets by default. Each must run for long enough to show
# that it mixes, so more would save no rounds. Further workers raise M.
MAX_POOLED_CHAINS = 128
# The number of superchains, which are groups of chains that share a start.
NUM_SUPERCHAINS = 8
# The share of `max_evaluations` that is reserved for estimating the evidence.
_FOR_EVIDENCE = 0.3
# The ESS that each chain should have in a run of fixed length (Vehtari et al., 2021),
# and the ESS that many short chains should have in all.
ESS_PER_CHAIN, USUAL_ESS = 100, 400
# Chains count as mixed once they have this many effective samples each. Chains that are
# stuck apart show only 1 or 2 each.
MIXED_PER_CHAIN = 6
# Under `target_ess`, a chain makes at least this many draws, and the run tends to
# exceed its target by this factor before every scalar has passed.
LEAST_DRAWS, _OVERSHOOT = 16, 1.3


class Standard(NamedTuple):
    """The facts about a run that set the limits on its R-hat and its ESS."""

    num_chains: int
    is_planned: bool
    num_superchains: int
    least_ess: float  # a lower effective sample size gets a warning


def usual_ess(num_chains: int, num_superchains: int) -> int:
    """Return the effective sample size that a run with no target should reach."""
    return USUAL_ESS if num_superchains else ESS_PER_CHAIN * num_chains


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
    target_ess: float | None = None
    # The workers to plan for. A resumed run keeps the number that it began with.
    num_workers: int = 1
    # Whether the number of chains was chosen to keep those workers busy.
    fills_pool: bool = False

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
        Chain i is in superchain i modulo this number. Chains that fill a pool need
        none, since each of them has had a warm-up of its own.
        """
        if self.plan is None or self.starts is not None or self.fills_pool:
            return 0
        given = getattr(self.plan, "starts", None)
        count = NUM_SUPERCHAINS if given is None else min(len(given), NUM_SUPERCHAINS)
        return count if self.num_chains > FEW_CHAINS else 0

    @property
    def num_pooled_chains(self) -> int:
        """The number of chains that have workers of their own, as far as that pays."""
        return min(self.num_chains, self.num_workers, MAX_POOLED_CHAINS)

    @property
    def least_ess(self) -> float:
        """The effective sample size below which the run's draws are not enough."""
        target = self.target_ess or (USUAL_ESS if self.fills_pool else None)
        if target is None:
            return usual_ess(self.num_chains, self.num_superchains)
        if self.num_superchains:
            return target
        return max(target, MIXED_PER_CHAIN * self.num_chains)

    @property
    def share_of_a_chain(self) -> float:
        """The effective samples that a chain must make, relative to one of four chains.

        Superchains and the chains that fill a pool divide the usual total among them.
        """
        return 4 / self.num_chains if self.num_superchains or self.fills_pool else 1

    def sweeps_expected(self, sweeps_per_sample: float, thin: int) -> float:
        """Return how many sweeps each chain is likely to take after its warm-up."""
        most = self.num_samples * thin
        if self.target_ess is None:
            return most
        needed = _OVERSHOOT * self.least_ess * sweeps_per_sample / self.num_chains
        return min(max(needed, LEAST_DRAWS * thin), most)

    @property
    def standard(self) -> Standard:
        is_planned = self.plan is not None
        return Standard(
            self.num_chains, is_planned, self.num_superchains, self.least_ess
        )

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
