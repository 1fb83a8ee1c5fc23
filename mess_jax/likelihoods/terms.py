"""A likelihood that is a sum of terms, one for each site of a field."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from mess_jax._base.arrays import PyTree, describe, is_concrete
from mess_jax._base.labels import entry_name
from mess_jax._base.tracing import pruned
from mess_jax._base.trees import layout, with_leaf
from mess_jax._base.value import Value
from mess_jax.likelihoods.base import Plain, explaining_tracers

_STRETCHES = (1, -1, 5, -5)  # of the probes, to reach both sides of a threshold


@dataclasses.dataclass(frozen=True)
class Pointwise(Plain):
    """`function` gives the terms."""

    _found: dict[tuple, tuple[int, ...]] = dataclasses.field(
        default_factory=dict, compare=False, repr=False, init=False
    )

    @property
    def pointwise(self) -> "Pointwise":
        return self

    @property
    def needs_plan(self) -> bool:
        return True

    def terms(self, position: PyTree) -> jax.Array:
        with explaining_tracers():
            terms = self.function(position)
        is_array = isinstance(terms, jax.Array | np.ndarray) and not np.ma.is_masked(
            terms
        )
        if not is_array or terms.dtype.kind != "f" or not _alike(terms, position):
            raise ValueError(
                "Expected `terms_fn` to return an array of floats shaped like one "
                f"array of the position, which has {describe(position)}, got "
                f"{describe(terms)}. Return a term for each site, and 0 where nothing "
                "is observed."
            )
        return jnp.asarray(terms)

    def at(self, point: PyTree) -> Value:
        return Value(self.terms(point).sum())

    def check(self, draw: Callable[[], PyTree]) -> int:
        # Outside a trace that context is not needed, and would compile every constant.
        is_traced = not is_concrete(jax.device_put(0.0))
        with jax.ensure_compile_time_eval() if is_traced else contextlib.nullcontext():
            probe = _Probe(self.terms, draw(), draw())
            self._found[layout(probe.first)] = probe.find_fields()
        return probe.count

    def fields(self, like: PyTree, draw: Callable[[], PyTree]) -> tuple[int, ...]:
        """The leaves of the position in which the terms are pointwise."""
        if layout(like) not in self._found:
            self.check(draw)
        return self._found[layout(like)]


@dataclasses.dataclass(frozen=True)
class Declared(Pointwise):
    """A built-in problem's terms, which only a plan uses. `total` is their sum."""

    total: Callable[[PyTree], Any]

    @property
    def needs_plan(self) -> bool:
        return False

    def at(self, point: PyTree) -> Value:
        return Plain(self.total).at(point)

    def check(self, draw: Callable[[], PyTree]) -> int:
        return 0

    def fields(self, like: PyTree, draw: Callable[[], PyTree]) -> tuple[int, ...]:
        return (0,)


def _alike(terms: Any, position: PyTree) -> list[int]:
    leaves = jax.tree.leaves(position)
    return [i for i, leaf in enumerate(leaves) if np.shape(leaf) == terms.shape]


class _Probe:
    """Changes some sites, and sees whether the others' terms change.

    Two sites differ in some bit of their numbers, so changing the sites with each bit
    set, and then those without, tries every pair.
    """

    def __init__(
        self, terms_fn: Callable[[PyTree], Any], first: PyTree, second: PyTree
    ) -> None:
        self.first, self._second = jax.device_get((first, second))
        self.count = 0
        traced = jax.make_jaxpr(lambda x: terms_fn(x))(first)
        self._traced = traced.replace(jaxpr=pruned(traced.jaxpr))

    def find_fields(self) -> tuple[int, ...]:
        alike = _alike(self._traced.out_avals[0], self.first)
        if not is_concrete(self._traced.consts):
            return tuple(alike)  # a function of traced values cannot be tried
        found, errors = [], []
        for leaf in alike:
            try:
                found += [leaf] * self._try_field(leaf)
            except _CoupledError as error:
                errors.append(error)
        if errors and not found:
            raise ValueError(*errors[0].args)
        return tuple(found or alike[:1])

    def _try_field(self, leaf: int) -> bool:
        """Whether the terms depend on this leaf at all."""
        is_used = False
        sites = np.arange(jax.tree.leaves(self.first)[leaf].size)
        bits = [
            sites >> bit & 1 > 0 for bit in range(max((len(sites) - 1).bit_length(), 1))
        ]
        for stretch in _STRETCHES:
            changes = self._changes_under(leaf, stretch)
            for is_changed in [*bits, *(~each for each in bits)]:
                is_different = changes(is_changed)
                is_used |= bool(is_different.any())
                for term in np.flatnonzero(is_different & ~is_changed)[:1]:
                    raise self._blame(leaf, term, sites[is_changed], changes)
        return is_used

    def _changes_under(
        self, leaf: int, stretch: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function from the sites to change to the terms that then differ."""
        first, second = (jax.tree.leaves(x)[leaf] for x in (self.first, self._second))
        middle, gap = (first + second) / 2, (first - second) / 2

        def terms(is_changed: Any) -> np.ndarray:
            self.count += 1
            signs = np.where(is_changed, -stretch, stretch).reshape(first.shape)
            field = (middle + signs * gap).astype(first.dtype)
            leaves = jax.tree.leaves(with_leaf(self.first, leaf, field))
            return np.ravel(np.asarray(jaxpr_as_fun(self._traced)(*leaves)[0]))

        base = terms(np.zeros(first.size, bool))
        rounding = 4 * np.finfo(base.dtype).eps
        return lambda changed: (
            ~np.isclose(terms(changed), base, rounding, 0, equal_nan=True)
        )

    def _blame(
        self, leaf: int, term: int, suspects: np.ndarray, changes: Callable
    ) -> "_CoupledError":
        # The shortest run of suspects that changes the term ends in a culprit.
        (name, shape), low, high = layout(self.first)[leaf], 0, len(suspects)
        while high - low > 1:
            middle = (low + high) // 2
            is_changed = np.isin(np.arange(np.prod(shape)), suspects[:middle])
            low, high = (low, middle) if changes(is_changed)[term] else (middle, high)
        own, other = (
            entry_name(name or "x", tuple(map(int, np.unravel_index(site, shape))))
            for site in (term, suspects[low])
        )
        return _CoupledError(
            "Expected each term to depend on its own site alone, but the term of "
            f"{own} depends on {other}. Pass the sum as an ordinary likelihood, "
            "without `likelihoods.pointwise`."
        )


class _CoupledError(Exception):
    pass
