"""What things cost for one model, what planning may spend, and what it has spent."""

import math

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.tracing import equations
from mess_jax._base.trees import map_rows
from mess_jax._base.work import compile_work, count_work
from mess_jax._planning.decisions import NUM_DRAWS
from mess_jax._running.request import Request

_SHARE = 0.4  # of the job, that planning may take
_MAX_WORK = 3e11  # of a job with no `max_evaluations`: minutes, which a user will wait
# Allowed whatever their work, since no large model could be sampled with fewer.
_MIN_STEPS, _MIN_THIN = 2000, 5
_SOLVER_ITERATIONS = 20  # assumed of a `while` loop in the likelihood
_NUMPY_WORK = 2000  # for each evaluation of a particle
_SETTLING = 4000  # evaluations that a pilot is expected to make
_BLOCK = 64  # draws from the prior that are made at once
_MIN_PILOTS, _MAX_PILOTS = 4, 16


class Budget:
    """Under `max_evaluations`, an evaluation also costs its share of the whole job.

    Attributes
    ----------
    evaluation_work, draw_work, compile_work
        Of the likelihood, of a draw from the prior, and of compiling a plain sweep.
    """

    def __init__(
        self, request: Request, spent_before: int = 0, share: float = _SHARE
    ) -> None:
        self._request, self._cap = request, request.max_evaluations
        self._allowance = spent_before + share * (request.allowance - spent_before)
        self.evaluations, self.num_steps, self.work = spent_before, 0, 0.0
        self.is_exhausted = False
        program, prior = request.program, request.prior
        size = tree_size(prior.mean)
        flat = jax.ShapeDtypeStruct((size,), prior.dtype)
        traced = program.evaluate.trace(prior, flat).jaxpr
        self.compile_work = compile_work(sum(1 for _ in equations(traced)))
        if program.likelihood.forward_fn:
            traced = program.value_at.trace(prior, program.chain_like.point).jaxpr
        self.price = _MAX_WORK / self._cap if self._cap else 0.0
        self.evaluation_work = (
            count_work(traced, _SOLVER_ITERATIONS) + size / 2 + self.price
        )
        self.draw_work = 10.0 * size
        if prior.num_normals:
            white = jax.ShapeDtypeStruct((prior.num_normals,), prior.dtype)
            self.draw_work = count_work(program.from_white.trace(prior, white).jaxpr)

    @property
    def block_draw_work(self) -> float:
        """Of one Gaussian draw among many made at once, with its random numbers."""
        prior = self._request.prior
        work = 10.0 * tree_size(prior.mean)
        if not prior.num_normals:
            return work
        block = jax.ShapeDtypeStruct((_BLOCK, prior.num_normals), prior.dtype)
        traced = jax.make_jaxpr(lambda x: map_rows(prior.color, x))(block)
        return work + count_work(traced) / _BLOCK

    @property
    def evaluations_left(self) -> float:
        return self._allowance - self.evaluations

    @property
    def work_left(self) -> float:
        """To planning. Under a cap, evaluations are counted in its place."""
        return _SHARE * _MAX_WORK - self.work if self._cap is None else math.inf

    @property
    def particle_work(self) -> float:
        return self.evaluation_work + self.draw_work + _NUMPY_WORK

    @property
    def spare_evaluations(self) -> float:
        """How many particles may yet be evaluated, under a cap or without one."""
        if self._cap is not None:
            return self.evaluations_left
        return self.work_left / self.particle_work

    @property
    def num_pilots(self) -> int:
        """More pilots see more modes. They may take a tenth of the job to settle."""
        work = self.evaluation_work + self.draw_work
        affordable = 0.1 * _MAX_WORK / (_SETTLING * work)
        # Beyond eight, they must also cost less than compiling does.
        cheap = max(self.compile_work / (_SETTLING * work), _MAX_PILOTS / 2)
        number = 2 ** int(
            np.log2(np.clip(min(affordable, cheap), _MIN_PILOTS, _MAX_PILOTS))
        )
        starts = self._request.starts
        # Each superchain must start from a pilot of its own.
        return max(
            number, self._request.num_superchains if starts is None else len(starts)
        )

    def affordable(self, num_chains: int, evaluations: float, work: float) -> float:
        """How many more sweeps of that cost each pilot may take."""
        if self.is_exhausted:
            return 0
        if self._cap is not None:
            return self.evaluations_left / (num_chains * evaluations)
        return max(self.work_left / (num_chains * work), _MIN_STEPS - self.num_steps)

    def most_thinning(self, evaluations: float, work: float) -> int:
        """The thinning that the rest of the job allows, for sweeps of that cost."""
        if self._cap is None:
            return max(int((1 - _SHARE) * _MAX_WORK / (NUM_DRAWS * work)), _MIN_THIN)
        left = 0.9 * (self._request.allowance - self.evaluations)
        each = self._request.num_chains * NUM_DRAWS / 4 * evaluations
        return math.floor(min(max(left / each, 1), 10**5))
