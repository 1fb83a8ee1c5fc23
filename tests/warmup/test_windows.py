import numpy as np
import pytest

from mess_jax._warmup.windows import Window


def test_the_jump_distance_ranks_sweeps_that_have_not_mixed():
    """One stuck entry leaves both the same ESS, so the cheaper would be chosen."""
    rng = np.random.default_rng(0)
    free, crawling = rng.standard_normal((2, 8, 64, 9))
    crawling = 0.02 * crawling.cumsum(axis=1) + crawling[:, :1]
    for draws in (free, crawling):
        draws[..., 0] = np.arange(8)[:, None] + 1e-3 * rng.standard_normal((8, 64))
    good, poor = (
        Window(draws, draws[..., :0], draws[..., 1], 8, 1, work)
        for draws, work in [(free, 3.0), (crawling, 1.0)]
    )
    assert poor.ess / poor.work > good.ess / good.work
    assert good.jump_distance == pytest.approx(2 / (8 * 3), rel=0.2)
    assert poor.jump_distance < good.jump_distance / 100


def window_of(draws, thin=1):
    return Window(draws, draws[..., :0], draws[..., 0], thin, 1, 1)


def test_chains_that_mix_apart_are_told_from_chains_that_crawl():
    noise = np.random.default_rng(0).standard_normal((8, 200, 2))
    assert window_of(noise + 20 * (np.arange(8) % 2)[:, None, None]).is_split
    assert not window_of(noise).is_split
    assert not window_of(noise.cumsum(axis=1)).is_split


def test_joined_windows_keep_one_even_thinning():
    steps = np.arange(1024.0)[None, :, None]
    whole = window_of(steps[:, :256]).then(window_of(steps[:, 256::4], thin=4))
    assert (whole.thin, whole.num_steps) == (4, 1024)
    np.testing.assert_array_equal(whole.draws, steps[:, ::4])
