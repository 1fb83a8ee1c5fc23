"""Models that are easy to misread have their exact posteriors, or a clear error."""

import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpyro import deterministic, factor, handlers, prng_key, sample
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import mess_jax
from mess_jax import SamplingWarning, from_numpyro
from mess_jax._moves.base import Model
from mess_jax._moves.fields import site_fields
from mess_jax._numpyro import sites
from tests.harness import LIMIT, mean_score, moment_score

pytestmark = [
    pytest.mark.long,
    pytest.mark.usefixtures("float32"),
]
KEY = jax.random.key(0)


def solve(model, **options):
    return mess_jax.sample(KEY, from_numpyro(model), progress=False, **options)


def columns(result, *names):
    return np.dstack([result.samples[name] for name in names])


def bounded_chain():
    a = sample("a", dist.Normal(sample("mu", dist.Normal(0, 1)), 1))
    c = sample("c", dist.Normal(sample("b", dist.Uniform(a, a + 1)), 1))
    sample("y", dist.Normal(c, 0.05), obs=3 + 0.05 * np.cos(np.pi * np.arange(500)))


def test_dependence_through_a_support():
    # With u = b - a, c is N(u, 3), and the means are linear in u.
    u = stats.truncnorm(-3 / 3**0.5, -2 / 3**0.5, 3, 3**0.5).mean()
    exact = [(3 - u) / 3, 2 * (3 - u) / 3, 2 * (3 - u) / 3 + u]
    assert mean_score(columns(solve(bounded_chain), "mu", "a", "b"), exact) < LIMIT


def test_much_data_do_not_hide_a_misread_prior(monkeypatch):
    monkeypatch.setattr(sites.Sites, "field", lambda _: ["a", "c"])
    with pytest.raises(ValueError, match=r"at `c`.*misread"):
        from_numpyro(bounded_chain)


def test_a_density_that_is_never_finite_is_named():
    def model(value):
        factor("bad", value + sample("x", dist.Normal()))

    with pytest.raises(ValueError, match="`bad` is not finite"):
        from_numpyro(model, np.nan)
    with pytest.warns(SamplingWarning, match="`bad` is not finite"):
        from_numpyro(model, -np.inf)


def test_a_scale_that_may_be_negative():
    data = np.array([0.5, -0.9, 0.2, 1.4, -0.3, 0.1, -1.1, 0.6])

    def model():
        theta = sample(
            "theta", dist.Normal(0, sample("tau", dist.Normal(0.5, 1))).expand([8])
        )
        sample("z", dist.Normal(theta, 1), obs=data)

    grid = np.linspace(0.001, 6, 3000)
    weights = stats.norm(0, np.hypot(1, grid[:, None])).pdf(data).prod(1)
    exact = np.average(grid, weights=weights * stats.norm(0.5, 1).pdf(grid))
    assert mean_score(columns(solve(model), "tau"), exact) < LIMIT


@pytest.mark.parametrize(
    "make",
    [
        lambda s: dist.GaussianRandomWalk(s, 3),
        lambda s: dist.MultivariateNormal(0.0, scale_tril=s * np.tri(3)),
        lambda s: dist.LowRankMultivariateNormal(
            np.zeros(3), 3 * np.eye(3), s * np.ones(3)
        ),
        lambda s: dist.Normal(sample("between", dist.Normal(0, s)), 1),
    ],
)
def test_every_gaussian_site_rules_out_what_numpyro_does(make):
    model = from_numpyro(lambda: sample("x", make(sample("s", dist.Normal(2, 1)))))
    position, likelihood = model.prior.mean, jax.jit(model.likelihood)
    assert likelihood(position) == 0
    assert likelihood(position | {"hyper": position["hyper"] | {"s": -0.5}}) == -np.inf


