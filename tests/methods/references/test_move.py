"""Any reference, good or bad, leaves the target exact."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import mess_jax
from mess_jax import CheckpointError, Reference, mess, priors
from mess_jax._moves import sources
from mess_jax.likelihoods import batched, host
from tests import harness
from tests.harness import COV, LIMIT, MEAN, invariance_score, ridges
from tests.likelihoods import solvers
from tests.likelihoods.short import short_run, short_sample


def by_hand(rank=3, shift=0.0, widen=1.0, tails=4):
    """The posterior's own moments in its `rank` narrowest directions, then spoiled."""
    draws = harness.exact_draws(20_000, seed=2)
    whitening = np.linalg.inv(np.linalg.cholesky(COV))
    variances, axes = np.linalg.eigh(np.cov(whitening @ draws.T))
    scales = widen * np.sqrt(variances[:rank])
    return Reference(
        draws.mean(axis=0) + shift, axes.T[:rank] @ whitening, scales, tails
    )


def algorithm(reference, likelihood=ridges, **options):
    return mess(likelihood, mean=MEAN, cov=COV, reference=reference, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("reference", "options"),
    [
        (by_hand(), {}),
        (by_hand(rank=1, tails=None), {"transition": "uniform", "num_proposals": 1}),
        (by_hand(rank=2, shift=1.5), {"transition": "euclidean", "solver": "exact"}),
        (by_hand(widen=0.25, tails=1), {"solver": "sinkhorn", "num_proposals": 3}),
        (by_hand(widen=4.0), {"likelihood": harness.LINEAR_RIDGES}),
    ],
    ids=["good", "gaussian", "shifted", "narrow", "wide"],
)
def test_a_step_leaves_the_posterior_invariant(reference, options, dtype):
    assert invariance_score(algorithm(reference, **options)) < LIMIT


@pytest.mark.long
def test_a_reference_fitted_under_another_prior_is_still_exact(dtype):
    other = priors.diagonal(-1.0, np.array([4.0, 0.3, 1]))
    reference = mess_jax.fit_reference(jax.random.key(0), ridges, prior=other)
    assert invariance_score(algorithm(reference)) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize(("jitter", "is_exact"), [(1e-2, True), (1e-6, False)])
def test_a_float32_fit_under_a_smoother_prior_is_exact_or_refused(
    jitter, is_exact, float32
):
    gaps = np.abs(np.subtract.outer(*[np.linspace(0, 1, 12)] * 2))
    data, smooth = (
        np.sin(6 * gaps[0]),
        np.exp(-((gaps / 0.4) ** 2)) + jitter * np.eye(12),
    )

    def likelihood(x):
        return -5 * ((x - data) ** 2).sum()

    key = jax.random.key(0)
    reference = mess_jax.fit_reference(key, likelihood, cov=np.exp(-gaps / 0.4))
    if not is_exact:
        with pytest.raises(ValueError, match=r"float32 can resolve.*float64"):
            mess(likelihood, cov=smooth, reference=reference)
        return
    result = mess_jax.sample(
        key, likelihood, cov=smooth, reference=reference, thin=50, progress=False
    )
    exact = harness.gaussian_posterior(np.zeros(12), smooth, np.eye(12), data, 0.1)
    assert harness.moment_score(result.samples, *exact) < LIMIT


def test_the_driver_passes_the_harness_with_a_reference():
    reference = by_hand(rank=2, shift=0.5)
    assert harness.driver_score(harness.LINEAR_RIDGES, reference=reference) < LIMIT


@pytest.mark.long
def test_the_harness_rejects_tails_that_the_slice_ignores(monkeypatch):
    choose = sources.FittedSource.choose

    def broken(self, *arguments):
        gaussian = dataclasses.replace(self, degrees_of_freedom=None)
        return *choose(self, *arguments)[:2], choose(gaussian, *arguments)[2]

    monkeypatch.setattr(sources.FittedSource, "choose", broken)
    assert invariance_score(algorithm(by_hand())) > LIMIT


def test_wrappers_give_the_same_draws_and_the_state_keeps_its_meaning():
    expected = short_run(ridges, reference=by_hand())
    wrapped = short_run(batched(host(solvers.ridges), 4), reference=by_hand())
    chex.assert_trees_all_close(wrapped, expected, atol=1e-9)

    @jax.jit
    def step(prior, reference):
        kernel = mess.build_kernel(prior=prior, reference=reference)
        return kernel(jax.random.key(0), mess.init(MEAN, ridges), ridges)[0]

    state = step(priors.dense(MEAN, COV), by_hand())
    assert state.logdensity == pytest.approx(ridges(state.position))


@harness.short
def test_a_checkpoint_keeps_its_fit(tmp_path, monkeypatch):
    short_sample(ridges, 11, reference="laplace", checkpoint=tmp_path)
    unbroken = short_sample(ridges, reference="laplace", checkpoint=tmp_path / "whole")
    monkeypatch.setattr("mess_jax._run.fit_reference", None)
    resumed = short_sample(ridges, reference="laplace", checkpoint=tmp_path)
    assert (resumed == unbroken).all()


@harness.short
def test_a_checkpoint_refuses_another_fit(tmp_path):
    for num_samples in (5, 9):
        short_sample(ridges, num_samples, reference=by_hand(), checkpoint=tmp_path)
    with pytest.raises(CheckpointError, match="reference scales"):
        short_sample(ridges, reference=by_hand(widen=2), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": COV, "reference": "laplace"}, "Only `sample`"),
        ({"cov": np.eye(4)}, "matches the prior"),
        ({"cov": np.zeros(3)}, "no variance"),
        (
            {"prior": priors.from_sampler(0, lambda k: jax.random.normal(k, (3,)))},
            "only draws",
        ),
    ],
)
def test_a_reference_that_cannot_work_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mess(ridges, **{"reference": by_hand()} | options)
