"""The models, each as a prior and a `glm` likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks import data
from mess_jax import priors


class Spatial(NamedTuple):
    prior: Any
    design: dict[str, Any]
    terms: Any
    extra: Any = None  # what a peer needs, or the held-out data


def _effects(covariates: np.ndarray) -> priors.Prior:
    return priors.diagonal(np.zeros(covariates.shape[1]), 100.0)


def _with_intercept(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def on_points(
    locations: np.ndarray,
    spacing: float,
    centre: float,
    covariates: np.ndarray,
    terms: Any,
) -> Spatial:
    """A Matern field, whose log range and log sd are N(log centre, 1) and N(0, 1)."""
    mesh = priors.triangulate(locations, spacing)
    prior = priors.hierarchical(
        priors.diagonal(np.log([centre, 1.0]), 1.0),
        lambda h: {
            "beta": _effects(covariates),
            "field": priors.matern(mesh, *jnp.exp(h)),
        },
    )
    return Spatial(
        prior, {"beta": covariates, "field": mesh.interpolate(locations)}, terms
    )


def _presence(table: np.ndarray, spacing: float, *columns: np.ndarray) -> Spatial:
    locations, present = np.column_stack([table["x"], table["y"]]), table["present"]
    model = on_points(
        locations,
        spacing,
        40.0,
        _with_intercept(*columns),
        lambda eta, _: present * eta - jnp.logaddexp(0, eta),
    )
    return model._replace(extra=(locations, present, "bernoulli_logit", None, spacing))


def cod() -> Spatial:
    table = data.field_table("cod")
    depth = _standard(np.log(table["depth"]))
    return _presence(table, 4.0, depth, depth**2)


def hemlock() -> Spatial:
    table = data.field_table("hemlock")
    return _presence(table, 4.0, *(table[name] for name in table.dtype.names[3:]))


def trees() -> Spatial:
    table = data.field_table("trees")
    locations = np.column_stack([table["x"], table["y"]])
    offset = np.log(table["area"] / 25)
    covariates = _with_intercept(
        _standard(table["elevation"]), _standard(table["slope"])
    )

    def terms(eta: jax.Array, _: Any) -> jax.Array:
        return table["count"] * eta - jnp.exp(eta + offset)

    model = on_points(locations, 5.0, 100.0, covariates, terms)
    return model._replace(extra=(locations, table["count"], "poisson", offset, 5.0))


def counts_on_a_square(side: int) -> Spatial:
    """Simulated counts in cells, under a field whose range is ten of them."""
    locations, rng = np.indices((side, side)).reshape(2, -1).T, np.random.default_rng(0)
    mesh = priors.triangulate(locations, 1.0)
    field = priors.matern(mesh, 10.0, 0.7).sample(jax.random.key(0))
    counts = rng.poisson(np.exp(1 + mesh.interpolate(locations) @ np.asarray(field)))
    return on_points(
        locations,
        1.0,
        10.0,
        np.ones((side**2, 1)),
        lambda eta, _: counts * eta - jnp.exp(eta),
    )


def space_and_time(side: int = 35, years: int = 10, per_year: int = 1000) -> Spatial:
    """Simulated counts at new places each year, under a field that is AR(1) in time.

    The mesh covers a square of `side` spacings, which with its margin has about 2,000
    nodes by default. The field's range is 8 spacings, its sd is 0.8, and its
    correlation from year to year is 0.7.
    """
    rng = np.random.default_rng(0)
    places = rng.uniform(0, side, (years, per_year, 2))
    mesh = priors.triangulate(np.vstack(places), 1.0)
    readings = scipy.sparse.block_diag([mesh.interpolate(x) for x in places], "csr")

    def field(h: jax.Array) -> priors.Prior:
        in_space = priors.matern(mesh, *jnp.exp(h[:2]))
        return priors.autoregressive(years, jnp.tanh(h[2]), in_space)

    truth = np.array([np.log(8), np.log(0.8), np.arctanh(0.7)])
    drawn = np.ravel(field(truth).sample(jax.random.key(0)))
    counts, ones = (
        rng.poisson(np.exp(1 + readings @ drawn)),
        np.ones((years * per_year, 1)),
    )
    return Spatial(
        priors.hierarchical(
            priors.diagonal(np.array([np.log(10), 0, 0]), 1.0),
            lambda h: {"beta": _effects(ones), "field": field(h)},
        ),
        {"beta": ones, "field": readings},
        lambda eta, _: counts * eta - jnp.exp(eta),
    )


def _adjacency(edges: np.ndarray, size: int) -> scipy.sparse.coo_array:
    return scipy.sparse.coo_array((np.ones(len(edges)), np.sort(edges).T), (size, size))


def new_york() -> Spatial:
    """BYM2. Its half-normal sd and arcsine share are functions of standard normals."""
    given: Any = data.posteriordb("traffic_accident_nyc")
    size, edges = given["N"], np.column_stack([given["node1"], given["node2"]]) - 1
    adjacency = _adjacency(edges, size)

    def parts(h: jax.Array) -> dict[str, priors.Prior]:
        first, second = jax.scipy.special.ndtr(h)
        sd = -jax.scipy.special.ndtri((1 - first) / 2)
        share = jnp.sin(np.pi / 2 * second) ** 2
        return {
            "beta": priors.diagonal(np.zeros(1), 1.0),
            "field": priors.icar(adjacency, sd * jnp.sqrt(share)),
            "noise": priors.diagonal(np.zeros(size), sd**2 * (1 - share)),
        }

    identity = scipy.sparse.eye_array(size)
    return Spatial(
        priors.hierarchical(priors.diagonal(np.zeros(2), 1.0), parts),
        {"beta": np.ones(size), "field": identity, "noise": identity},
        lambda eta, _: given["y"] * eta - given["E"] * jnp.exp(eta),
    )


def glasgow() -> Spatial:
    """The logits of both correlations and the log sd are standard normal."""
    given = data.field_arrays("glasgow")
    (years, zones), observed = given["observed"].shape, given["observed"].ravel()
    adjacency = _adjacency(given["edges"], zones)
    covariates = _with_intercept(
        *(_standard(given[k].ravel()) for k in ("jsa", "price", "pm10"))
    )

    def parts(h: jax.Array) -> dict[str, priors.Prior]:
        in_space, in_time = jax.nn.sigmoid(h[:2])
        field = priors.car(adjacency, in_space, jnp.exp(h[2]))
        return {
            "beta": _effects(covariates),
            "field": priors.autoregressive(years, in_time, field),
        }

    return Spatial(
        priors.hierarchical(priors.diagonal(np.zeros(3), 1.0), parts),
        {"beta": covariates, "field": scipy.sparse.eye_array(years * zones)},
        lambda eta, _: observed * eta - given["expected"].ravel() * jnp.exp(eta),
        adjacency,
    )


def satellite(rows: int = 300, columns: int = 500) -> Spatial:
    """The model is of the temperatures less their mean."""
    given = {k: x[:rows, :columns] for k, x in data.field_arrays("satellite").items()}
    cells = np.indices(given["train"].shape).reshape(2, -1).T
    train, test = (given[name].ravel().astype(float) for name in ("train", "test"))
    meshes = {
        "fine": priors.triangulate(cells, 1.0),
        "coarse": priors.triangulate(cells, 8.0),
    }
    whole = {name: mesh.interpolate(cells) for name, mesh in meshes.items()}
    whole["beta"] = _with_intercept(*map(_standard, cells.T))
    level, is_seen, is_held = np.nanmean(train), np.isfinite(train), np.isfinite(test)

    def parts(h: jax.Array) -> dict[str, priors.Prior]:
        fields = {
            k: priors.matern(x, *jnp.exp(h[i : i + 3 : 2]))
            for i, (k, x) in enumerate(meshes.items())
        }
        return fields | {"beta": _effects(whole["beta"])}

    def terms(eta: jax.Array, h: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(train[is_seen] - level, eta, jnp.exp(h[4]))

    prior = priors.hierarchical(
        priors.diagonal(np.log([10, 100, 2, 2, 0.3]), 1.0), parts
    )
    held_out = {k: x[is_held] for k, x in whole.items()}, test[is_held] - level
    return Spatial(prior, {k: x[is_seen] for k, x in whole.items()}, terms, held_out)


MODELS = {
    "New York": new_york,
    "Cod": cod,
    "Glasgow": glasgow,
    "Hemlock": hemlock,
    "Trees": trees,
    "Satellite": satellite,
    "Space and time": space_and_time,
}
