"""Runs with no rival, which measure how time and memory grow. Each checks its own analysis."""

import warnings
from typing import Any

import jax
import numpy as np

import jaxda
from benchmarks.race import Race
from benchmarks.variational_cases import twin
from jaxda.covariances import SOAR, Diagonal, Homogeneous


def _alone(method: Any, model: Any, observations: Any, prior: Any, truth: np.ndarray) -> Race:
    def run() -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the minimization stopped short")  # a fixed budget
            result = jaxda.assimilate(method, model, observations, prior, key=jax.random.key(0))
        after, before = (np.std(x[0] - truth) for x in (result.analysis, result.forecast))
        assert after < before, f"the error rose from {before} to {after}"
        return result

    return Race(1, run, {}, lambda *_: "")


def _wrong_by_half(x: np.ndarray) -> jaxda.Gaussian:
    return jaxda.Gaussian(
        x + 0.5 * np.random.default_rng(2).normal(size=x.shape), Diagonal(std=0.5)
    )


def four_d_var(size: int, windows: int = 1) -> Race:
    """Windows of 16 steps, with 3 iterations of L-BFGS each."""
    model, truth, observations = twin(size, 16 * windows)
    method = jaxda.FourDVar(window=16, minimizer=jaxda.LBFGS(max_iterations=3))
    return _alone(method, model, observations, _wrong_by_half(truth[0]), truth[1])


def letkf(size: int) -> Race:
    """One cycle of 20 members, with every point observed."""
    model, truth, reports = twin(size, 1, every=1)
    observations = jaxda.Observations(
        reports.values, reports.steps, error=reports.error, locations=np.arange(size)
    )
    local = jaxda.Localization(jaxda.grids.Ring(size), half_width=7.28)
    method = jaxda.LETKF(members=20, localization=local)
    return _alone(method, model, observations, _wrong_by_half(truth[0]), truth[1])


def three_d_var(reports: int, side: int = 1000) -> Race:
    """A region of side x side points 0.02 degrees apart, with 10 iterations of CG."""
    rng, axis = np.random.default_rng(0), 0.02 * np.arange(side)
    grid = jaxda.grids.LatLon(35 + axis, axis)
    B = Homogeneous(grid, SOAR(15.0))
    truth = np.asarray(jax.jit(lambda B: B.sample(jax.random.key(0), 1))(B)).reshape(1, side, side)
    operator = jaxda.observations.Interpolation(
        grid, rng.uniform(0, axis[-1], (reports, 2)) + [35, 0]
    )
    observations = jaxda.observations.simulate(
        truth, [0], operator, error=Diagonal(std=1.0), key=jax.random.key(1)
    )
    method = jaxda.ThreeDVar(minimizer=jaxda.GaussNewton(outer=1, inner=10))
    return _alone(method, None, observations, jaxda.Gaussian(0 * truth[0], B), truth[0])
