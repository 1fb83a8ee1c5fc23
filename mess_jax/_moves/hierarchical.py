"""Hyperparameters h and a latent field in turn, in the coordinates of `whitening.py`.

The target on (h, z, u) is p(h) N(z) N(u) Z(h) likelihood(h, f) / t(f). It is exact for
any pseudo-observations t, which may even depend on h. They are the surrogate data of
Murray and Adams (2010).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from mess_jax._base import variates
from mess_jax._base.arrays import PyTree, flatten, tree_size
from mess_jax._base.trees import dot, map_rows, select, static, take
from mess_jax._base.value import Value
from mess_jax._moves.base import Chain, Model, Move, Point, Report, Step
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.latent import FieldNoise, WhitenedField, log_ratio_to_student
from mess_jax._moves.sweep import join_reports
from mess_jax._moves.transports import Transport
from mess_jax._moves.whitening import Observations, Whitening
from mess_jax._slice.noise import draw_chi_squared, draw_uniforms
from mess_jax._slice.options import Options, check_options
from mess_jax.likelihoods.base import Plain

# In standard deviations of h: the two distances at which pseudo-observations are
# fitted, and how far they are extrapolated.
KNOTS = 1.5, 4.0, 10.0
JOINT_SHARE = 0.1  # of the steps of h, that propose h and the field independently


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class HierarchicalMove(Move):
    """One step of h, which factorises, and then many of the field, which do not."""

    hyper_move: EllipseMove
    rows: jax.Array  # as in `Observations`
    origins: jax.Array
    # A row for h = `expansion_point`. Then the slopes along the rows of
    # `whitening_matrix`, within and beyond the first knot, and then half of what they
    # differ by on its two sides.
    offsets: jax.Array  # S (y - origins)
    log_roots: jax.Array
    expansion_point: jax.Array
    whitening_matrix: jax.Array
    options: Options = static()  # of the field's ellipses
    num_ellipses: int = static()
    knots: tuple[float, float, float] = static(default=KNOTS)
    joint_share: float = static(default=JOINT_SHARE)
    degrees_of_freedom: int = static(default=8)  # of the field's Student-t proposals
    # The field's rounding error beyond which h counts as one that will not factorise.
    max_error: float = static(default=0.1)

    def bind(self, model: Model) -> "HierarchicalStep":
        if model.prior.is_gaussian:
            raise ValueError(
                "Expected a hierarchical prior, for which the plan was made, got a "
                "Gaussian one. Make a plan for this model."
            )

        def convert(leaf: jax.Array) -> jax.Array:
            return jnp.asarray(
                leaf, model.prior.dtype if leaf.dtype.kind == "f" else jnp.int32
            )

        move = jax.tree.map(convert, dataclasses.replace(self, hyper_move=None))  # type: ignore[arg-type]
        return HierarchicalStep(self.hyper_move.bind(_of_hyper(model)), move)

    def max_evaluations(self, max_rounds: int) -> int:
        each = EllipseMove(self.options).max_evaluations(max_rounds)
        return (
            2 + self.hyper_move.max_evaluations(max_rounds) + self.num_ellipses * each
        )

    def __str__(self) -> str:
        return (
            f"for the hyperparameters, {self.hyper_move}; then {self.num_ellipses} "
            f"ellipses of the field, whitened by {len(self.rows)} pseudo-observations; "
            f"{self.options}"
        )

    def overridden(self, options: dict[str, Any], reference: Any) -> Self:
        return dataclasses.replace(
            self, options=check_options(**vars(self.options) | options)
        )

    def observations(self, hyper: jax.Array) -> Observations:
        """The pseudo-observations at `hyper`, interpolated between their fits.

        Beyond the last fit their precision may fall but not rise, since precise ones
        in the wrong place would trap a chain.
        """
        place = dot(self.whitening_matrix, hyper - self.expansion_point)
        near = jnp.clip(place, -self.knots[0], self.knots[0])

        def follow(table: jax.Array, limit: float) -> jax.Array:
            steps = jnp.append(near, jnp.clip(place, -limit, limit) - near)
            return table[0] + dot(jnp.append(steps, abs(steps)), table[1:])

        roots, fitted = (jnp.exp(follow(self.log_roots, x)) for x in self.knots[:0:-1])
        values = self.origins + follow(self.offsets, self.knots[2]) / roots
        return Observations(self.rows, values, jnp.minimum(roots, fitted))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class HierarchicalStep(Step):
    hyper_step: Step
    move: HierarchicalMove

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> dict[str, Any]:
        return _pack(*self.given(model.prior, point.position, rng_key))

    def given(
        self, prior: Any, position: jax.Array, rng_key: jax.Array
    ) -> tuple[jax.Array, jax.Array, Whitening]:
        """A draw of z and u given a flat position, and the whitening there."""
        hyper, latent = _split(prior, position)
        whitening, seen = self.whiten(prior, hyper), self.move.observations(hyper)
        z, u = take(self._normals(prior, rng_key, 1), 0)
        gap = latent - whitening.latent(seen, z, u)
        return z + whitening.prior.whiten(gap), u - seen.of(gap), whitening

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys = jax.vmap(lambda key: jax.random.split(key, 4))(rng_keys)
        shared, noise = self.hyper_step.draw(_of_hyper(model), keys[:, 0])
        size, count = self.move.options.num_proposals, self.move.num_ellipses + 1

        def draw_field(keys: jax.Array) -> FieldNoise:
            dtype, freedom = model.prior.dtype, self.move.degrees_of_freedom
            uniforms = jax.vmap(lambda key: draw_uniforms(key, size, dtype)[0])
            return FieldNoise(
                uniforms(jax.random.split(keys[1], count)),
                self._normals(model.prior, keys[2], count),
                jnp.sqrt(freedom / draw_chi_squared(keys[3], freedom, dtype)),
            )

        return shared, (noise, map_rows(draw_field, keys))

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        hyper, _ = _split(model.prior, chain.point.position)
        structure = jax.tree.structure(
            jax.eval_shape(lambda: self.whiten(model.prior, hyper))
        )
        *held, whitening = _unpack(chain.carried, structure)
        # Where t is wrong, neither h nor the field can move alone, so some
        # independence proposals renew both.
        hyper_noise, field_noise = noise
        is_joint = hyper_noise.is_among_first_independent(self.move.joint_share)
        freedom = self.move.degrees_of_freedom
        far = [field_noise.stretch * each[0] for each in field_noise.normals]
        offered = select(is_joint, far, held)
        bonus = jnp.where(
            is_joint,
            log_ratio_to_student(freedom, *far) - log_ratio_to_student(freedom, *held),
            0,
        )

        def weigh(
            hyper: jax.Array, whitening: Whitening, normals: list, bonus: Any = 0
        ) -> Value:
            """The log target less p(h), with the likelihood as its main part."""
            latent, rest = self.field(hyper, whitening, *normals)
            is_valid = jnp.isfinite(rest)
            # The user's function never sees a NaN of our making.
            position = jnp.where(
                is_valid, jnp.append(hyper, latent), chain.point.position
            )
            value = model.evaluate(position).value
            rounded = jnp.where(is_valid, value.rounded, jnp.nan)
            rest += bonus + (0 if value.remainder is None else value.remainder)
            state = position[len(hyper) :], *normals
            return Value(rounded, rest, (value, state, whitening))

        def propose(hyper: PyTree) -> Value:
            hyper = flatten(hyper)
            return weigh(hyper, self.whiten(model.prior, hyper), offered, bonus)

        # The field is made anew from (z, u), so that no rounding builds up.
        moved, report = self.hyper_step.apply(
            _of_hyper(model, propose),
            Chain(Point(hyper, None), weigh(hyper, whitening, held), {}),
            shared,
            hyper_noise,
        )
        hyper, (value, state, whitening) = moved.point.position, moved.value.payload
        field = WhitenedField(
            model, hyper, whitening, self.move.observations(hyper), freedom
        )
        (latent, z, u), value, reports = field.move(
            state, value, field_noise.without_proposal(is_joint), self.move.options
        )
        report = join_reports(
            reports, report._replace(num_evaluations=report.num_evaluations + 1)
        )
        value = value._replace(rounded=value.rounded.astype(chain.value.rounded.dtype))
        point = model.locate(jnp.append(hyper, latent))
        return Chain(point, value, chain.carried | _pack(z, u, whitening)), report

    @property
    def transport(self) -> Transport:
        return _PseudoObserved(self)

    def field(
        self, hyper: jax.Array, whitening: Whitening, z: jax.Array, u: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The field, and log Z(h) / t(f), which is NaN where either is spoilt."""
        seen = self.move.observations(hyper)
        latent, error = whitening.latent_and_error(seen, z, u)
        rest = whitening.log_evidence(seen) + jnp.sum(seen.residuals(latent) ** 2) / 2
        is_valid = jnp.isfinite(latent).all() & (error < self.move.max_error)
        return latent, jnp.where(is_valid, rest, jnp.nan)

    def whiten(self, prior: Any, hyper: jax.Array) -> Whitening:
        latent = prior.given(prior.unravel_hyper(hyper))
        return Whitening.of(latent, self.move.observations(hyper))

    def _normals(
        self, prior: Any, rng_key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        size = prior.num_latent
        normals = variates.normal(
            rng_key, (count, size + len(self.move.rows)), prior.dtype
        )
        return normals[:, :size], normals[:, size:]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _PseudoObserved(Transport):
    """Its variables are the hyperprior's standard normals, z and u."""

    step: HierarchicalStep

    def forward(self, prior: Any, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        white, *rest = jnp.split(z, [prior.hyperprior.white_size, prior.num_normals])
        hyper, step = prior.hyperprior.from_white(white), self.step
        latent, log_weight = step.field(hyper, step.whiten(prior, hyper), *rest)
        return jnp.append(hyper, latent), log_weight

    def inverse(self, prior: Any, position: jax.Array, key: jax.Array) -> jax.Array:
        keys, hyper = jax.random.split(key), _split(prior, position)[0]
        z, u, _ = self.step.given(prior, position, keys[0])
        return jnp.concatenate(
            [super().inverse(prior.hyperprior, hyper, keys[1]), z, u]
        )


@dataclasses.dataclass(frozen=True)
class _Weighed(Plain):
    """`function` returns a whole `Value`."""

    def at(self, point: PyTree) -> Value:
        return self.function(point)


def _of_hyper(model: Model, propose: Callable[[PyTree], Value] | None = None) -> Model:
    return model.with_parts(_Weighed(propose), model.prior.hyperprior)  # type: ignore[arg-type, attr-defined]


def _split(prior: Any, position: jax.Array) -> list[jax.Array]:
    return jnp.split(position, [tree_size(prior.mean["hyper"])])


def _pack(z: jax.Array, u: jax.Array, whitening: Whitening) -> dict[str, Any]:
    factors = {f"factor_{i}": leaf for i, leaf in enumerate(jax.tree.leaves(whitening))}
    return {"z": z, "u": u} | factors


def _unpack(
    carried: dict[str, Any], structure: Any
) -> tuple[jax.Array, jax.Array, Whitening]:
    leaves = [carried[f"factor_{i}"] for i in range(structure.num_leaves)]
    return carried["z"], carried["u"], structure.unflatten(leaves)
