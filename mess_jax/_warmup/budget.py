"""What planning may spend, and what it has spent."""

import math

import jax

from mess_jax._base.arrays import tree_size
from mess_jax._base.tracing import remembered
from mess_jax._base.work import ROUND_WORK, compile_work, count_work
from mess_jax._moves.base import Step
from mess_jax._running.groups import Groups
from mess_jax._running.request import Request
from mess_jax._warmup.decisions import NUM_DRAWS

# The share of the job's evaluations, or of its work, that planning may take.
_SHARE = 0.4
# The work that a job may take if it has no `max_evaluations`. This is some minutes,
# which is about as long as a user will wait.
_MAX_WORK = 3e11
# Even for an expensive model, the planner may run its pilot chains for 2,000 sweeps,
# and may keep only every fifth draw. No large model could be sampled with fewer.
_MIN_STEPS, _MIN_THIN = 2000, 5
# A `while` loop in the likelihood is assumed to make this many iterations.
_SOLVER_ITERATIONS = 20
# The work that NumPy code adds to each evaluation of a particle.
_NUMPY_WORK = 2000
# An evaluation is expensive if its work is at least this, at which running the pilot
# chains takes as long as compiling them.
_EXPENSIVE = 2e4
# Planning runs extra pilot chains only if it may make more evaluations than this.
_PLENTY = 1e5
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
        # The limit on work is one on time, so it grows with a pool of over 4 workers.
        self._max_work = _MAX_WORK * max(request.num_pooled_chains / 4, 1)
        self._planning_work = _SHARE * self._max_work
        # The pilot chains may take this many sweeps, however much work that is.
        self._least_steps = _MIN_STEPS
        # The structures of the steps whose compilation has been charged for.
        self._compiled: set[jax.tree_util.PyTreeDef] = set()
        # This becomes False once the budget has cut a window short.
        self.is_left = True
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
        """The work of drawing one particle and evaluating its likelihood."""
        return self.evaluation_work + self.draw_work + _NUMPY_WORK

    @property
    def spare_evaluations(self) -> float:
        """The number of particles that planning can still afford to evaluate.

        The limit comes from `max_evaluations` if that is set, and otherwise from work.
        """
        if self._cap is not None:
            return self.evaluations_left
        return (self._planning_work - self.work) / self.particle_work

    @property
    def num_pilots(self) -> int:
        """The number of pilot chains to run.

        A cheap model gets more, since more chains find more modes. There is at least
        one for each of the user's starts, or else for each superchain, and one for
        each chain that a pool can keep busy.
        """
        starts = self._request.starts
        least = self._request.num_superchains if starts is None else len(starts)
        is_cheap = self.particle_work < _EXPENSIVE and self._allowance > _PLENTY
        return max(8 if is_cheap else 4, least, self._request.num_pooled_chains)

    def affordable(self, num_chains: int, evaluations: float, work: float) -> float:
        """Return how many more sweeps each pilot chain may take.

        `evaluations` and `work` are the cost of one sweep of one chain.
        """
        if not self.is_left:
            return 0
        if self._cap is not None:
            return self.evaluations_left / (num_chains * evaluations)
        work_left = self._planning_work - self.work
        return max(work_left / (num_chains * work), self._least_steps - self.num_steps)

    def work_of_a_sweep(
        self, groups: Groups, step: Step, each: float, evaluations: float, rounds: float
    ) -> float:
        """Return the work of one sweep, and charge for compiling it if it is new.

        The work is counted from the sweep's traced programs. `evaluations` and `rounds`
        are their numbers in a sweep, and `each` is the work of one evaluation.
        """
        program, (draw, advance) = self._request.program, groups.trace()
        if (kind := jax.tree.structure(step)) not in self._compiled:
            self._compiled.add(kind)
            self.work += compile_work(advance.jaxpr)
        # An accelerator evaluates the proposals of a round side by side.
        work = each * (rounds if program.accelerator else evaluations)
        if program.likelihood.simulator:  # only a simulator's solves count as work
            return work
        once = _work_of(draw.jaxpr) / groups.block_size + _work_of(advance.jaxpr)
        besides = once / groups.width - each * evaluations / rounds
        return work + ROUND_WORK * rounds + max(besides, 0)

    def allow_more_work(self) -> None:
        """Raise planning's limit on work from its usual share to that of the whole job.

        This is for a posterior with many modes, whose run would be wrong if the search
        for them were cut short.
        """
        self._planning_work = self._max_work

    def allow_more_steps(self, count: int) -> None:
        """Let the pilot chains take `count` more sweeps, however much work that is."""
        self._least_steps += count

    def most_thinning(self, evaluations: float, work: float) -> int:
        """Return the largest thinning that the rest of the job can afford.

        `evaluations` and `work` are the cost of one sweep of one chain.
        """
        if self._cap is None:
            return max(
                int((1 - _SHARE) * self._max_work / (NUM_DRAWS * work)), _MIN_THIN
            )
        left = 0.9 * (self._request.allowance - self.evaluations)
        each = self._request.num_chains * NUM_DRAWS / 4 * evaluations
        return math.floor(min(max(left / each, 1), 10**5))
