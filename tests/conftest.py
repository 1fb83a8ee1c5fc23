import gc
import os
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

# Most of the suite's time is compilation, which these flags halve.
flags = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
flags += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
    # As later versions do unasked, make one kernel of a small loop.
    flags += (
        " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=32768"
    )
os.environ.setdefault("XLA_FLAGS", flags)

# Many tests compile the same programs. The workers and their children share a cache.
if "MESS_JAX_TEST_CACHE" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["MESS_JAX_TEST_CACHE"] = _CACHE.name
for name, value in {
    "jax_compilation_cache_dir": os.environ["MESS_JAX_TEST_CACHE"],
    "jax_persistent_cache_min_compile_time_secs": 0,
}.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)

# Several devices exist, but only the tests that ask for them leave the first.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_default_device", jax.devices()[0])

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Garbage collections would spend minutes in all on the imported modules."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def all_devices():
    with jax.default_device(None):
        yield jax.devices()


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU takes the path of an accelerator."""
    from mess_jax._base import precision
    from mess_jax._running import placement, reuse

    monkeypatch.setattr(precision, "has_accelerator", lambda: True)
    monkeypatch.setattr(placement, "is_vectorized", lambda _: True)
    reuse._slot.cache_clear()  # a program is traced at one precision
    yield
    reuse._slot.cache_clear()


@pytest.fixture
def float32():
    """JAX's default. Set for the process, since callbacks run on other threads."""
    for is_x64 in (False, True):
        jax.config.update("jax_enable_x64", is_x64)
        jax.clear_caches()  # their traces hold copies of arrays in the other dtype
        gc.collect()
        if not is_x64:
            yield np.dtype("float32")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test with and without x64."""
    if request.param == "float32":
        return request.getfixturevalue("float32")
    return np.dtype("float64")


@pytest.fixture(params=["CHOLMOD", "SuperLU"])
def library(request, monkeypatch):
    """Runs a test with and without the extra that factorises sparse matrices."""
    from mess_jax._sparse import analysis, factors, operations

    def forget():
        factors._latest.clear()
        for cache in (factors._table, operations._result, analysis.Analysis):
            cache.cache_clear()

    for module in (analysis, factors):
        monkeypatch.setattr(module, "HAS_CHOLMOD", request.param == "CHOLMOD")
    forget()
    yield request.param
    forget()


@pytest.fixture
def strict():
    """No silent promotion of dtypes or ranks."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def data_dir():
    path = os.environ.get("MESS_JAX_DATA")
    if not path or not Path(path).is_dir():
        pytest.skip("needs reference data: set MESS_JAX_DATA (see docs/problems.md)")
    return Path(path)


@pytest.fixture
def only(monkeypatch):
    """Leaves the planner just the recipes that it is given by name, in that order."""
    from mess_jax._planning import table as recipes

    kinds = {
        x.name: x
        for x in vars(recipes).values()
        if hasattr(x, "first_window") and hasattr(x, "name")
    }

    def keep(*names):
        monkeypatch.setattr(recipes, "in_order", lambda _: [kinds[x] for x in names])

    return keep
