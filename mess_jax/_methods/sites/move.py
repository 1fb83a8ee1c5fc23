"""Site moves: every site of a field takes its own step of MESS, all at once.

An ellipse through a whole field has one angle for n sites, so n informative terms leave
only a very short arc of it in the slice. Given the auxiliary variable of
`_moves/fields.py`, the sites are independent, and each has an ellipse of its own in one
dimension. A pass moves every site once.

The chain carries the residual of that auxiliary variable, which other moves ignore. A
pass flips the residual's sign, which is exact since its law is symmetric, and which
keeps the field moving in one direction. So a pass leaves the posterior invariant, but
is not reversible.

An evenly spaced lattice of angles looks the same from each of its points, so all sites
may share it. Shared random angles would correlate the sites, so the pass that shrinks
its bracket draws separate angles for each site.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.indexing import UNCHECKED, corner, pad_to
from mess_jax._base.mapping import map_rows, vectorized
from mess_jax._base.nodes import pytree, static
from mess_jax._base.trees import with_leaf
from mess_jax._base.value import Value
from mess_jax._kernel.ellipse import TWO_PI, Ellipse
from mess_jax._kernel.noise import draw_for_sites, draw_uniforms
from mess_jax._kernel.options import check_options
from mess_jax._kernel.slicing import MESSInfo, Slice
from mess_jax._kernel.transitions import half_turn_table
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
from mess_jax._moves.fields import MARGIN, Field, UnsuitedError, site_fields
from mess_jax._moves.search import chosen

Terms = Callable[[jax.Array], jax.Array]


@pytree
class SiteMove(Move):
    """Passes over all sites on a lattice of angles, and perhaps one that shrinks.

    A pass on the lattice takes a single round, which runs in vector instructions. But
    it misses a slice that is much narrower than the lattice's spacing, such as that of
    a very precisely observed site. If `does_shrink`, a last pass finds such slices by
    shrinking a bracket of angles, as the paper's step does.
    """

    leaf: int = static()
    num_passes: int = static(default=6)
    num_angles: int = static(default=9)  # including the current state's angle
    does_shrink: bool = static(default=False)
    num_proposals: int = static(default=4)  # in a round of the pass that shrinks
    max_rounds: int = static(default=12)
    margin: float = static(default=MARGIN)

    def bind(self, model: Model) -> "SiteStep":
        if self.leaf not in site_fields(model):
            raise UnsuitedError(
                "The plan has site moves, for which the likelihood must be pointwise "
                "in the same field. Use `likelihoods.pointwise`, or make a plan for "
                "this model."
            )
        return SiteStep(Field.of(model.prior, self.leaf, self.margin), self)

    def max_evaluations(self, max_rounds: int) -> int:
        shrinking = self.num_proposals * self.max_rounds
        return 2 + self.num_passes * self.num_angles + self.does_shrink * shrinking

    def __str__(self) -> str:
        text = f"{self.num_passes} passes over all sites, of {self.num_angles} angles"
        return text + ", and one that shrinks" * self.does_shrink

    @property
    def method(self) -> Method:
        return Method("elliptical slice sampling by site")


class _Sites(NamedTuple):
    """The state between passes. Sites beyond the terms' shape are unobserved."""

    values: jax.Array
    pull: jax.Array  # the auxiliary variable's mean, from `Field.pull`
    residual: jax.Array
    terms: jax.Array
    # The numbers of rounds, of evaluations, and of terms that were NaN or +inf.
    counts: jax.Array


