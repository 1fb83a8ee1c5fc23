"""A likelihood that is a sum of terms, one for each site of a field."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mess_jax._base.arrays import PyTree, describe, eagerly, is_concrete
from mess_jax._base.errors import explaining_tracers
from mess_jax._base.internals import body_of, with_body
from mess_jax._base.labels import name_at
from mess_jax._base.precision import users_precision
from mess_jax._base.tracing import pruned
from mess_jax._base.trees import layout
from mess_jax._base.value import Value
from mess_jax.likelihoods.base import Plain
from mess_jax.likelihoods.slopes import without_nan_slopes
from mess_jax.likelihoods.sparsity import judge

_STRETCHES = (1, -1, 5, -5)  # of the probes, to reach both sides of a threshold


@dataclasses.dataclass(frozen=True)
class Pointwise(Plain):
    """A sum of one term for each site. `function` returns the array of terms."""

    # Whether a numerical test may decide where the traced operations do not.
    is_declared = True

    _found: dict[tuple, tuple[int, ...]] = dataclasses.field(
        default_factory=dict, compare=False, repr=False, init=False
    )

    @property
    def pointwise(self) -> "Pointwise":
        return self

    def terms(self, position: PyTree) -> jax.Array:
        with explaining_tracers(), users_precision():
            terms = self.function(position)
        is_array = isinstance(terms, jax.Array | np.ndarray)
        is_array &= not np.ma.is_masked(terms)
        if not is_array or terms.dtype.kind != "f" or not _alike(terms, position):
            raise ValueError(
                "Expected `terms_fn` to return an array of floats shaped like one "
                f"array of the position, which has {describe(position)}, got "
                f"{describe(terms)}. Return a term for each site, and 0 where nothing "
                "is observed."
            )
        return jnp.asarray(terms)

    def at(self, point: PyTree) -> Value:
        return Value(self.terms(without_nan_slopes(point)).sum())

    def check(self, draw: Callable[[], PyTree]) -> int:
        return self._survey(draw)

    def fields(self, like: PyTree, draw: Callable[[], PyTree]) -> tuple[int, ...]:
        """The leaves of the position in which the terms are pointwise."""
        if layout(like) not in self._found:
            self._survey(draw, like)
        return self._found[layout(like)]

    def is_certain(self, like: PyTree, leaf: int) -> bool:
        """True if the user declared, or the trace proves, that `leaf` is pointwise."""
        return self.is_declared or not judge(self._trace(like), leaf).coupling

    def _trace(self, like: PyTree) -> Any:
        traced = jax.make_jaxpr(lambda x: self.terms(x))(like)
        return with_body(traced, pruned(body_of(traced)))

    def _survey(self, draw: Callable[[], PyTree], like: PyTree = None) -> int:
        """Find the fields, and return the evaluations that it took."""
        with eagerly():
            like = draw() if like is None else like
            probe = _Probe(self._trace(like), draw)
            alike, found, couplings = _alike(probe.traced.out_avals[0], like), [], []
            for leaf in alike:
                is_used, is_certain, coupling = judge(probe.traced, leaf)
                if not is_certain:
                    is_used, coupling = probe.try_field(leaf)
                if coupling:
                    couplings.append(_describe_coupling(*layout(like)[leaf], coupling))
                elif is_used:
                    found.append(leaf)
        if couplings and not found and self.is_declared:
            raise ValueError(couplings[0])
        self._found[layout(like)] = tuple(found if couplings else found or alike[:1])
        return probe.count


@dataclasses.dataclass(frozen=True)
class Inferred(Pointwise):
    """Terms that are tested for being pointwise when a plan asks. `total` sums them."""

    total: Callable[[PyTree], Any]

    is_declared = False

    def at(self, point: PyTree) -> Value:
        return Plain(self.total).at(point)

    def check(self, draw: Callable[[], PyTree]) -> int:
        return 0


@dataclasses.dataclass(frozen=True)
class Declared(Inferred):
    """A built-in problem's terms, which are known to be pointwise."""

    is_declared = True

    def fields(self, like: PyTree, draw: Callable[[], PyTree]) -> tuple[int, ...]:
        return (0,)


def _alike(terms: Any, position: PyTree) -> list[int]:
    leaves = jax.tree.leaves(position)
    return [i for i, leaf in enumerate(leaves) if np.shape(leaf) == terms.shape]


def _describe_coupling(name: str, shape: tuple, sites: tuple[int, int]) -> str:
    own, other = (name_at(name or "x", site, shape) for site in sites)
    return (
        "Expected each term to depend on its own site alone, but the term of "
        f"{own} depends on {other}. Pass the sum as an ordinary likelihood, "
        "without `likelihoods.pointwise` or `glm`."
    )


class _Probe:
    """Changes some sites, and sees whether the others' terms change.

    Any two sites differ in some bit of their indices, so changing the sites with a bit
    set, and then those without, for each bit in turn, tests every pair.
    """

    def __init__(self, traced: ClosedJaxpr, draw: Callable[[], PyTree]) -> None:
        self.traced, self._draw, self.count = traced, draw, 0

    def try_field(self, leaf: int) -> tuple[bool, tuple[int, int] | None]:
        """Return whether the terms use this leaf, and any coupled term and site."""
        if not is_concrete(self.traced.consts):
            return True, None  # a function of traced values cannot be tried
        is_used, sites = False, np.arange(self.traced.in_avals[leaf].size)
        num_bits = max((len(sites) - 1).bit_length(), 1)
        bits = [sites >> bit & 1 > 0 for bit in range(num_bits)]
        pair = [jax.tree.leaves(jax.device_get(self._draw())) for _ in range(2)]
        for stretch in _STRETCHES:
            changes = self._changes_under(pair, leaf, stretch)
            for is_changed in [*bits, *(~each for each in bits)]:
                is_different = changes(is_changed)
                is_used |= bool(is_different.any())
                for term in np.flatnonzero(is_different & ~is_changed)[:1]:
                    return True, (term, _find_culprit(term, is_changed, changes))
        return is_used, None

    def _changes_under(
        self, pair: list[list[np.ndarray]], leaf: int, stretch: float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function from the sites to change to the terms that then differ."""

        def terms(is_changed: np.ndarray) -> np.ndarray:
            self.count += 1
            leaves = []
            for index, (a, b) in enumerate(zip(*pair, strict=True)):
                signs = 1 - 2 * is_changed.reshape(a.shape) if index == leaf else 1
                moved = (a + b + signs * stretch * (a - b)) / 2
                leaves.append(np.asarray(moved, a.dtype))
            return np.ravel(np.asarray(jaxpr_as_fun(self.traced)(*leaves)[0]))

        base = terms(np.zeros(pair[0][leaf].size, bool))
        rounding = 4 * np.finfo(base.dtype).eps
        return lambda x: ~np.isclose(terms(x), base, rounding, 0, equal_nan=True)


def _find_culprit(term: int, is_suspect: np.ndarray, changes: Callable) -> int:
    """Find a site that changes the term, by bisection among the suspected sites."""
    suspects, sites = np.flatnonzero(is_suspect), np.arange(len(is_suspect))
    low, high = 0, len(suspects)
    while high - low > 1:
        middle = (low + high) // 2
        is_hit = changes(is_suspect & (sites < suspects[middle]))[term]
        low, high = (low, middle) if is_hit else (middle, high)
    return suspects[low]
