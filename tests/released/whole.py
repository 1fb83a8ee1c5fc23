"""What it means that a stored run opens whole."""

import pickle
import shutil

import chex
import jax
import numpy as np

from mess_jax._base.trees import take
from mess_jax._cli.main import main
from tests.harness import LIMIT
from tests.released import posteriors
from tests.released.format_3_runs import kernel, run
from tests.released.planned import STORED

# Of a run that mixes slowly, and of one that mixes in a sweep.
_NUM_DRAWS = {"mixture_of_normals": 30_000, "sparse": 1000}


def stored_in(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


def copy_of(folder, tmp_path):
    return shutil.copytree(folder / "run", tmp_path / "run")


def require_same_output(folder, flags, tmp_path):
    """The command resumes a stored run, and its output begins with the stored one."""
    files = "--checkpoint", copy_of(folder, tmp_path), "--output", tmp_path / "new"
    assert main([*flags, "--draws", "6", *map(str, files)]) == 0
    with np.load(folder / "output.npz") as old, np.load(tmp_path / "new") as new:
        assert set(old) == set(new)
        for name in old:
            np.testing.assert_array_equal(new[name][:, :STORED], old[name], strict=True)


def require_same_posterior(folder, go_on, stored):
    """A stored run keeps its draws, and `go_on` extends it under the same posterior."""
    draws = go_on(_NUM_DRAWS.get(folder.name, 3000))
    chex.assert_trees_all_equal(*take((draws, stored), np.s_[:, :STORED]))
    assert posteriors.score(folder, draws) < LIMIT


def require_whole(folder, model, tmp_path):
    """What `format_3_runs.store` wrote opens, keeps its draws, and goes on sampling."""
    stored = stored_in(folder)
    result, expected = stored["result"], stored["extended"]
    if stored["prior"] is not None:
        model = model[0], model[1] | {"prior": stored["prior"]}
    assert str(result.plan).partition("Why:")[2] == stored["printed"].split("Why:")[1]
    assert len(result.summary().names) > 1
    assert result.plan.sweep.method.name in result.summary().caption

    directory = copy_of(folder, tmp_path)
    reopened = run(model, checkpoint=directory)
    chex.assert_trees_all_equal(reopened.samples, result.samples)
    if result.expectations:
        chex.assert_trees_all_close(reopened.expectations[:2], result.expectations[:2])
    if result.evidence:
        gap = reopened.evidence.log_z - result.evidence.log_z
        assert abs(gap) < LIMIT * 2**0.5 * result.evidence.standard_error

    def go_on(count):
        options = {"num_samples": count, "max_evaluations": None}
        return run(model, checkpoint=directory, **options).samples

    require_same_posterior(folder, go_on, expected.samples)

    algorithm = kernel(model, result.plan)
    state, _ = algorithm.step(jax.random.key(3), stored["state"])
    chex.assert_trees_all_equal_structs(state, stored["state"])
    assert np.isfinite(state.logdensity)
