"""The kernel's options, checked once."""

import dataclasses
import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from jax.typing import ArrayLike

from mess_jax._base import precision
from mess_jax._base.arrays import integer, positive
from mess_jax._base.migrations import Stored
from mess_jax._kernel import transitions
from mess_jax._kernel.matrix import MAX_PROPOSALS

Transition = str | Callable[[transitions.Candidate, transitions.Candidate], ArrayLike]

DEFAULT_NUM_PROPOSALS, DEFAULT_EPSILON = 4, 0.05
TRANSITIONS = ("uniform", "angular", "euclidean")
SOLVERS = ("auto", "sinkhorn", "exact")
# The options that say how to choose among the valid proposals of a round.
OF_THE_TRANSITION = frozenset(["transition", "solver", "epsilon"])
# The largest M for which the exact solver is faster than Sinkhorn's on a CPU. The exact
# solver's time is cubic in M.
_MAX_FOR_EXACT = 64


class Unused(NamedTuple):
    """Why an option that the user set would have no effect, and what to do about it."""

    cause: str
    remedy: str

    def error(self) -> ValueError:
        return ValueError(f"{self.cause} {self.remedy}")


@dataclasses.dataclass(frozen=True)
class Options(Stored):
    num_proposals: int
    transition: Transition
    solver: str
    epsilon: float
    max_rounds: int

    def __hash__(self) -> int:
        return hash((self.num_proposals, self.max_rounds))  # a distance may lack a hash

    def __str__(self) -> str:
        if self.num_proposals == 1:
            return "M = 1"
        return f"M = {self.num_proposals}, {self.transition_name} transition"

    @property
    def transition_name(self) -> str:
        return "custom" if callable(self.transition) else self.transition

    @property
    def needs_matrix(self) -> bool:
        has_closed_form = self.solver == "auto" and not callable(self.transition)
        return self.transition != "uniform" and not has_closed_form

    @property
    def rule(self) -> transitions.Rule:
        if self.transition == "uniform" or self.num_proposals == 1:
            return transitions.first_valid
        if not self.needs_matrix:
            return transitions.half_turn
        distances: transitions.Distances
        if callable(self.transition):
            distances = transitions.CustomDistances(self.transition)
        elif self.transition == "angular":
            distances = transitions.angular_distances
        else:
            distances = transitions.euclidean_distances
        return transitions.Solved(distances, self._chosen_solver, self.epsilon)

    @property
    def _chosen_solver(self) -> str:
        if self.solver != "auto":
            return self.solver
        is_small = self.num_proposals <= _MAX_FOR_EXACT
        is_faster = is_small and not precision.has_accelerator()
        return "exact" if is_faster and self.epsilon == DEFAULT_EPSILON else "sinkhorn"

    def why_unused(self, chosen: Mapping[str, object]) -> Unused | None:
        """Explain why an option in `chosen` has no effect, or return None.

        `chosen` holds the options that the user set. A user who asks for M = 1 may name
        any transition, since all transitions agree when there is one proposal.
        """
        names = sorted(OF_THE_TRANSITION & chosen.keys())
        if names and self.num_proposals == 1 and "num_proposals" not in chosen:
            return Unused(
                f"`{names[0]}` has no effect, since the plan tries one proposal a "
                "round, which leaves nothing to choose.",
                "Pass `num_proposals` too.",
            )
        if chosen.get("solver", "auto") != "auto" and self.transition == "uniform":
            return Unused(
                "`solver` has no effect, since the uniform transition has no linear "
                "program to solve.",
                'Leave it out, or pass transition="angular".',
            )
        uses_sinkhorn = self.needs_matrix and self._chosen_solver == "sinkhorn"
        if chosen.get("epsilon") not in (None, DEFAULT_EPSILON) and not uses_sinkhorn:
            return Unused(
                "`epsilon` has no effect, since Sinkhorn's solver is not used.",
                'Leave it out, or pass solver="sinkhorn" with a transition other than '
                '"uniform".',
            )
        return None


def check_options(
    num_proposals: int = DEFAULT_NUM_PROPOSALS,
    transition: Transition = "angular",
    solver: str = "auto",
    epsilon: float = DEFAULT_EPSILON,
    max_rounds: int = 100,
    **unknown: object,
) -> Options:
    reject_unknown(unknown, ["mean", "cov", "prior", "reference", "plan"])
    if not callable(transition) and not _is_among(transition, TRANSITIONS):
        raise ValueError(
            f"Expected `transition` to be one of {TRANSITIONS}, got {transition!r}. "
            "For another distance, pass a function `distance_fn(a, b)`."
        )
    if not _is_among(solver, SOLVERS):
        raise ValueError(
            f"Expected `solver` to be one of {SOLVERS}, got {solver!r}. Leave it out "
            "to get the fastest."
        )
    options = Options(
        integer(num_proposals, "num_proposals"),
        transition,
        solver,
        positive(epsilon, "epsilon"),
        integer(max_rounds, "max_rounds"),
    )
    if options.needs_matrix and options.num_proposals > MAX_PROPOSALS:
        raise ValueError(
            f"Expected `num_proposals` of at most {MAX_PROPOSALS} for the Sinkhorn and "
            f"exact solvers, got {num_proposals}. Lower it, or use a built-in "
            "transition with solver='auto', which has no limit."
        )
    return options


def given(**options: Any) -> dict[str, Any]:
    """Check and return the options that the user set, which are those not None."""
    chosen = {name: value for name, value in options.items() if value is not None}
    checked = check_options(**chosen)
    return {name: getattr(checked, name) for name in chosen}


def reject_unknown(keywords: Iterable[str], others: Iterable[str]) -> None:
    """Raise `TypeError` for a keyword that is neither an option nor in `others`."""
    known = [*others, *Options.__dataclass_fields__]
    for name in keywords:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            raise TypeError(
                f"Expected keywords among {', '.join(known)}; got `{name}`. "
                + (f"Did you mean `{close[0]}`?" if close else "Remove it.")
            )


def _is_among(value: object, names: tuple[str, ...]) -> bool:
    return isinstance(value, str) and value in names