def test_obs_mask():
    data = np.array([1.2, 2.4, np.nan, 1.9, 0, 1.8])

    def model():
        mean = sample("mu", dist.Normal(0, 3))
        sample("y", dist.Normal(mean, 1).expand([6]), obs=data, obs_mask=data > 0)

    draws, variance = solve(model).samples, 1 / (4 + 1 / 9)
    both = np.dstack([draws["mu"], draws["y"][..., 2]])
    assert moment_score(both, 7.3 * variance, np.sqrt([variance, 1 + variance])) < LIMIT


def test_a_replicate_is_fresh_at_each_draw_and_loo_works_by_site(tmp_path):
    data = np.linspace(-2, 3, 8)

    def model():
        f = sample("f", dist.Normal().expand([8]))
        sample("y", dist.Normal(f[:5], 2), obs=data[:5])
        sample("z", dist.Normal(f[5:], 2).to_event(1), obs=data[5:])
        sample("no gaps", dist.Normal().expand([0]))
        deterministic("again", dist.Normal(f[0], 2).sample(prng_key()))

    posterior = from_numpyro(model)
    options = {"progress": False, "checkpoint": tmp_path}
    mess_jax.sample(KEY, posterior, num_samples=700, **options)
    result = mess_jax.sample(KEY, posterior, **options)
    assert moment_score(columns(result, "again"), -0.4, 4.8**0.5) < LIMIT
    noise = result.samples["again"] - result.samples["f"][..., 0]
    assert len(np.unique(noise)) > 3990
    assert result.samples["no gaps"].shape == (4, 1000, 0)
    assert len(result.summary().names) == 9
    positions = {"f": result.samples["f"][0]}
    assert jax.vmap(posterior.constrain)(positions)["again"].std() > 2

    copy = pickle.loads(pickle.dumps(result))
    for exported in (result.to_arviz(log_likelihood=True), copy.to_arviz(posterior)):
        for name, values in {"y": data[:5], "z": data[5:]}.items():
            loo = arviz.loo(exported, var_name=name)
            exact = stats.norm(0, 5**0.5).logpdf(values).sum()
            assert (
                loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
            ) == pytest.approx(exact, abs=0.1)
    data[0] = 9
    with pytest.raises(ValueError, match="have changed"):
        result.to_arviz(log_likelihood=True)


def test_random_numbers_in_the_density_are_refused():
    def series(length):
        level = sample("level", dist.Normal())

        def advance(last, _):
            return sample("y", dist.Normal(level + 0.5 * last)), None

        with handlers.condition(data={"y": jnp.ones(4)}):
            scan(advance, 0.0, None, length)

    assert not from_numpyro(series, 4).is_random
    with pytest.raises(ValueError, match="`y` depends on random numbers"):
        from_numpyro(series, 5)


@pytest.mark.parametrize(
    ("extra", "is_pointwise"),
    [
        (lambda f, s: 0.0 * s, True),
        (lambda f, s: 1e9 + 0.1 * f[0] * f[1], False),
        (lambda f, s: jnp.where(s > 50, jnp.sum(jnp.diff(f) ** 2), 0), False),
    ],
)
def test_a_hidden_coupling_of_sites_is_seen(extra, is_pointwise):
    def model():
        f, s = sample("f", dist.Normal().expand([30])), sample("s", dist.Normal())
        sample("y", dist.Poisson(jnp.exp(f)), obs=np.ones(30, int))
        factor("extra", extra(f, s))

    posterior = from_numpyro(model)
    assert (
        bool(site_fields(Model(posterior.likelihood, posterior.prior))) == is_pointwise
    )


def epidemic(rates):
    def slope(y, _, rates):
        infections = rates[0] * y[0] * y[1]
        return jnp.stack([-infections, infections - rates[1] * y[1]])

    return odeint(
        slope, jnp.array([0.99, 0.01]), jnp.arange(12.0), rates, rtol=1e-5, atol=1e-6
    )[:, 1]


