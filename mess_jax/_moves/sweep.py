"""A fixed sequence of moves, which is itself a move."""

import functools
from typing import Any

import jax

from mess_jax._base.arrays import PyTree
from mess_jax._base.mapping import split_rows
from mess_jax._base.nodes import pytree
from mess_jax._kernel.shrink import Round
from mess_jax._moves.base import (
    Carried,
    Chain,
    Method,
    Model,
    Move,
    Moved,
    Point,
    Report,
    Step,
)
from mess_jax._moves.reference import Reference
from mess_jax._moves.search import Search
from mess_jax._moves.transports import Transport


@pytree
class Sweep(Move, Step):
    # Each entry is a `Move`, or a `Step` once the sweep is bound.
    moves: tuple[Any, ...]

    def bind(self, model: Model) -> Step:
        return Sweep(tuple(move.bind(model) for move in self.moves))

    def max_evaluations(self, max_rounds: int) -> int:
        return sum(move.max_evaluations(max_rounds) for move in self.moves)

    def __str__(self) -> str:
        return "; then ".join(map(str, self.moves))

    @property
    def method(self) -> Method:
        """The method of the first move that is not elliptical, or else of the first."""
        return min(self.moves, key=lambda move: move.is_elliptical).method

    @property
    def is_elliptical(self) -> bool:
        return all(move.is_elliptical for move in self.moves)

    def overridden(
        self, options: dict[str, Any], reference: Reference | None
    ) -> "Sweep":
        return Sweep(tuple(move.overridden(options, reference) for move in self.moves))

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        carried: Carried = {}
        for step, keys in self._with_keys(rng_key[None]):
            carried |= step.start(model, point, keys[0])
        return carried

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        drawn = [step.draw(model, keys) for step, keys in self._with_keys(rng_keys)]
        shared, noise = zip(*drawn, strict=True)
        return shared, noise

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        reports = []
        for step, *drawn in zip(self.moves, shared, noise, strict=True):
            chain, report = step.apply(model, chain, *drawn)
            reports.append(report)
        return chain, functools.reduce(join_reports, reports)

    def search(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> Search | None:
        if len(self.moves) == 1:
            return self.moves[0].search(model, chain, shared[0], noise[0])
        earlier = Sweep(self.moves[:-1])
        chain, report = earlier.apply(model, chain, shared[:-1], noise[:-1])
        search = self.moves[-1].search(model, chain, shared[-1], noise[-1])
        return search and after(report, search)

    @property
    def is_one_slice(self) -> bool:
        return len(self.moves) == 1 and self.moves[0].is_one_slice

    def observe(self, chain: Chain) -> list[jax.Array]:
        return [array for step in self.moves for array in step.observe(chain)]

    @property
    def transport(self) -> Transport:
        return self.moves[0].transport if len(self.moves) == 1 else Transport()

    def footprint(self, model: Model) -> int:
        return sum(step.footprint(model) for step in self.moves)

    def _with_keys(self, rng_keys: jax.Array) -> list[tuple[Step, jax.Array]]:
        # A sweep of one move does not split the keys, so it draws as that move does.
        if len(self.moves) == 1:
            return [(self.moves[0], rng_keys)]
        keys = split_rows(rng_keys, len(self.moves))
        return [(step, keys[:, index]) for index, step in enumerate(self.moves)]


def after(earlier: Report, search: Search) -> Search:
    """Return the search, changed to add the earlier moves' report to its own."""

    def finish(last: Round) -> Moved:
        chain, report = search.finish(last)
        return chain, join_reports(earlier, report)

    return search._replace(finish=finish)


def join_reports(first: Report, second: Report) -> Report:
    """Combine the reports of two successive moves into one."""
    a, b = first.info, second.info
    info = b._replace(
        num_rounds=a.num_rounds + b.num_rounds,
        num_nonfinite=a.num_nonfinite + b.num_nonfinite,
        is_accepted=a.is_accepted & b.is_accepted,
        used_fallback=a.used_fallback | b.used_fallback,
    )
    return Report(info, *(x + y for x, y in zip(first[1:], second[1:], strict=True)))
