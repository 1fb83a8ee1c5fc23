import re
import warnings

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.stats

from mess_jax import MESSInfo, Result, SamplingWarning, sample
from mess_jax._results import screening
from mess_jax._results.summary import named_leaves
from mess_jax._running.record import Draws
from mess_jax._running.request import Standard
from tests import harness
from tests.job import job


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(w.message) for w in caught if w.category is SamplingWarning)


def screened(samples):
    standard = Standard(len(samples), False, 0, 100 * len(samples))
    return screening.screen(made_up(samples), standard)


def made_up(samples):
    zeros = np.zeros(samples.shape[:2])
    return Draws(samples, zeros, MESSInfo(*[zeros] * 6), None)


def test_the_summary_agrees_with_arviz_which_gets_the_statistics_too():
    result = job()
    table, data = result.summary(), result.to_arviz()
    assert table.names == ["scale", "w[0]", "w[1]"]
    assert data.posterior["w"].shape == (2, 1200, 2)
    np.testing.assert_array_equal(
        data.sample_stats["num_rounds"], result.info.num_rounds
    )
    theirs = arviz.summary(data, round_to="none").loc[table.names]
    # ArviZ 1 takes other quantiles for the tails unless it is told.
    tails = arviz.ess(data, method="tail", prob=(0.05, 0.95))
    theirs["ess_tail"] = np.hstack([tails["scale"], tails["w"]])
    for column in ("mean", "sd", "ess_bulk", "ess_tail", "r_hat"):
        tolerance = 0.02 if "ess" in column else 1e-4
        np.testing.assert_allclose(
            table[column], theirs[column].astype(float), tolerance
        )
    assert table["q95"][0] == np.quantile(result.samples["scale"], 0.95)
    assert str(table).splitlines()[-2].split()[:2] == [
        "w[0]",
        f"{table['mean'][1]:.4g}",
    ]
    assert "<td>w[1]</td>" in table._repr_html_()


def test_names_come_from_the_position():
    leaf = np.zeros((1, 1))
    assert list(named_leaves(leaf)) == ["x"]
    assert list(named_leaves((leaf, leaf))) == ["x.0", "x.1"]
    names = named_leaves({"a": {"b": leaf}, "a.b": leaf, "z": leaf * 1j})
    assert list(names) == ["a.b", "a.b_", "z.real", "z.imag"]


def test_a_long_table_is_abridged_and_the_screen_sees_every_scalar():
    samples = np.random.default_rng(0).standard_normal((2, 1200, 70))
    samples[0, :, 1] += 1
    samples[:, :, 0] = 7
    assert "for x[1]," in screened(samples).messages["r_hat"]
    with pytest.warns(SamplingWarning, match=r"for x\[1\]"):
        table = Result(made_up(samples), None, warned=()).summary()
    assert "(10 more)" in str(table)
    assert np.isnan(table["r_hat"][0])


def test_the_screen_sees_spreads_that_mix_badly_behind_means_that_mix_well():
    rng = np.random.default_rng(0)
    samples = rng.choice([-1, 1], (2, 1200)) * (
        50 + rng.normal(size=(2, 1200)).cumsum(1)
    )
    assert screened(samples).messages.keys() == {"r_hat", "ess"}


def test_a_slow_run_is_told_so_and_pointed_to_a_reference():
    text = messages(lambda: job(function=lambda x: -1e6 * x["scale"] ** 2))
    for phrase in (
        "R-hat is",
        "effective sample size is only",
        'With plan="ellipses", the ellipses can be drawn from a fit',
        'plan="auto"',
    ):
        assert phrase in text


@harness.expects(".* found no valid point", "The log-likelihood was masked")
def test_failed_steps_and_nans_are_counted_in_thinned_steps_too():
    def with_nans(x):
        return jnp.log(x["scale"])

    every = job(function=with_nans, max_rounds=1, thin=1, num_samples=3600).info
    text = messages(lambda: job(function=with_nans, max_rounds=1))
    assert f"{np.sum(~every.is_accepted):,} of 7,200 steps" in text
    assert f"NaN or +inf at {every.num_nonfinite.sum():,} proposals" in text


def test_a_very_short_run_has_moments_but_no_diagnostics():
    with pytest.warns(SamplingWarning, match="cannot be estimated"):
        table = job(num_samples=1, num_chains=1).summary()
    assert np.isfinite(table["mean"]).all()
    assert np.isnan(table["ess_bulk"]).all()


