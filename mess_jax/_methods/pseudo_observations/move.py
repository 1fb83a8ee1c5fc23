"""Update hyperparameters h and a latent field f in turn, with f as in `whitening.py`.

The field is a function of h and of standard normals z. The target of h and z is p(h)
N(z) Z(h) likelihood(h, f) / t(f), where t is the density of the pseudo-observations and
Z(h) is the integral of the field's prior times t. The move is exact for any
pseudo-observations, which may even depend on h. They are the surrogate data of Murray
and Adams (2010).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import Array, PyTree, cast, flatten
from mess_jax._base.mapping import map_rows, split_rows
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import dot
from mess_jax._base.value import Value
from mess_jax._kernel.noise import draw_chi_squared
from mess_jax._methods.pseudo_observations import groups
from mess_jax._methods.pseudo_observations.whitening import (
    Observations,
    SparseWhitening,
    Whitening,
    design_of,
    normals_given,
    num_normals,
    whitening_of,
)
from mess_jax._moves.base import (
    Carried,
    Chain,
    Method,
    Model,
    Moved,
    Point,
    Report,
    Step,
    Wrapper,
    report_of,
)
from mess_jax._moves.reference import Reference
from mess_jax._moves.sweep import join_reports
from mess_jax._moves.transports import Transport
from mess_jax.likelihoods.base import Plain
from mess_jax.priors.hierarchy import NEAR, hyperprior_of
from mess_jax.priors.kinds import standard_normal

# In standard deviations of h: the two distances at which pseudo-observations are
# fitted, and how far they are extrapolated.
KNOTS = 1.5, 4.0, 10.0
# A proposal of h that is NaN counts as a failure if it is within this many standard
# deviations of the chain, since the posterior may then be cut off.
_NEAR_THE_CHAIN = 2.0
# The fields of `HierarchicalMove` from which the pseudo-observations are interpolated.
_TABLE = "origins", "offsets", "log_roots", "expansion_point", "whitening_matrix"
# This number is folded into the field's key to give the key of the groups' move. It is
# larger than any index of a split.
_FOR_GROUPS = 2**31
# The share of the steps of h that are joint independence proposals of h and the field.
JOINT_SHARE = 0.1


@pytree
class HierarchicalMove(Wrapper, Transport):
    """A `hyper_move` of the hyperparameters h, and then a `move` of the normals z.

    Each proposal of h takes a matrix factorisation, and a proposal of z takes none.

    The class is also a transport, whose variables are the hyperprior's standard normals
    and z.
    """

    hyper_move: Any  # a `Move`, a `Step` once bound, or None under a Gaussian prior
    rows: Array | None  # as in `Observations`
    origins: jax.Array
    # `offsets` and `log_roots` are piecewise linear in h. The first row of each is its
    # value at h = `expansion_point`. The next rows are its slopes along the rows of
    # `whitening_matrix`, averaged over the two sides: first those within the first
    # knot, and then those beyond it. The last rows, in the same order, are half of the
    # differences between the slopes on the two sides.
    offsets: jax.Array  # S (y - origins)
    log_roots: jax.Array  # log S
    expansion_point: jax.Array
    whitening_matrix: jax.Array
    is_sparse: bool = static(default=False)
    knots: tuple[float, float, float] = static(default=KNOTS)
    joint_share: float = static(default=JOINT_SHARE)
    # The degrees of freedom of the Student-t law from which joint proposals draw z.
    degrees_of_freedom: int = static(default=8)
    # If the field's rounding error at some h is beyond this, that h is treated like one
    # at which the covariance will not factorise.
    max_error: float = static(default=0.1)
    # The blocks of the latent prior whose effects then move as in `groups.py`.
    group_blocks: tuple[int, ...] = static(default=())

    observe, footprint = Step.observe, Step.footprint

    def bind(self, model: Model) -> Self:
        size = design_of(model).matrix.shape[0] if self.rows is None else len(self.rows)
        is_alike = model.prior.is_gaussian == (self.hyper_move is None)
        if not is_alike or size != len(self.origins):
            raise ValueError(
                "Expected the kind of prior and the number of terms for which the plan "
                "was made, got others. Make a plan for this model."
            )
        arrays = {name: cast(getattr(self, name), model.prior.dtype) for name in _TABLE}
        move = self.move.bind(self.within(model))
        hyper_move = self.hyper_move and self.hyper_move.bind(_of_hyper(model))
        return dataclasses.replace(self, move=move, hyper_move=hyper_move, **arrays)

    def within(self, model: Model) -> Model:
        """Return the model with the prior of z. Its likelihood is a placeholder.

        The likelihood of z depends on h, so `apply` builds it.
        """
        size = num_normals(model, len(self.origins), self.is_sparse)
        return dataclasses.replace(
            model, prior=standard_normal(size, model.prior.dtype)
        )

    def max_evaluations(self, max_rounds: int) -> int:
        moves = filter(None, [self.hyper_move, self.move])
        besides = 1 + bool(self.group_blocks) * (1 + groups.MAX_EVALUATIONS)
        return besides + sum(move.max_evaluations(max_rounds) for move in moves)

    def __str__(self) -> str:
        first = self.hyper_move and f"for the hyperparameters, {self.hyper_move}; then "
        last = "; then each group's effect on an ellipse of its own"
        return (
            f"{first or ''}for the field, whitened {'sparsely ' * self.is_sparse}by "
            f"{len(self.origins):,} pseudo-observations, {self.move}"
            f"{last if self.group_blocks else ''}"
        )

    @property
    def method(self) -> Method:
        name, _, unit = self.move.method
        details = " for the field, preconditioned by a Gaussian approximation"
        if self.hyper_move is None:
            return Method(name, details, unit)
        details += ", and elliptical slice sampling for the hyperparameters"
        return Method(name, details, unit if self.move.is_elliptical else "evaluations")

    def overridden(self, options: dict[str, Any], reference: Reference | None) -> Self:
        """Return the move with the user's options, which apply to the field's move.

        The hyperparameters take only `max_rounds`. They keep M = 1, since each of their
        proposals takes a factorisation.
        """
        limit = {k: x for k, x in options.items() if k == "max_rounds"}
        hyper_move = self.hyper_move and self.hyper_move.overridden(limit, None)
        overridden = super().overridden(options, reference)
        return dataclasses.replace(overridden, hyper_move=hyper_move)

    @property
    def transport(self) -> Transport:
        return self

    def forward(self, model: Model, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        hyperprior = _of_hyper(model).prior
        white, z = jnp.split(z, [hyperprior.white_size or 0])
        hyper = hyperprior.from_white(white)
        return self._checked_position(hyper, self._whiten(model, hyper), z)

    def inverse(self, model: Model, position: jax.Array, key: jax.Array) -> jax.Array:
        keys, hyper = jax.random.split(key), position[: len(self.expansion_point)]
        white = Transport().inverse(_of_hyper(model), hyper, keys[1])
        return jnp.append(white, self.start(model, Point(position, None), keys[0])["z"])

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        hyper, latent = jnp.split(point.position, [len(self.expansion_point)])
        whitening = self._whiten(model, hyper)
        z = normals_given(whitening, latent, self.within(model).prior.draw(rng_key))
        return super().start(model, Point(z, None), rng_key) | _pack(z, whitening)

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys, normals = split_rows(rng_keys, 4), self.within(model).prior
        if self.hyper_move is None:
            return None, (None, None, keys[:, 1])
        shared, noise = self.hyper_move.draw(_of_hyper(model), keys[:, 0])

        def draw_student(keys: jax.Array) -> jax.Array:
            square = draw_chi_squared(keys[2], self.degrees_of_freedom, normals.dtype)
            return normals.draw(keys[3]) * jnp.sqrt(self.degrees_of_freedom / square)

        return shared, (noise, map_rows(draw_student, keys), keys[:, 1])

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        moved, first = self._move_hyper(model, chain, shared, *noise[:2])
        (value, _, position), z, whitening = moved[0].unweighted(), *moved[1:]
        hyper = position[: len(self.expansion_point)]

        # f is affine in z, so an ellipse of z maps to an ellipse of f, and a proposal
        # on it needs no linear solve.
        def affine(z: jax.Array) -> tuple[jax.Array, jax.Array]:
            latent = whitening.latent(z)[0]
            return latent, whitening.seen.residuals(latent)

        def forward(image: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return jnp.append(hyper, image[0]), jnp.sum(image[1] ** 2) / 2

        field = model.through(forward, self.within(model).prior, affine)
        point = field.locate(z)
        value = value.weighted(forward(point.image)[1], position)
        start = Chain(point, value, chain.carried)
        end, second = self.move.by_key(field, start, noise[2])
        value, _, position = end.value.unweighted()
        carried = end.carried | _pack(end.point.position, whitening)
        chain = Chain(model.locate(position), value.like(chain.value), carried)
        report = join_reports(second, first)
        if not (self.group_blocks and groups.has_groups(model)):
            return chain, report
        key = jax.random.fold_in(noise[2], _FOR_GROUPS)
        change, count = groups.move_groups(model, self.group_blocks, position, key)
        last = model.evaluate(position.at[len(hyper) :].add(change))
        carried["z"] += whitening.step_for(change)
        report = report._replace(num_evaluations=report.num_evaluations + count + 1)
        return Chain(last.point, last.value.like(chain.value), carried), report

    def _move_hyper(
        self,
        model: Model,
        chain: Chain,
        shared: PyTree,
        noise: PyTree,
        fresh: jax.Array,
    ) -> tuple[tuple[Value, jax.Array, Whitening | SparseWhitening], Report]:
        """Move h with z held fixed, or replaced by `fresh` in a joint proposal.

        Return the weighted value, z and the whitening at the new state, and a report.
        """
        hyper = chain.point.position[: len(self.expansion_point)]
        held = chain.carried["z"]

        def weigh(
            position: Callable[..., tuple[jax.Array, jax.Array]],
            hyper: jax.Array,
            whitening: Whitening | SparseWhitening,
            z: jax.Array,
        ) -> Value:
            forward = functools.partial(position, hyper, whitening)
            value = model.through(forward, model.prior).likelihood.at(z)
            return value._replace(payload=(value, z, whitening))

        # The field is made anew from z, so that no rounding builds up.
        like = jax.eval_shape(lambda: self._whiten(model, hyper))
        value = weigh(_position, hyper, _unpack(chain.carried, like), held)
        if self.hyper_move is None:
            return value.payload, report_of(jnp.array(True), held.dtype, jnp.int32(1))
        # Where the pseudo-observations are wrong, neither h nor the field can move far
        # alone, so some independence proposals renew both.
        share = self.joint_share
        is_joint = share > 0 and noise.is_among_first_independent(share)
        offered, freedom = jnp.where(is_joint, fresh, held), self.degrees_of_freedom
        bonus = log_ratio_to_student(freedom, offered)
        bonus -= log_ratio_to_student(freedom, held)

        def propose(proposal: PyTree) -> Value:
            flat = flatten(proposal)
            value = weigh(
                self._checked_position, flat, self._whiten(model, flat), offered
            )
            # A NaN that is far from both the fit and the chain cuts off none of the
            # posterior, and so is not counted as a failure.
            place = self._place(flat)
            is_far = jnp.any(jnp.abs(place) > NEAR)
            is_far &= jnp.any(jnp.abs(place - self._place(hyper)) > _NEAR_THE_CHAIN)
            is_excused = is_far & jnp.isnan(value.rounded)
            rounded = jnp.where(is_excused, -jnp.inf, value.rounded)
            return Value(rounded, value.remainder + bonus, value.payload)

        start = Chain(Point(hyper, None), value, {})
        end, report = self.hyper_move.apply(
            _of_hyper(model, propose), start, shared, noise
        )
        count = report.num_evaluations + 1
        return end.value.payload, report._replace(num_evaluations=count)

    def observations(self, hyper: jax.Array) -> Observations:
        """Return the pseudo-observations at `hyper`, interpolated between their fits.

        Beyond the last fit their precision may fall but not rise, since precise
        pseudo-observations in the wrong place would trap a chain.
        """
        place = self._place(hyper)
        near = jnp.clip(place, -self.knots[0], self.knots[0])

        def follow(table: jax.Array, limit: float) -> jax.Array:
            steps = jnp.append(near, jnp.clip(place, -limit, limit) - near)
            return table[0] + dot(jnp.append(steps, abs(steps)), table[1:])

        roots, fitted = (jnp.exp(follow(self.log_roots, x)) for x in self.knots[:0:-1])
        values = self.origins + follow(self.offsets, self.knots[2]) / roots
        return Observations(self.rows, values, jnp.minimum(roots, fitted))

    def _place(self, hyper: jax.Array) -> jax.Array:
        """Return h's offset from the expansion point, in posterior standard deviations.

        The offset is measured along the principal axes of the fit of h.
        """
        return dot(self.whitening_matrix, hyper - self.expansion_point)

    def _whiten(self, model: Model, hyper: jax.Array) -> Whitening | SparseWhitening:
        return whitening_of(model, hyper, self.observations(hyper), self.is_sparse)

    def _checked_position(
        self, hyper: jax.Array, whitening: Whitening | SparseWhitening, z: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return what `_position` does, with a NaN weight if rounding spoils the field.

        The rounding error is measured at a fixed vector of normals. So the verdict
        depends on h alone, and the field's step cannot lead to a state that the step of
        h would refuse. A chain's current h was checked when it was proposed.
        """
        position, log_weight = _position(hyper, whitening, z)
        fixed = 2**0.5 * jnp.cos(jnp.arange(len(z), dtype=z.dtype) ** 2)
        is_accurate = whitening.latent(fixed)[1] < self.max_error
        return position, jnp.where(is_accurate, log_weight, jnp.nan)


