"""Centre a site z that the model multiplies by a scale or a Cholesky factor.

The likelihood depends on the product of z and the factor. The posterior of z therefore
changes with the factor, and no fixed pseudo-observations of z could follow it. So the
position holds both z and the product, under one Gaussian prior, and the likelihood
reads the product from the position.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var, jaxpr_as_fun

from mess_jax._base.arrays import PyTree
from mess_jax._base.internals import body_of, with_body, with_other_ends
from mess_jax._base.nodes import pytree, static
from mess_jax._base.tracing import Flow, pruned
from mess_jax.priors.base import Prior, log_size

_PRODUCTS = ("dot_general", "mul")
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "transpose")

# A function that takes a factor and z, and returns their product.
Multiply = Callable[[jax.Array, jax.Array], jax.Array]


@pytree
class WithProduct(Prior):
    """The joint Gaussian prior of z and its product with the factor."""

    mean: PyTree
    base: Prior  # the prior of z alone
    factor: jax.Array
    multiply: Multiply = static()

    @classmethod
    def of(cls, base: Prior, factor: jax.Array, multiply: Multiply) -> Self:
        # The mean is kept finite. A factor that is not finite still shows in the draws.
        mean = jnp.nan_to_num(multiply(factor, base.mean))
        return cls((base.mean, mean), base, factor, multiply)

    @property
    def is_field(self) -> bool:
        """True if z is a field itself, or its factor is a matrix and not its scales."""
        return self.base.is_field or self.factor.size > self.base.mean.size

    @property
    def white_size(self) -> int | None:
        return self.base.white_size

    def color(self, white: jax.Array) -> jax.Array:
        z = self.base.color(white).reshape(self.base.mean.shape)
        return jnp.append(z, self.multiply(self.factor, z).astype(z.dtype))

    def whiten(self, draw: jax.Array) -> jax.Array:
        return self.base.whiten(draw[: self.base.mean.size])

    def white_moments(self, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Use the magnitude of the product as the scale of each entry of z."""
        _, log_scale = self.base.white_moments(white)
        sizes = self.multiply(jnp.abs(self.factor), jnp.ones_like(self.base.mean))
        return jnp.zeros_like(white), log_scale + log_size(sizes.ravel(), white)


class Products:
    """Finds the products in a function of the sites' values, and cuts them out.

    `names` lists the sites of the field that have such a product. The function's trace
    is requested from JAX at each use, since a stored trace would hold on to old copies
    of data that have since been changed in place.
    """

    def __init__(
        self,
        function: Callable[[dict[str, jax.Array]], dict[str, jax.Array]],
        values: dict[str, jax.ShapeDtypeStruct],
        field: list[str],
        follow_field: set[str],
    ) -> None:
        """Find the products, except those whose factor depends on `follow_field`."""
        self._arguments = function, values, follow_field
        trace = self._trace() if field else None
        self.names = [name for name in field if trace and trace.find(name)]
        self._multiply = {k: functools.partial(self._times, k) for k in self.names}

    def prior(
        self, name: str, base: Prior, values: dict[str, jax.Array]
    ) -> WithProduct:
        trace = self._trace()
        (factor,) = trace.run(values, {}, [trace.find(name).factor])
        return WithProduct.of(base, factor, self._multiply[name])

    def product(self, name: str, values: dict[str, jax.Array]) -> jax.Array:
        trace = self._trace()
        return trace.run(values, {}, [trace.find(name).product])[0]

    def result(
        self, values: dict[str, jax.Array], products: dict[str, jax.Array]
    ) -> dict[str, jax.Array]:
        """Evaluate the function with `products` in place of those it would compute."""
        trace = self._trace()
        given = {trace.find(name).product: x for name, x in products.items()}
        leaves = trace.run(values, given, trace.jaxpr.outvars)
        return jax.tree.unflatten(jax.tree.structure(trace.result), leaves)

    def _times(self, name: str, factor: jax.Array, z: jax.Array) -> jax.Array:
        trace = self._trace()
        cut = trace.find(name)
        return trace.piece([cut.factor, cut.z], [cut.product])(factor, z)[0]

    def _trace(self) -> "_Trace":
        return _Trace(*self._arguments)


class _Cut(NamedTuple):
    """The variables of a trace that hold the factor, z and their product."""

    factor: Var | Literal
    z: Var
    product: Var


class _Trace:
    """The traced operations of a function of the sites, which can be run in pieces."""

    def __init__(
        self,
        function: Callable[[dict[str, jax.Array]], dict[str, jax.Array]],
        values: dict[str, jax.ShapeDtypeStruct],
        field: set[str],
    ) -> None:
        flow, self._field = Flow.of(function, values), field
        self._traced, self.result = flow.traced, flow.result
        self.jaxpr = body_of(flow.traced)
        self._sources = {id(equation): sources for equation, sources in flow.operands}
        self._inputs = dict(zip(sorted(values), self.jaxpr.invars, strict=True))

    def run(
        self,
        values: dict[str, jax.Array],
        given: dict[Var, jax.Array],
        wanted: list[Var | Literal],
    ) -> list[jax.Array]:
        """Compute the variables `wanted` from the sites' values and those `given`."""
        given = {x: values[name] for name, x in self._inputs.items()} | given
        return self.piece(list(given), wanted)(*given.values())

    def piece(
        self, inputs: list, outputs: list[Var | Literal]
    ) -> Callable[..., list[jax.Array]]:
        """Return a function that computes the variables `outputs` from `inputs`."""
        rest = [x for x in self.jaxpr.eqns if set(x.outvars).isdisjoint(inputs)]
        jaxpr = with_other_ends(self.jaxpr, inputs, outputs, rest)
        run = jaxpr_as_fun(with_body(self._traced, pruned(jaxpr)))
        return lambda *arrays: run(
            *(jnp.asarray(a, x.aval.dtype) for a, x in zip(arrays, inputs, strict=True))
        )

    def find(self, name: str) -> Any:
        """Return the `_Cut` at a site's product, or None if it has no suitable one.

        The site may only be reshaped before it is multiplied. The factor must depend on
        other sites, but on none that were ruled out, and the product must have as many
        entries as the site.
        """
        z = last = self._inputs[name]
        while (use := self._only_use(last)) and use.primitive.name in _RESHAPES:
            last = use.outvars[0]
        # A function with side effects is never cut, since each effect must run once,
        # and not in both pieces.
        if self.jaxpr.effects or use is None or use.primitive.name not in _PRODUCTS:
            return None
        side, product = use.invars[0] is last, use.outvars[0]
        factor, sources = use.invars[side], self._sources[id(use)][side]
        is_square = product.aval.size == z.aval.size  # type: ignore[attr-defined]
        if not sources or sources & self._field or not is_square:
            return None
        return _Cut(factor, z, product)

    def _only_use(self, variable: Var) -> JaxprEqn | None:
        uses = [e for e in self.jaxpr.eqns if any(x is variable for x in e.invars)]
        return uses[0] if len(uses) == 1 else None