@pytest.mark.parametrize("share", [0.02, 0.1, 0.5, 0.98])
def test_an_indicator_gets_sound_diagnostics_and_no_warning(share):
    samples = np.random.default_rng(0).random((4, 1000)) < share
    result = Result(made_up(samples), None, warned=())
    assert messages(result.summary) == ""
    assert result.summary()["ess_tail"] == pytest.approx(4000, 0.15)
    assert screened(samples).messages == {}


def test_pandas_reads_the_table_that_is_printed():
    table = job().summary()
    frame = pandas.DataFrame(table, table.names)
    assert list(frame.index) == table.names
    assert list(frame.columns) == list(table)
    assert (frame.dtypes == "float64").all()
    assert frame.loc["w[1]", "q95"] == table["q95"][2]


def test_any_name_reaches_arviz():
    names = [
        "draw",
        "draw_",
        "chain",
        "net/layer",
        "net.layer",
        "w",
        "w_dim_0",
        "theta",
    ]
    samples = {name: np.full((2, 9, 3), i) for i, name in enumerate(names)}
    draws = made_up(np.zeros((2, 9)))._replace(samples=samples)
    posterior = Result(draws, None, warned=()).to_arviz().posterior
    found = {int(x.max()): name for name, x in posterior.data_vars.items()}
    assert sorted(found) == list(range(len(names)))
    assert [found[i] for i in (1, 4, 5, 6, 7)] == [names[i] for i in (1, 4, 5, 6, 7)]


def test_values_that_float32_rounds_coarsely_are_named(float32):
    text = messages(
        lambda: job(function=lambda x: -((1e7 * (x["scale"] - 1)) ** 2), num_warmup=500)
    )
    assert "scale span only a few steps of float32" in text


@pytest.mark.parametrize("fault", ["mean", "spread"])
def test_one_bad_scalar_among_thousands_is_found(fault):
    samples = np.random.default_rng(0).standard_normal((4, 500, 60, 50))
    samples[2, :, 31, 7] = samples[2, :, 31, 7] + 1 if fault == "mean" else 0.1
    assert "x[31,7]" in screened(samples).messages["r_hat"]


@pytest.mark.parametrize(("offset", "side"), [(-30, "below"), (30, "above")])
def test_a_few_stuck_chains_among_hundreds_are_named(offset, side):
    values = np.random.default_rng(0).normal(0, 2, (512, 30))
    values[[7, 300]] += [[offset], [0.8 * offset]]
    message = screening.about_outlying_chains(values)["r_hat"]
    assert re.search(f"2 of 512 .* chain 7 .* at least 2\\d {side}", message)


@pytest.mark.parametrize("size", [1, 10, 10_000])
@pytest.mark.parametrize("correlation", [0, 0.99])
def test_exact_chains_are_not_called_outlying_even_if_they_are_slow(size, correlation):
    rng = np.random.default_rng(0)
    for num_chains in [2, 4, 16, 256, 2048] * 10:
        scores = rng.standard_normal((num_chains, 8))
        for step in range(1, 8):
            scores[:, step] *= np.sqrt(1 - correlation**2)
            scores[:, step] += correlation * scores[:, step - 1]
        # These are the log-likelihoods of a Gaussian in `size` unknowns.
        values = -scipy.stats.chi2(size).ppf(scipy.stats.norm.cdf(scores)) / 2
        assert not screening.about_outlying_chains(values)


@pytest.mark.parametrize("offset", [-50, 50])
def test_a_chain_is_not_called_outlying_for_missing_a_rare_excursion(offset):
    values = np.random.default_rng(0).standard_normal((4, 1000))
    values[1:, 500] += offset
    assert not screening.about_outlying_chains(values)


def test_a_run_warns_of_a_mode_that_only_one_of_its_chains_has_found():
    def likelihood(x):
        return jnp.logaddexp(-2 * x[0] ** 2, 1000 - 1e6 * (x[0] - 40) ** 2)

    starts = np.zeros((2048, 1))
    starts[5] = 40
    options = {"cov": np.ones(1), "num_samples": 30, "plan": None, "progress": False}
    text = messages(
        lambda: sample(
            jax.random.key(0), likelihood, initial_positions=starts, **options
        )
    )
    assert re.search("1 of 2,048 .* chain 5 .* above", text)


def test_rounding_is_judged_where_the_chain_moves(float32):
    def precise(x):
        return -((1e7 * (x["scale"] - 1)) ** 2)

    hidden = messages(
        lambda: job(
            function=precise, num_chains=4, num_warmup=500, transform=lambda x: x["w"]
        )
    )
    assert "scale span only a few steps of float32" in hidden
    assert "few steps" not in messages(lambda: job(transform=lambda x: x["w"] + 1e7))
