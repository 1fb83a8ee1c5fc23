"""What planning may spend, and what it has spent."""

import math
from typing import Any

import jax

from mess_jax._base.arrays import tree_size
from mess_jax._base.tracing import remembered
from mess_jax._base.work import ROUND_WORK, compile_work, count_work
from mess_jax._moves.base import Step
from mess_jax._running.groups import Groups
from mess_jax._running.request import Request
from mess_jax._warmup.decisions import NUM_DRAWS

_SHARE = 0.4  # of the job, that planning may take
_MAX_WORK = 3e11  # of a job with no `max_evaluations`: minutes, which a user will wait
# Even for an expensive model, the planner may run its pilot chains for 2,000 sweeps,
# and may keep only every fifth draw. No large model could be sampled with fewer.
_MIN_STEPS, _MIN_THIN = 2000, 5
_SOLVER_ITERATIONS = 20  # assumed of a `while` loop in the likelihood
_NUMPY_WORK = 2000  # for each evaluation of a particle
_EXPENSIVE = 2e4  # of an evaluation, with which pilots take as long as compiling does
_PLENTY = 1e5  # evaluations
_work_of = remembered(count_work)


class Budget:
    """The work and the evaluations that planning may spend, and has spent.

    `evaluation_work` is the work of one evaluation of the likelihood, and `draw_work`
    is that of one draw from the prior.
    """

    def __init__(
        self, request: Request, spent_before: int = 0, share: float = _SHARE
    ) -> None:
        self._request, self._cap = request, request.max_evaluations
        self._allowance = spent_before + share * (request.allowance - spent_before)
        self.evaluations, self.num_steps, self.work = spent_before, 0, 0.0
        self._least_steps = _MIN_STEPS  # that the pilots may take, whatever their work
        self._compiled: set[Any] = set()  # the kinds of step that have been charged
        self.is_left = True  # until a window is cut short
        program, prior = request.program, request.prior
        size = tree_size(prior.mean)
        flat = jax.ShapeDtypeStruct((size,), prior.dtype)
        traced = program.evaluate.trace(prior, flat).jaxpr
        if program.likelihood.forward_fn:
            traced = program.value_at.trace(prior, program.chain_like.point).jaxpr
        self.evaluation_work = count_work(traced, _SOLVER_ITERATIONS) + size / 2
        self.draw_work = 10.0 * size
        if prior.num_normals:
            white = jax.ShapeDtypeStruct((prior.num_normals,), prior.dtype)
            self.draw_work = count_work(program.from_white.trace(prior, white).jaxpr)

    @property
    def evaluations_left(self) -> float:
        return self._allowance - self.evaluations

    @property
    def particle_work(self) -> float:
        return self.evaluation_work + self.draw_work + _NUMPY_WORK

    @property
    def spare_evaluations(self) -> float:
        """How many particles may yet be evaluated, under a cap or without one."""
        if self._cap is not None:
            return self.evaluations_left
        return (_SHARE * _MAX_WORK - self.work) / self.particle_work

    @property
    def num_pilots(self) -> int:
        """More pilots see more modes. Each superchain needs a pilot of its own."""
        starts = self._request.starts
        least = self._request.num_superchains if starts is None else len(starts)
        is_cheap = self.particle_work < _EXPENSIVE and self._allowance > _PLENTY
        return max(8 if is_cheap else 4, least)

    def affordable(self, num_chains: int, evaluations: float, work: float) -> float:
        """How many more sweeps of that cost each pilot may take."""
        if not self.is_left:
            return 0
        if self._cap is not None:
            return self.evaluations_left / (num_chains * evaluations)
        work_left = _SHARE * _MAX_WORK - self.work
        return max(work_left / (num_chains * work), self._least_steps - self.num_steps)

    def work_of_a_sweep(
        self, groups: Groups, step: Step, each: float, evaluations: float, rounds: float
    ) -> float:
        """Count a sweep's work from its programs, and charge for compiling new ones.

        The sweep takes those evaluations and rounds, and `each` is the work of one
        evaluation.
        """
        program, (draw, advance) = self._request.program, groups.trace()
        if (kind := jax.tree.structure(step)) not in self._compiled:
            self._compiled.add(kind)
            self.work += compile_work(advance.jaxpr)
        # An accelerator evaluates the proposals of a round side by side.
        work = each * (rounds if program.accelerator else evaluations)
        if program.likelihood.simulator:  # of which only the solves count
            return work
        once = _work_of(draw.jaxpr) / groups.block_size + _work_of(advance.jaxpr)
        besides = once / groups.width - each * evaluations / rounds
        return work + ROUND_WORK * rounds + max(besides, 0)

    def allow_more_steps(self, count: int) -> None:
        """Add to the sweeps that the pilots may take whatever their work."""
        self._least_steps += count

    def most_thinning(self, evaluations: float, work: float) -> int:
        """The thinning that the rest of the job allows, for sweeps of that cost."""
        if self._cap is None:
            return max(int((1 - _SHARE) * _MAX_WORK / (NUM_DRAWS * work)), _MIN_THIN)
        left = 0.9 * (self._request.allowance - self.evaluations)
        each = self._request.num_chains * NUM_DRAWS / 4 * evaluations
        return math.floor(min(max(left / each, 1), 10**5))
