"""The arguments of `sample`, checked."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from mess_jax._moves.base import Model
from mess_jax._moves.plan import Plan
from mess_jax._moves.reference import Reference
from mess_jax._running.program import Program
from mess_jax._running.recording import Recorder
from mess_jax.priors.base import Prior

_FOR_EVIDENCE = 0.3  # of `max_evaluations`


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """None stands for what the user left to the plan."""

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
    plan: Plan | str | None
    max_evaluations: int | None
    num_checks: int  # evaluations that tried what the likelihood declares
    evidence: bool = False

    @property
    def model(self) -> Model:
        return Model(self.program.likelihood, self.prior)

    @property
    def allowance(self) -> float:
        """The evaluations that the chains may make. Some are kept for other work."""
        if self.max_evaluations is None:
            return math.inf
        reserved = int(_FOR_EVIDENCE * self.max_evaluations) * self.evidence
        return self.max_evaluations - self.overhead - reserved

    @property
    def overhead(self) -> int:
        """The evaluations that checks take: those above, and repeats of a solve."""
        return self.num_checks + (1 + self.num_chains) * self.program.calls_python