def _position(
    hyper: jax.Array, whitening: Whitening | SparseWhitening, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the flat position, and the log of its weight Z(h) / t(f)."""
    latent = whitening.latent(z)[0]
    misfit = jnp.sum(whitening.seen.residuals(latent) ** 2) / 2
    return jnp.append(hyper, latent), whitening.log_evidence() + misfit


def log_ratio_to_student(freedom: int, z: jax.Array) -> jax.Array:
    """Return the log ratio of the normal to the Student-t density, up to a constant."""
    square = jnp.sum(z**2)
    return ((freedom + len(z)) * jnp.log1p(square / freedom) - square) / 2


@dataclasses.dataclass(frozen=True)
class _Weighed(Plain):
    """A likelihood whose `function` returns a whole `Value`, and not just a number."""

    def at(self, point: PyTree) -> Value:
        return self.function(point)


def _of_hyper(model: Model, propose: Callable[[PyTree], Value] | None = None) -> Model:
    """Return the model of h alone, with `propose` as its likelihood."""
    return model.with_parts(_Weighed(propose), hyperprior_of(model.prior))  # type: ignore[arg-type]


def _pack(z: jax.Array, whitening: Whitening | SparseWhitening) -> Carried:
    """Return z and the whitening's arrays, as a chain carries them."""
    factors = {f"factor_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(whitening))}
    return {"z": z} | factors


def _unpack(carried: Carried, like: Whitening) -> Whitening:
    structure: Any = jax.tree.structure(like)
    leaves = (carried[f"factor_{i}"] for i in range(structure.num_leaves))
    return structure.unflatten(leaves)
