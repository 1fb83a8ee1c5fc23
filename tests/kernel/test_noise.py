import jax
import numpy as np
import pytest
from scipy import stats

from mess_jax._kernel.noise import draw_chi_squared


@pytest.mark.long
@pytest.mark.parametrize("freedom", [1, 2, 7, 368])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_chi_squared_has_its_degrees_of_freedom_and_not_one_more(freedom, dtype):
    keys = jax.random.split(jax.random.key(0), 50_000)
    draws = jax.jit(jax.vmap(lambda key: draw_chi_squared(key, freedom, dtype)))(keys)
    assert draws.dtype == dtype
    assert stats.kstest(np.asarray(draws), stats.chi2(freedom).cdf).pvalue > 1e-4
    assert stats.kstest(np.asarray(draws), stats.chi2(freedom + 1).cdf).pvalue < 1e-4
