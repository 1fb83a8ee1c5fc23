"""Which command runs a test, by regular expressions on its path and name."""

import re

# `pytest` runs these, unless a later list has them too.
_QUICK = r"""
    /moves/ /released/ /slice/ /results/ test_decisions test_windows test_kernel
    test_predict test_many_chains test_expectations test_examples test_variates
    test_strategies
"""
# `pytest -m long` runs these, and all that no list has.
_LONG = r"""
    /moves/.*(the_harness_rejects|lowers_for|smoother_prior|gibbs|comes_in|hard_like)
    /moves/(?!test_delayed|test_hierarchical).*float64
    test_transport.*a_fit_follows (test_expectations|test_many_chains).*float64
    pickle_opens_before field_beside wrong_or_nan under_another_prior test_noise
    /test_sweep.*(survives|runner|likelihood1) recycled_means
    test_many_chains.*(beside|short|precision)
"""
# `pytest -m slow` runs these: costly cases, most of which have a sibling in CI.
_SLOW = r"""
    wrong_model.(float32-coarse|float64-emulated) passes_the_exactness_harness.*sharded
    weak_and_strong_data.(3.0|plain) one_of_its_terms.term1 sites_share.True
    their_weights.0.1 test_gp_regression.float64 KilledWorker across_two_processes
    (test_affine|test_fits|test_ep|test_reading|test_priors|test_inputs).*float64
    under_vmap_pass.*float64 test_ahead.*float32 float64_digits..lambda.0
    test_fits.*(eight_schools|large_block|one_direction) another_prior]
    dependence_through_a_support an_epidemic bijection_rounds heavy_tailed_scale
    test_convergence.*(solute|deconvolution) checked_from_the_prior jumps_and_failures
    umbridge 100_000_outputs hierarchical_mixture every_fit.*(moments|laplace)
    cox_process_matches_nuts jump_distance_match sigkill_in_the_middle test_help
    follows_a_curve.*flow without_the_experimental need_no_silent_promotion.float64
    test_exactness.*float64.*(sinkhorn|exact) a_bad_start a_replicate an_angle_a
    near_the_optimum a_useless_coarse precise_and_loose ten_thousand_times
    own_scale sigterm_saves analytic_posterior.float32 float64_digits images_carried
    test_fits.*(doubtful|narrow_correlated|gp_regression) a_biased_coarse
    small_budget_is a_host_likelihood_mixes smoother_prior gibbs comes_in
    an_affine_map_is_accepted.*solve
    never_exceeded.*float64 unplanned_checkpoint warns_on_other_data useless_gradient.*1
    test_reading.*(conjugate|a_funnel) may_be_negative every_gaussian_site every_fit
    precise_under_hamiltonian_paths.plain
    no_array_of_the_caller under_vmap_pass test_convergence.*(cox|narrow_coeff)
"""


def tier_of(test):
    def has(patterns):
        return any(re.search(pattern, test) for pattern in patterns.split())

    if has(_SLOW):
        return "slow"
    return None if has(_QUICK) and not has(_LONG) else "long"