@pytree
class SiteStep(Step):
    field: Field
    move: SiteMove

    @property
    def _name(self) -> str:
        return f"residual_{self.field.leaf}"

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        return {self._name: self.field.draw_residual(rng_key)}

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[None, PyTree]:
        shape = jax.tree.leaves(model.prior.mean)[self.field.leaf].shape
        terms = model.likelihood.pointwise.terms
        observed = jax.eval_shape(lambda: terms(model.prior.mean)).shape

        def draw_one(rng_key: jax.Array) -> PyTree:
            lattice_key, axis_key, shrinking_key = jax.random.split(rng_key, 3)
            passes = (self.move.num_passes,)
            noise = draw_for_sites(lattice_key, passes + shape, passes + observed)
            if not self.move.does_shrink:
                return noise, None
            axes = jax.random.normal(axis_key, shape, model.prior.dtype)
            return noise, (axes, shrinking_key)

        return None, map_rows(draw_one, rng_keys)

    def apply(self, model: Model, chain: Chain, shared: None, noise: PyTree) -> Moved:
        position, leaf = model.unravel(chain.point.position), self.field.leaf
        start = jax.tree.leaves(position)[leaf]

        def terms_of(values: jax.Array) -> jax.Array:
            return model.likelihood.pointwise.terms(with_leaf(position, leaf, values))

        def one_pass(sites: _Sites, noise: PyTree) -> tuple[_Sites, None]:
            step = functools.partial(on_lattice, self.move.num_angles, terms_of)
            return self._pass(step, sites, *noise), None

        pull, counts = self.field.pull(start.ravel()), jnp.array([0, 2, 0], jnp.int32)
        sites = _Sites(start, pull, chain.carried[self._name], terms_of(start), counts)
        sites, _ = jax.lax.scan(one_pass, sites, noise[0])
        if self.move.does_shrink:
            step = functools.partial(_by_shrinking, self.move, terms_of)
            sites = self._pass(step, sites, *noise[1])
        # `Field.of` cannot raise an error for a traced prior, and gives NaN variances
        # instead. The field then stays where it is.
        is_split = jnp.isfinite(self.field.variances).all()
        values = jnp.where(is_split, sites.values, start)
        # The log-likelihood is evaluated anew, so that its terms are summed in the same
        # order as in the ellipses that follow.
        moved = model.evaluate(flatten(with_leaf(position, leaf, values)))
        value = moved.value.like(chain.value)
        rounds, evaluations, nonfinite = sites.counts
        no_angle = jnp.zeros((), moved.point.position.dtype)
        info = MESSInfo(
            no_angle, rounds, jnp.int32(0), nonfinite, is_split, jnp.array(False)
        )
        carried = chain.carried | {self._name: sites.residual}
        return Chain(moved.point, value, carried), Report(info, evaluations)

    def _pass(
        self,
        step: Callable[..., tuple[jax.Array, jax.Array, Sequence[ArrayLike]]],
        sites: _Sites,
        normal: jax.Array,
        *noise: PyTree,
    ) -> _Sites:
        """Make one pass, in which `step` moves each site along its own ellipse."""
        shape, dtype = sites.values.shape, sites.values.dtype
        # Flipping the residual's sign costs nothing, and keeps the field moving in the
        # same direction.
        radius = (sites.pull - sites.residual).reshape(shape)
        axis = jnp.sqrt(self.field.variances).reshape(shape) * normal.astype(dtype)
        ellipse = Ellipse(sites.values, radius, axis)
        values, terms, added = step(ellipse, sites.terms, *noise)
        pull = self.field.pull(values.ravel())
        residual = (radius + (values - sites.values)).ravel() - pull
        counts = sites.counts + jnp.array(added, jnp.int32)
        return _Sites(values, pull, residual, terms, counts)


def _observed(ellipse: Ellipse, terms: jax.Array) -> Ellipse:
    return Ellipse(*(part[corner(terms.shape)] for part in ellipse))


