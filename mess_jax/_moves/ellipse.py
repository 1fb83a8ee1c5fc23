"""The paper's move: MESS on an ellipse through the whole position."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.mapping import map_rows
from mess_jax._base.nodes import pytree, static
from mess_jax._base.trees import select
from mess_jax._kernel.ellipse import Ellipse
from mess_jax._kernel.noise import Uniforms, draw_uniforms
from mess_jax._kernel.options import Options, check_options
from mess_jax._kernel.shrink import Round
from mess_jax._kernel.slicing import Slice
from mess_jax._moves.base import Chain, Method, Model, Move, Moved, Point, Step
from mess_jax._moves.occasional import Occasional
from mess_jax._moves.reference import Law, Reference, make_source, mixture_of
from mess_jax._moves.search import Search, chosen
from mess_jax._moves.sources import Source

# The share of the ellipses that are drawn from the prior when there is a fit. They let
# the chains reach modes that the fit misses.
PRIOR_SHARE = 0.03


@pytree
class EllipseMove(Move):
    """A move on ellipses from the prior, from a reference, or from either at random.

    Some steps may be independence proposals. Such a step tries only the point a quarter
    turn away, which is a fresh draw from the fit, and stays put if that point is
    rejected. With a good fit, this mixes variances twice as fast as a random angle
    does.

    A reference that is a mixture or a flow has a step of its own. It has the prior as a
    component, and begins every step with an independence proposal, so it needs neither
    `prior_share` nor `independence_share`.
    """

    options: Options = static()
    reference: Reference | None = None
    # The share of the ellipses that come from the prior although there is a reference.
    prior_share: float = static(default=0.0)
    # The share of the reference's ellipses that are independence proposals.
    independence_share: float = static(default=0.0)

    def bind(self, model: Model) -> Step:
        source: Any = make_source(model.prior, self.reference, self.prior_share)
        if self._mixture is not None:
            return self._mixture.step(source.like(model.prior.mean), self.options)
        source, share = source.like(model.prior.mean), self.independence_share
        if self.options.num_proposals == 1 and self.prior_share:
            return EllipseStep(source, np.float32(share), self.options)
        step = EllipseStep(source, None, self.options)
        if not (share and self.prior_share):
            return step
        # An independence proposal is a single point. So it is a separate step with M =
        # 1, which at times takes the place of the step with M proposals.
        single = dataclasses.replace(self.options, num_proposals=1)
        return Occasional(EllipseStep(source, np.float32(1), single), share, step)

    def max_evaluations(self, max_rounds: int) -> int:
        rounds = min(self.options.max_rounds, max_rounds)
        return self.options.num_proposals * rounds + (self._mixture is not None)

    def __str__(self) -> str:
        origin = "the prior"
        if (law := self._mixture) is not None:
            proposals = "an independence proposal and an ellipse"
            return f"{proposals}, from {law.description}; {self.options}"
        if self.reference is not None:
            origin = f"a fit of rank {self.reference.rank}"
            if self.prior_share:
                origin += f", or {self.prior_share:.0%} of the time around the prior"
        text = f"an ellipse around {origin}; {self.options}"
        if self.independence_share:
            text += f", or {self.independence_share:.0%} independence proposals"
        return text

    @property
    def method(self) -> Method:
        origin = "the prior" if self.reference is None else "a fit to the posterior"
        if (law := self._mixture) is not None:
            origin = law.name
        size, details = self.options.num_proposals, f" around {origin}"
        if size > 1:
            details += f", with the {self.options.transition_name} transition"
        return Method(f"elliptical slice sampling (M = {size})", details)

    def overridden(self, options: dict[str, Any], reference: Reference | None) -> Self:
        return dataclasses.replace(
            self,
            options=check_options(**vars(self.options) | options),
            reference=self.reference if reference is None else reference,
        )

    @property
    def _mixture(self) -> Law | None:
        return mixture_of(self.reference) if self.prior_share < 1 else None


class _Noise(NamedTuple):
    uniforms: Uniforms
    parts: list[Point]  # the vectors from which the source makes the ellipse's axis
    extra: PyTree  # whatever else the source drew
    is_independent: jax.Array | None  # whether the step is an independence proposal

    def is_among_first_independent(self, share: float) -> jax.Array | bool:
        """Whether the step is an independence proposal even under a smaller `share`."""
        return self.is_independent is not None and self.is_independent & (
            self.uniforms.choice < share
        )


@pytree
class EllipseStep(Step):
    source: Source
    # The share of independence proposals, or None. They are chosen by
    # `Uniforms.choice`, so this must be None unless M is 1, when the transition does
    # not use that number.
    independence_share: np.float32 | None
    options: Options = static()

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[list[Point], _Noise]:
        uniforms, parts, *rest = map_rows(self._draw_one, rng_keys)
        centres = [model.locate(centre) for centre in self.source.centres]
        axes = [_locate_axes(model, centres[0], part) for part in parts]
        return centres, _Noise(uniforms, axes, *rest)

    def apply(
        self, model: Model, chain: Chain, shared: list[Point], noise: _Noise
    ) -> Moved:
        return self.search(model, chain, shared, noise).run()

    @property
    def is_one_slice(self) -> bool:
        return True

    def search(
        self, model: Model, chain: Chain, shared: list[Point], noise: _Noise
    ) -> Search:
        centre, axis, correction = self.source.choose(
            chain.point.position, shared, noise.parts, noise.extra
        )
        ellipse = Ellipse.through(chain.point, centre, axis)

        def curve(offset: jax.Array) -> PyTree:
            return model.seen(ellipse.at(offset))

        max_rounds = model.rounds_allowed(self.options)
        if noise.is_independent is not None:
            max_rounds = jnp.where(noise.is_independent, 1, jnp.int32(max_rounds))
        positions = Ellipse(*(part.position for part in ellipse))
        slice_ = Slice(
            positions,
            model.unravel,
            lambda offsets: model.likelihood.along(curve, offsets),
            correction,
            chain.value,
            noise.uniforms,
            self.options,
            max_rounds,
        )

        def finish(last: Round) -> Moved:
            offset, value, report = chosen(slice_, last)
            point = select(report.info.is_accepted, ellipse.at(offset), chain.point)
            if noise.is_independent is not None:  # a rejection is not a failed slice
                exhausted = jnp.where(noise.is_independent, 0, report.num_exhausted)
                report = report._replace(num_exhausted=exhausted)
            return chain._replace(point=point, value=value), report

        return Search(slice_, positions.at, finish)

    def _draw_one(
        self, rng_key: jax.Array
    ) -> tuple[Uniforms, list[jax.Array], PyTree, jax.Array | None]:
        uniforms, source_key = draw_uniforms(
            rng_key, self.options.num_proposals, self.source.prior.dtype
        )
        parts, extra = self.source.draw(source_key)
        uniforms, is_independent = uniforms.unless_nan(parts[0]), None
        if self.independence_share is not None:
            share = self.independence_share.astype(uniforms.log_level.dtype)
            is_independent = ~extra[0] & (uniforms.choice < share)
            uniforms = uniforms.aimed_at_a_quarter_turn(is_independent)
        return uniforms, parts, extra, is_independent


def _locate_axes(model: Model, centre: Point, axes: jax.Array) -> Point:
    """Pair each axis with its image under the likelihood's affine map, if any.

    An affine map takes ellipses to ellipses, so these images serve every round.
    """
    if centre.image is None:
        return Point(axes, None)

    def image(axis: jax.Array) -> PyTree:
        end = model.locate(centre.position + axis)
        return jax.tree.map(jnp.subtract, end.image, centre.image)

    return Point(axes, map_rows(image, axes))
