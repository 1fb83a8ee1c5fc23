"""A likelihood that is a sum of terms, one for each site of a field."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mess_jax._base.arrays import LogDensityFn, PyTree, describe, eagerly, is_concrete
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

# The numerical test moves away from the midpoint of two draws by these multiples of
# half their difference, so as to reach both sides of any threshold in the terms.
_STRETCHES = (1, -1, 5, -5)


@dataclasses.dataclass(frozen=True)
class Pointwise(Plain):
    """A sum of one term for each site. `function` returns the array of terms."""

    # Whether the terms were declared to be pointwise. If so, a numerical test is
    # trusted where the traced operations prove nothing.
    is_declared = True

    # The result of `fields` for each layout of a position.
    _found: dict[tuple[tuple[str, tuple[int, ...]], ...], tuple[int, ...]] = (
        dataclasses.field(default_factory=dict, compare=False, repr=False, init=False)
    )

    @property
    def pointwise(self) -> "Pointwise":
        return self

    def terms(self, position: PyTree) -> jax.Array:
        """Return the terms at a position, after checking their shape and dtype."""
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
        """Return the indices of the position's leaves in which the terms are pointwise.

        `like` gives the layout of a position, and `draw` gives positions to test at.
        """
        if layout(like) not in self._found:
            self._survey(draw, like)
        return self._found[layout(like)]

    def is_certain(self, like: PyTree, leaf: int) -> bool:
        """Return True if the terms are declared or proved to be pointwise in `leaf`."""
        return self.is_declared or not judge(self._trace(like), leaf).coupling

    def _trace(self, like: PyTree) -> ClosedJaxpr:
        """Trace the terms, and drop the operations that they do not need."""
        traced = jax.make_jaxpr(lambda x: self.terms(x))(like)
        return with_body(traced, pruned(body_of(traced)))

    def _survey(self, draw: Callable[[], PyTree], like: PyTree = None) -> int:
        """Find and record the leaves in which the terms are pointwise.

        Return the number of evaluations that this took. Raise if declared terms depend
        on other sites and are pointwise in no leaf.
        """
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
    """Terms that may be pointwise, which is tested only when `fields` is called.

    `total` maps a position to the sum of the terms.
    """

    total: LogDensityFn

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


def _alike(
    terms: jax.Array | np.ndarray | jax.core.ShapedArray, position: PyTree
) -> list[int]:
    """Return the indices of the position's leaves that have the shape of the terms."""
    leaves = jax.tree.leaves(position)
    return [i for i, leaf in enumerate(leaves) if np.shape(leaf) == terms.shape]


def _describe_coupling(
    name: str, shape: tuple[int, ...], sites: tuple[int, int]
) -> str:
    own, other = (name_at(name or "x", site, shape) for site in sites)
    return (
        "Expected each term to depend on its own site alone, but the term of "
        f"{own} depends on {other}. Pass the sum as an ordinary likelihood, "
        "without `likelihoods.pointwise` or `glm`."
    )


class _Probe:
    """A numerical test that changes some sites and looks for changes in other terms.

    Any two sites differ in some bit of their indices. For each bit in turn, the test
    changes the sites that have the bit set, and then those that do not, and so it
    covers every pair of sites. `count` is the number of evaluations so far.
    """

    def __init__(self, traced: ClosedJaxpr, draw: Callable[[], PyTree]) -> None:
        self.traced, self._draw, self.count = traced, draw, 0

    def try_field(self, leaf: int) -> tuple[bool, tuple[int, int] | None]:
        """Return whether the terms depend on this leaf, and any coupling found.

        A coupling is the indices of a term and of another site that changes it.
        """
        if not is_concrete(self.traced.consts):
            return True, None  # A function of traced values cannot be tested.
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
        """Return a function that maps a mask of sites to a mask of affected terms.

        The base position is the midpoint of the two draws in `pair`, plus `stretch`
        times half their difference. A site is changed by reflecting it in the midpoint.
        """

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


def _find_culprit(
    term: int, is_suspect: np.ndarray, changes: Callable[[np.ndarray], np.ndarray]
) -> int:
    """Find a site that changes the term, by bisection among the suspected sites."""
    suspects, sites = np.flatnonzero(is_suspect), np.arange(len(is_suspect))
    low, high = 0, len(suspects)
    while high - low > 1:
        middle = (low + high) // 2
        is_hit = changes(is_suspect & (sites < suspects[middle]))[term]
        low, high = (low, middle) if is_hit else (middle, high)
    return suspects[low]