def on_lattice(
    num_angles: int,
    terms_of: Terms,
    ellipse: Ellipse,
    terms: jax.Array,
    log_level: jax.Array,
    coin: jax.Array,
) -> tuple[jax.Array, jax.Array, Sequence[ArrayLike]]:
    """Move each site to one of `num_angles` evenly spaced angles on its ellipse.

    Return the new values, their terms, and the counts that `_Sites` keeps. Evenly
    spaced angles look the same from each of them, so the sites may share them.
    """
    angles = TWO_PI * np.arange(num_angles) / num_angles
    weights = np.array([np.cos(angles) - 1, np.sin(angles)], ellipse.origin.dtype)
    points = jax.vmap(_observed(ellipse, terms).weighted)(*weights[:, 1:])
    proposed = vectorized(terms_of)(points)
    floor = jnp.where(jnp.isfinite(terms), log_level.astype(terms.dtype), -jnp.inf)
    current = jnp.where(jnp.isfinite(terms), terms, 0)
    # Each site's results are packed into one integer. Bit 0 is its coin, bit j says
    # whether angle j is valid, and the higher bits count the terms that were NaN or
    # +inf.
    bits = 2 << np.arange(num_angles - 1, dtype=np.int32)
    bits = bits.reshape(-1, *[1] * terms.ndim)
    is_valid = proposed - current[None] > floor[None]
    flags = jnp.where(proposed < jnp.inf, jnp.where(is_valid, bits, 0), 1 << num_angles)
    flags = jnp.sum(flags, axis=0, dtype=jnp.int32) + coin.astype(jnp.int32)
    table = half_turn_table(num_angles - 1)
    winner = _look_up(table, flags & (len(table) - 1))
    # At an unobserved site every angle is valid.
    winner = pad_to(winner, ellipse.origin.shape, table[-1])
    values = ellipse.weighted(*(_look_up(each, winner) for each in weights))
    # The terms are evaluated again at the chosen values. Picking them out of `proposed`
    # is slower, since XLA then computes all of those again.
    terms = terms_of(values[corner(terms.shape)])
    return values, terms, [1, num_angles, jnp.sum(flags >> num_angles, dtype=jnp.int32)]


def _look_up(table: np.ndarray, indices: jax.Array) -> jax.Array:
    return jnp.asarray(table).at[indices].get(**UNCHECKED)


def _by_shrinking(
    move: SiteMove, terms_of: Terms, ellipse: Ellipse, terms: jax.Array, key: jax.Array
) -> tuple[jax.Array, jax.Array, Sequence[ArrayLike]]:
    """Take the paper's step under `vmap`, with random angles for each site."""
    shape, rounds = terms.shape, move.max_rounds
    options = check_options(move.num_proposals, max_rounds=rounds)

    def one_site(ellipse: Ellipse, term: jax.Array, key: jax.Array) -> PyTree:
        def evaluate(offsets: jax.Array) -> Value:
            # The terms come from one call for all sites, of which each reads its own.
            points = jax.lax.all_gather(jax.vmap(ellipse.at)(offsets), "site", axis=1)
            proposed = vectorized(terms_of)(points.reshape(-1, *shape))
            return Value(proposed.reshape(points.shape)[:, jax.lax.axis_index("site")])

        uniforms, _ = draw_uniforms(key, options.num_proposals, ellipse.origin.dtype)
        functions = (lambda x: x), evaluate, (lambda _: 0.0)
        slice_ = Slice(ellipse, *functions, Value(term), uniforms, options, rounds)
        last = slice_.find()
        offset, value, report = chosen(slice_, last)
        return offset, value.rounded, report

    offsets, terms, report = jax.vmap(one_site, axis_name="site")(
        Ellipse(*(part.ravel() for part in _observed(ellipse, terms))),
        terms.ravel(),
        jax.random.split(key, terms.size),
    )
    info = report.info
    nonfinite = info.num_nonfinite.sum(dtype=jnp.int32)
    counts = [info.num_rounds.max(), report.num_evaluations.max(), nonfinite]
    offsets = pad_to(offsets.reshape(shape), ellipse.origin.shape, TWO_PI / 4)
    return ellipse.at(offsets), terms.reshape(shape), counts
