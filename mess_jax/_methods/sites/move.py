"""Site moves: every site of a field takes its own step of MESS, all at once.

One ellipse has one angle for n sites, so n informative terms leave it a sliver. After
the split in `_moves/fields.py` each site has an ellipse of its own, in one dimension.

The chain carries the residual of that split, which other moves ignore. A pass reflects
it, which is exact since its law is symmetric, and keeps the field moving one way. So a
pass is invariant but not reversible. An even lattice of angles looks the same from each
of its points, so all sites may share it. Shared random angles would correlate the
sites, so the pass that shrinks draws them for each.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
    """It makes passes on a lattice of angles, and perhaps one pass that shrinks.

    The lattice is one round in vector instructions, but misses a slice much narrower
    than its spacing, as that of a site observed very precisely.
    """

    leaf: int = static()
    num_passes: int = static(default=6)
    num_angles: int = static(default=9)  # with the current one
    does_shrink: bool = static(default=False)
    num_proposals: int = static(default=4)  # of the pass that shrinks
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
    pull: jax.Array
    residual: jax.Array
    terms: jax.Array
    counts: jax.Array  # of rounds, evaluations and terms that were NaN or +inf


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
        # A traced prior cannot be refused. Where it cannot be split, the field stays.
        is_split = jnp.isfinite(self.field.variances).all()
        values = jnp.where(is_split, sites.values, start)
        # The sum is taken anew, in the order in which the ellipses will take theirs.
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
        self, step: Callable, sites: _Sites, normal: jax.Array, *noise: PyTree
    ) -> _Sites:
        shape, dtype = sites.values.shape, sites.values.dtype
        # Reflecting the residual costs nothing, and keeps the field going its way.
        radius = (sites.pull - sites.residual).reshape(shape)
        axis = jnp.sqrt(self.field.variances).reshape(shape) * normal.astype(dtype)
        ellipse = Ellipse(sites.values, radius, axis)
        values, terms, counts = step(ellipse, sites.terms, *noise)
        pull = self.field.pull(values.ravel())
        residual = (radius + (values - sites.values)).ravel() - pull
        counts = sites.counts + jnp.array(counts, jnp.int32)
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
) -> tuple[jax.Array, jax.Array, list[Any]]:
    """Evenly spaced angles look the same from each of them, so sites may share them."""
    angles = TWO_PI * np.arange(num_angles) / num_angles
    weights = np.array([np.cos(angles) - 1, np.sin(angles)], ellipse.origin.dtype)
    points = jax.vmap(_observed(ellipse, terms).weighted)(*weights[:, 1:])
    proposed = vectorized(terms_of)(points)
    floor = jnp.where(jnp.isfinite(terms), log_level.astype(terms.dtype), -jnp.inf)
    current = jnp.where(jnp.isfinite(terms), terms, 0)
    # One integer a site gathers a bit for each valid angle, and above those a count.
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
    # Picking the winners' terms is slower, since XLA then computes them all again.
    terms = terms_of(values[corner(terms.shape)])
    return values, terms, [1, num_angles, jnp.sum(flags >> num_angles, dtype=jnp.int32)]


def _look_up(table: np.ndarray, indices: jax.Array) -> jax.Array:
    return jnp.asarray(table).at[indices].get(**UNCHECKED)


def _by_shrinking(
    move: SiteMove, terms_of: Terms, ellipse: Ellipse, terms: jax.Array, key: jax.Array
) -> tuple[jax.Array, jax.Array, list[Any]]:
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
        offset, value, report = chosen(slice_, last, last.number)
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
