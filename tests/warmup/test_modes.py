"""A peak that was found is visited, or warned of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mess_jax
from mess_jax import SamplingWarning, likelihoods
from mess_jax._warmup.modes import Regions, measure_peaks
from tests import harness
from tests.harness import LIMIT
from tests.planning.test_evidence import score

KEY = jax.random.key(0)


def either_sign(x):
    return jnp.sum(jnp.logaddexp(norm.logpdf(x, 1, 0.05), norm.logpdf(x, -1, 0.05)))


def spike_and_slab(x):
    return jnp.logaddexp(norm.logpdf(x, 0, 0.01).sum(), norm.logpdf(x, 0, 0.5).sum())


def run(function, size=5, **options):
    options = {"cov": np.ones(size), "plan": "auto", "progress": False} | options
    return mess_jax.sample(KEY, function, **options)


@pytest.mark.long
def test_all_32_modes_get_their_weights_and_their_evidence(float32):
    result = run(either_sign, evidence=True)
    corners = (result.samples > 0) @ 2 ** np.arange(5)
    assert harness.mean_score(corners[..., None] == np.arange(32), 1 / 32) < LIMIT
    assert score(result, -3.629) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("evidence", [False, True])
def test_a_spike_on_a_broad_mode_gets_its_weight(evidence, float32):
    result = run(spike_and_slab, evidence=evidence)
    is_near = np.linalg.norm(result.samples, axis=-1, keepdims=True) < 0.06
    assert harness.mean_score(is_near, 0.636) < LIMIT
    assert not evidence or score(result, -4.142) < LIMIT


@pytest.mark.long
def test_dozens_of_narrow_peaks_of_a_black_box_get_their_weights():
    def waves(x):
        return 40 * (np.cos(7 * x[0] + 0.5 * x[1]) + np.cos(6 * x[1] - x[0]))

    result = run(likelihoods.host(waves), size=2)
    assert "Chose a tempered mixture." in result.plan.reasons
    assert harness.plane_score(result.samples, waves) < LIMIT


@pytest.mark.long
def test_a_peak_that_no_move_reaches_is_warned_of(only):
    only("prior ellipses")
    with pytest.warns(SamplingWarning, match=r"never visited.*about 6\d% of the mass"):
        run(spike_and_slab)


@pytest.mark.long
@harness.short
def test_more_modes_than_a_mixture_holds_are_warned_of(only):
    only("Hamiltonian paths", "a tempered mixture")
    with pytest.warns(SamplingWarning, match="crosses between the modes"):
        result = run(either_sign, size=9)
    assert "more than 128 peaks" in " ".join(result.plan.reasons)


@pytest.mark.long
def test_a_peak_that_a_later_recipe_finds_counts_against_the_earlier_ones():
    def function(x):
        narrow = -np.sum((x - 1.5) ** 2) / (2 * 0.03**2) - 3 * np.log(0.03)
        return np.logaddexp(narrow, -np.sum(x**2) / (2 * 0.3**2) - 3 * np.log(0.3) - 3)

    plan = mess_jax.make_plan(
        KEY, likelihoods.host(function), cov=np.ones(3), progress=False
    )
    assert "Chose a tempered mixture." in plan.reasons


def test_a_peak_has_its_own_metric_and_mass_though_the_search_stopped_short():
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.standard_normal((3, 3)))[0] * [1e-4, 0.01, 0.3]

    def log_weights(rows):
        places = (rows - 1) @ np.linalg.inv(root).T
        return np.sum(rows**2 - places**2, axis=1) / 2

    found = measure_peaks(rng, log_weights, 1 + np.array([[2, -1, 2]]) @ root.T)
    np.testing.assert_allclose((found.rows - 1) @ np.linalg.inv(root).T, 0, atol=0.01)
    np.testing.assert_allclose(
        np.linalg.svd(found.axes[0])[1], [0.3, 0.01, 1e-4], rtol=0.01
    )
    mass = np.log(0.95 * (2 * np.pi) ** 1.5 * 3e-7)
    assert found.log_masses[0] == pytest.approx(mass, abs=LIMIT * (0.05 / 64) ** 0.5)


def test_a_pilot_goes_on_from_a_leader_only_if_it_is_not_catching_up():
    regions = Regions({}, 2)
    regions.update(np.array([0, -1, -900, -900.0]))
    have_met, members = regions.update(np.array([0, -1, -300, -899.0]))
    assert not have_met
    assert list(members) == [0, 1, 2, 0]


@pytest.mark.long
@harness.short
@harness.expects("The evidence leaves out")  # as so few draws may
def test_a_search_resumes_with_its_solves(tmp_path):
    from tests.released.format_3_runs import two_modes_on_host
    from tests.released.planned import Failing

    def job(function, **options):
        return run(
            likelihoods.host(function), 2, evidence=True, num_samples=200, **options
        )

    whole, function = Failing(two_modes_on_host), Failing(two_modes_on_host, 9000)
    expected = job(whole)
    with pytest.raises(OSError, match="down"):
        job(function, checkpoint=tmp_path)
    assert not (tmp_path / "state.npz").exists()
    np.testing.assert_array_equal(
        job(function, checkpoint=tmp_path).samples, expected.samples
    )
    assert function.calls < whole.calls + 200
