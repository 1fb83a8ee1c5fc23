"""Black boxes: NumPy functions of a vector, with what is known of their posteriors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks import data
from benchmarks.inverse.aquifer import Aquifer
from mess_jax import problems


class BlackBox(NamedTuple):
    """A posterior whose prior is independent and has mean zero."""

    function: Callable[[np.ndarray], Any]
    variances: np.ndarray
    # The means and standard deviations of the first unknowns, if they are known.
    known: tuple[list[float], list[float]] | None = None
    # The log-likelihood of the function's outputs, if it is a simulator.
    of_outputs: Callable | None = None
    jac: bool = False
    keep: Callable | None = None
    in_jax: Callable | None = None  # the same log-likelihood, written in JAX


def oxygen_demand() -> BlackBox:
    times = np.linspace(1, 5, 20)

    def curve(z: Any) -> np.ndarray:
        return np.exp(z[0]) * (1 - np.exp(-np.exp(z[1] - 2) * times))

    noise = 0.014 * np.random.default_rng(0).normal(size=20)
    readings = curve([0, 2 + np.log(0.1)]) + noise
    return BlackBox(
        lambda z: -np.sum(((curve(z) - readings) / 0.014) ** 2) / 2,
        np.ones(2),
        ([0.0673, -0.3915], [0.2427, 0.2860]),
    )


def rod(is_simulator: bool = False) -> BlackBox:
    places, orders = (np.arange(128) + 0.5) / 128, np.arange(24)
    cosines = np.cos(np.pi * np.outer(places, orders)) / (1 + orders)

    def temperatures(z: Any, xp: Any = np) -> Any:
        resistances = xp.exp(-cosines @ z) / 128
        centre = resistances @ places / resistances.sum()
        return xp.cumsum(resistances * (centre - places))[7:120:8]

    rng = np.random.default_rng(0)
    readings = temperatures(rng.normal(size=24)) + 0.002 * rng.normal(size=15)

    def of_outputs(outputs: Any) -> Any:
        return -(((outputs - readings) / 0.002) ** 2).sum() / 2

    known = [0.226, -0.055, 0.02], [0.059, 0.20, 0.35]
    if is_simulator:
        return BlackBox(temperatures, np.ones(24), known, of_outputs)
    return BlackBox(
        lambda z: of_outputs(temperatures(z)),
        np.ones(24),
        known,
        in_jax=lambda z: of_outputs(temperatures(z, jnp)),
    )


def credit() -> BlackBox:
    design, signs = data.credit()
    return BlackBox(
        lambda x: -np.logaddexp(0, -signs * (design @ x)).sum(),
        np.full(design.shape[1], 100.0),
    )


def solute_transport() -> BlackBox:
    problem = problems.SoluteTransport()
    upper, source = np.triu_indices(10, 1), np.eye(10)[0]

    def loglikelihood(entries: np.ndarray) -> float:
        matrix = np.zeros((10, 10))
        matrix[upper] = entries
        solution = np.linalg.solve(matrix - matrix.T + 0.02 * np.eye(10), source)
        return -2 * np.sum((solution[4:7] - problem.observations) ** 2)

    rows, columns = upper
    variances = 2 / ((rows + 1.0) * (columns + 1)) ** 3 / (columns - rows + 1) ** 2
    return BlackBox(loglikelihood, variances)


def sound_source() -> BlackBox:
    microphones = np.array([(-1.4, -1.2), (1.5, -1), (-1.1, 1.4), (1.3, 1.2)])
    readings = np.array(
        [-0.114 + 0.4852j, 0.0781 + 0.5473j, 0.5049 + 0.2164j, 0.3494 - 0.1309j]
    )

    def loglikelihood(z: np.ndarray) -> float:
        distances = np.linalg.norm(microphones - 1.2 * z, axis=1)
        phases = np.exp(2j * np.pi * 1200 / 343 * distances)
        return abs(readings @ phases) ** 2 / 0.0401

    return BlackBox(loglikelihood, np.ones(2), ([-0.061, 0.144], [1.023, 1.081]))


def aquifer() -> BlackBox:
    model = Aquifer(32)
    # The cells that `Aquifer.watched` reads are linear in the unknowns.
    rows = jnp.array([model.watched(unit) for unit in np.eye(32**2)])
    return BlackBox(model, np.ones(32**2), jac=True, keep=lambda x: x @ rows)