@pytest.mark.parametrize("prior", [dist.HalfNormal(2.0), dist.LogNormal(0.0, 1.0)])
def test_a_solver_never_gets_rates_that_the_prior_rules_out(prior):
    seen = []

    def model():
        rates = sample("rates", prior.expand([2]).to_event(1))
        jax.debug.callback(lambda x: seen.append(np.max(x)), rates)
        sample("y", dist.Normal(epidemic(rates), 0.02), obs=np.full(12, 0.1))

    likelihood = jax.jit(from_numpyro(model).likelihood)
    assert np.isfinite(likelihood({"rates": np.ones(2, np.float32)}))
    for far in (3.5, 5, 200):
        assert likelihood({"rates": np.float32([far, 0])}) == -np.inf
    assert max(seen) < 2e4


def test_an_epidemic_matches_quadrature():
    data = np.asarray(epidemic(np.float32([1.5, 0.5])))

    def model():
        rates = jnp.stack([sample(name, dist.HalfNormal(2.0)) for name in "ab"])
        sample("y", dist.Normal(epidemic(rates), 0.02), obs=data)

    grid = np.stack(
        np.meshgrid(np.linspace(1.3, 1.7, 50), np.linspace(0.4, 0.6, 50)), -1
    ).reshape(-1, 2)
    squares = np.sum((jax.vmap(epidemic)(grid) - data) ** 2, 1) / 0.02**2
    exact = np.average(grid, 0, np.exp(-squares / 2 - np.sum(grid**2, 1) / 8))
    assert mean_score(columns(solve(model), "a", "b"), exact) < LIMIT


class Logistic(dist.Distribution):
    support = dist.constraints.real

    def log_prob(self, value):
        return -value - 2 * jax.nn.softplus(-value)


def test_an_angle_a_density_with_no_sampler_and_a_correlation_matrix():
    @handlers.reparam(config={"angle": CircularReparam()})
    def model():
        sample("angle", dist.VonMises(3.0, 20.0))
        sample("custom", Logistic())
        sample("matrix", dist.LKJ(2, 2.0))

    result = solve(model)
    result.summary()
    turn, custom = result.samples["angle"] - 3, result.samples["custom"]
    found = np.dstack(
        [
            np.cos(turn),
            np.sin(turn),
            custom**2,
            result.samples["matrix"][..., 0, 1] ** 2,
        ]
    )
    exact = [special.i1(20) / special.i0(20), 0, np.pi**2 / 3, 0.2]
    assert mean_score(found, exact) < LIMIT


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": 0.0}, "`rate` (on the edge|outside)"),
        ({"share": 1.0}, "`share` on the edge"),
        ({"rate": -1.0}, "`rate` outside its support"),
        ({"x": np.ones(3)}, r"`x` to have shape \(2,\), got \(3,\)"),
        ({"scale": -1.0}, "`x` where its density is zero"),
        ({"x": np.nan}, r'start\["x"\]` to be finite'),
    ],
)
def test_a_bad_start_is_named(change, message):
    def model():
        sample("rate", dist.HalfNormal(1.0))
        sample("share", dist.Uniform(0, 1))
        sample("x", dist.Normal(0, sample("scale", dist.Normal(3, 1))).expand([2]))

    start = {"rate": 1.0, "share": 0.5, "scale": 1.0, "x": np.ones(2)}
    with pytest.raises(ValueError, match=message):
        solve(model, initial_position=start | change)
    if "x" not in change:
        starts = {k: np.array([x, change.get(k, x)]) for k, x in start.items()}
        with pytest.raises(ValueError, match=message):
            solve(model, initial_positions=starts)


def test_a_site_that_its_bijection_rounds_in_float32_is_right():
    def model():
        mean = sample("mu", dist.Uniform(-1e6, 1e6))
        sample("y", dist.Normal(mean, 0.022), obs=1.0)

    result = solve(model)
    assert moment_score(result.samples["mu"][..., None], 1, 0.022) < LIMIT
