"""The primitive equations, their operator and their B, with the options of 4D-Var."""

import jax
import numpy as np
import pytest

import jaxda
from jaxda.covariances import Atmosphere, Diagonal
from jaxda.models import PrimitiveEquations
from jaxda.observations import AtmosphereOperator, simulate
from jaxda.variational import Coarse, DigitalFilter


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the minimization stopped short")
def test_4dvar_with_coarse_inner_loops_and_a_digital_filter_finds_the_truth():
    """The truth is air at rest plus a draw from B, at scales that the inner loop has."""
    model = PrimitiveEquations(7, 3, dt=3600, heating=1)
    B = Atmosphere(model.grid, model.sigma, truncation=4)
    rng, quantity = np.random.default_rng(0), np.arange(1000) % 5
    latitude, longitude = np.degrees(np.arcsin(rng.uniform(-1, 1, 1000))), rng.uniform(0, 360, 1000)
    level = np.where(quantity == 4, 0, rng.uniform(1.5e4, 9e4, 1000))
    H = AtmosphereOperator(model, np.stack([latitude, longitude, level, quantity], axis=1))
    ones = np.ones((3, *model.grid.shape))
    background = {"u": 0 * ones, "v": 0 * ones, "t": 260 * ones, "ps": 1e5 * ones[0]}
    flat, unflatten = jax.flatten_util.ravel_pytree(background)
    truth = jaxda.rollout(model, unflatten(flat + B.sample(jax.random.key(1), 1)[0]), 2)
    error = Diagonal(std=np.array([0.5, 0.5, 0.3, 5.0, 50.0])[quantity])
    observations = simulate(truth, [2], H, error=error, key=jax.random.key(2))

    small = model.with_truncation(5)
    coarse = Coarse(small, restrict=small.resample, prolong=model.resample)
    method = jaxda.FourDVar(
        window=2,
        terms={"Jc": DigitalFilter(Diagonal(std={"u": 1.0, "v": 1.0, "t": 1.0, "ps": 100.0}))},
        minimizer=jaxda.GaussNewton(outer=1, inner=30, coarse=coarse),
    )
    result = jaxda.assimilate(method, model, observations, jaxda.Gaussian(background, B))
    for name, true in truth.items():
        after, before = (np.std(x[name][-1] - true[-1]) for x in (result.analysis, result.forecast))
        assert after < before / 2, name
    terms = result.diagnostics["terms"]
    assert terms["Jc"][0] > 0
    assert 2 * terms["Jo"][0] == pytest.approx(1000, rel=0.25)
