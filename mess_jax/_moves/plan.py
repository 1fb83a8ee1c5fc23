"""A plan holds a sweep, the lengths of a run, and the reasons for both."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.migrations import Stored
from mess_jax._base.nodes import static
from mess_jax._base.trees import layout
from mess_jax._kernel.options import Unused, check_options
from mess_jax._moves.base import Model, Move, Step
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.guarded import Guarded
from mess_jax._moves.reference import Reference
from mess_jax._moves.sweep import Sweep


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Stored):
    """How to sample a model, as made by `make_plan` or by `sample`.

    Print it to see what was chosen, and why. It is a pytree, can be pickled, and is
    exact for any data of the same shapes. `thin` and `num_warmup` are its public
    interface.

    Attributes
    ----------
    thin
        The sweeps taken for each draw kept.
    num_warmup
        The sweeps dropped at the start of a chain that begins at a prior draw.

    Examples
    --------
    >>> result = mess_jax.sample(key, jnp.sum, cov=np.ones(2))
    >>> again = mess_jax.sample(key, jnp.sum, cov=np.ones(2), plan=result.plan)
    """

    sweep: Sweep
    thin: int = static()
    num_warmup: int = static()
    # The name and the shape of each leaf of a position.
    layout: tuple[tuple[str, tuple[int, ...]], ...] = static()
    reasons: tuple[str, ...] = static(default=())
    # Warnings that every run of the plan issues.
    warnings: tuple[str, ...] = static(default=())
    # Flat positions to start from, if the moves would not work from a prior draw.
    starts: jax.Array | None = None
    # Values that identify the data and the prior for which the plan was made.
    fingerprint: tuple[np.ndarray, ...] | None = None
    # The padding of a stationary field's torus under a hierarchical prior, if the
    # posterior needed a larger torus than the prior came with.
    padding: int | None = static(default=None)

    def __repr__(self) -> str:
        sections = {
            "Each sweep": [str(move) for move in self.sweep.moves],
            "Why": self.reasons,
            "Warnings": self.warnings,
        }
        lines = [f"Plan: thin={self.thin}, num_warmup={self.num_warmup}"]
        for title, items in sections.items():
            lines += [f"{title}:"] * bool(items)
            lines += [
                textwrap.fill(item, 88, initial_indent="  - ", subsequent_indent="    ")
                for item in items
            ]
        return "\n".join(lines)

    @property
    def moves(self) -> list[Move]:
        """All moves of the sweep, including those that other moves wrap."""
        return list(_within(self.sweep))

    @property
    def reference(self) -> Reference | None:
        """The reference of a move that works on the position itself, or None."""
        moves = (x.move if isinstance(x, Guarded) else x for x in self.sweep.moves)
        return next(filter(None, (vars(x).get("reference") for x in moves)), None)

    @property
    def functions(self) -> dict[str, Any]:
        """The options that are the user's functions, which no checkpoint can store."""
        rules = (x.options.transition for x in self.moves if hasattr(x, "options"))
        custom = next(filter(callable, rules), None)
        return {} if custom is None else {"transition": custom}

    def bind(self, model: Model) -> Step:
        self.require_layout(model.prior.mean)
        return self.sweep.bind(model)

    def require_layout(self, position: PyTree) -> None:
        if (found := layout(position)) != self.layout:
            raise ValueError(
                f"Expected a model whose position has {_show(self.layout)}, for which "
                f"the plan was made, got {_show(found)}. Make a plan for this model."
            )

    def overridden(
        self,
        options: dict[str, Any],
        reference: Reference | None,
        thin: int | None = None,
        num_warmup: int | None = None,
    ) -> Self:
        """Return the plan with the user's choices in place of the planner's."""
        sweep, thin = self.sweep.overridden(options, reference), thin or self.thin
        num_warmup = self.num_warmup if num_warmup is None else num_warmup
        return dataclasses.replace(self, sweep=sweep, thin=thin, num_warmup=num_warmup)


def plain_plan(position: PyTree) -> Plan:
    """Return a plan of the plain kernel with default options, for such positions."""
    return Plan(Sweep((EllipseMove(check_options()),)), 1, 0, layout(position))


def why_unused(
    plan: Plan | str | None, options: dict[str, Any], reference: Reference | None
) -> Unused | None:
    """Say which of the user's options would have no effect under `plan`, if any would.

    If the plan has not been made yet, the options are judged as for the plain kernel.
    """
    if not isinstance(plan, Plan):
        return check_options(**options).why_unused(options)
    names = [*options, *["reference"] * (reference is not None)]
    if names and not plan.sweep.is_elliptical:
        return Unused(
            f"`{names[0]}` has no effect on this plan, which samples by "
            f"{plan.sweep.method.name}.",
            "Leave it out, or pass it to `make_plan`, which then plans ellipses that "
            "use it.",
        )
    moves = plan.overridden(options, None).moves
    ellipses = [move for move in moves if isinstance(move, EllipseMove)]
    reasons = [move.options.why_unused(options) for move in ellipses]
    return reasons[0] if reasons and all(reasons) else None


def _within(node: object) -> Iterator[Move]:
    """Yield every move in a move or a tuple, at any depth."""
    if isinstance(node, Move):
        yield node
        node = tuple(vars(node).values())
    for part in node if isinstance(node, tuple) else ():
        yield from _within(part)


def _show(leaves: tuple[tuple[str, tuple[int, ...]], ...]) -> str:
    return ", ".join(f"{name and f'{name} of '}shape {shape}" for name, shape in leaves)
