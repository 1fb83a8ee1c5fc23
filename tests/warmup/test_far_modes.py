"""Heavy-tailed data can put the posterior far out in the prior."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import t as student
from scipy import special, stats

import mess_jax
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long


@pytest.mark.parametrize(("centre", "evidence"), [(12, True), (12, False), (-9, True)])
def test_a_mode_far_out_in_the_prior_is_found(centre, evidence, float32):
    readings = centre + np.linspace(-0.1, 0.1, 5)
    result = mess_jax.sample(
        jax.random.key(0),
        lambda x: student.logpdf(readings, 3, x, 0.1).sum(),
        cov=1.0,
        evidence=evidence,
        progress=False,
    )
    grid = np.linspace(-15, 15, 30_001)
    logs = stats.t.logpdf(readings[:, None], 3, grid, 0.1).sum(axis=0)
    logs += stats.norm.logpdf(grid)
    mean, log_z = special.softmax(logs) @ grid, special.logsumexp(logs, b=0.001)
    assert harness.mean_score(result.samples[..., None], mean) < LIMIT
    if evidence:
        assert (
            abs(result.evidence.log_z - log_z) < LIMIT * result.evidence.standard_error
        )
