"""The problems, with real data if MESS_JAX_DATA names a directory that has them."""

import functools
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mess_jax import problems


def _find(name: str) -> Path | None:
    directory = os.environ.get("MESS_JAX_DATA")
    if directory and (path := Path(directory, name)).exists():
        return path
    print(f"No {name} under MESS_JAX_DATA: its rows are simulated or left out.")
    return None


def usps() -> problems.GPClassification:
    if (path := _find("usps/usps_3v5.npz")) is None:
        return problems.GPClassification.simulate(dimension=767)
    with np.load(path) as data:
        images, labels = data["pixels_milli"] / 1000, data["y"]
        train = data["train"]
    return problems.GPClassification(
        images[train], labels[train], length_scale=np.exp(2.5), scale=np.exp(3.5)
    )


def coal() -> problems.CoxProcess:
    if (path := _find("coal/bins.csv")) is None:
        return problems.CoxProcess.simulate()
    centres, counts = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    return problems.CoxProcess(centres, counts, length_scale=13500)


def eight_schools() -> tuple[np.ndarray, np.ndarray]:
    if (path := _find("eight_schools/data.json")) is None:
        rng = np.random.default_rng(0)
        return rng.normal(8, 12, 8), rng.uniform(9, 18, 8)
    published = json.loads(path.read_text())
    return np.array(published["y"]), np.array(published["sigma"])


def credit() -> tuple[np.ndarray, np.ndarray]:
    """The design of the German credit data, and its labels as signs."""
    if (path := _find("credit/german.csv.gz")) is None:
        rng = np.random.default_rng(0)
        design = rng.normal(size=(1000, 25))
        return design, np.sign(
            design @ rng.normal(0, 0.3, 25) + rng.logistic(size=1000)
        )
    *columns, labels = np.loadtxt(path, delimiter=",").T
    scaled = [
        (x - x.mean()) / x.std() if len(set(x)) > 2 else (x > x.min()) * 1.0
        for x in columns
    ]
    return np.column_stack([np.ones(len(labels)), *scaled]), 2 * labels - 3


def posteriordb(name: str) -> dict[str, Any] | None:
    if (path := _find(f"posteriordb/{name}.json.zip")) is None:
        return None
    with zipfile.ZipFile(path) as archive:
        fields = json.loads(archive.read(archive.namelist()[0]))
    return {k: np.array(x) if isinstance(x, list) else x for k, x in fields.items()}


def has_fields() -> bool:
    return _find("fields") is not None


def field_table(name: str) -> np.ndarray:
    return np.genfromtxt(str(_find(f"fields/{name}.csv.gz")), delimiter=",", names=True)


def has_additive() -> bool:
    return _find("additive") is not None


def additive_table(name: str) -> Any:
    import pandas  # here, since `benchmarks.accelerator` runs without it

    return pandas.read_csv(str(_find(f"additive/{name}.csv.gz")))


def field_arrays(name: str) -> dict[str, np.ndarray]:
    with np.load(str(_find(f"fields/{name}.npz"))) as arrays:
        return dict(arrays)


def aristoff_bangerth() -> tuple[problems.AristoffBangerth, np.ndarray]:
    """With the published means of the coefficients, or else the simulated truth."""
    if (path := _find("aristoff_bangerth/benchmark.json")) is None:
        problem = problems.AristoffBangerth.simulate()
        return problem, np.exp(problem.truth)
    published = json.loads(path.read_text())
    means = np.array(published["posterior_mean"])
    return problems.AristoffBangerth(published["readings"]), means


_MAKERS: dict[str, Callable[[], problems.Problem]] = {
    "solute transport": problems.SoluteTransport,
    "deconvolution": problems.BlindDeconvolution.simulate,
    "GP regression": problems.GPRegression.simulate,
    "USPS classification": usps,
    "Cox process": coal,
    "logistic regression": problems.LogisticRegression.simulate,
}


@functools.cache
def problem(name: str) -> problems.Problem:
    return _MAKERS[name]()


NAMES = list(_MAKERS)

# The entries of A behind the paper's tables.
_SOLUTE_ENTRIES = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (1, 9), (2, 3)]


def solute_components(problem: problems.SoluteTransport) -> np.ndarray:
    return np.array([problem.index(*entry) for entry in _SOLUTE_ENTRIES])
