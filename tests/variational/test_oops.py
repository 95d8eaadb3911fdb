"""The Lorenz-95 test cases of JEDI's OOPS."""

import numpy as np
import pytest

import jaxda
from jaxda.covariances import Dense, Diagonal
from jaxda.variational import DigitalFilter

MODEL = jaxda.models.Lorenz96(size=40, dt=0.0125)
ERROR = Diagonal(std=float(np.float32(0.4)))
MINIMIZERS = [jaxda.LBFGS(), jaxda.GaussNewton(outer=30)]


@pytest.fixture(scope="module")
def runs():
    """The observed truth and the background, at every step, and B."""
    truth, background = np.full((2, 40), 8.0)
    truth[9], background[19] = 9, 7
    truth, background = (np.asarray(jaxda.rollout(MODEL, x, 18)) for x in (truth, background))
    apart = np.abs(np.arange(40)[:, None] - np.arange(40))
    B = Dense(0.36 * np.exp(-(np.minimum(apart, 40 - apart) ** 2) / 2))
    return np.vectorize(lambda x: float(f"{x:.6g}"))(truth), background, B


def four_d_var(runs, minimizer, **options):
    truth, background, B = runs
    observations = jaxda.Observations(
        truth[4::2, ::2], np.arange(2, 17, 2), lambda x: x[::2], error=ERROR
    )
    method = jaxda.FourDVar(window=16, minimizer=minimizer, **options)
    return jaxda.assimilate(
        method, MODEL, observations, jaxda.Gaussian(background[2], B), save="history"
    )


@pytest.mark.parametrize("minimizer", MINIMIZERS)
def test_4dvar(runs, minimizer):
    result = four_d_var(runs, minimizer)
    history = {name: np.asarray(values[0]) for name, values in result.saved["history"].items()}
    assert history["Jo"][0] == pytest.approx(123.856347223092, rel=0, abs=1e-9)
    assert sum(result.diagnostics["terms"].values()) == pytest.approx(2.66511061, abs=1e-7)

    done = slice(int(result.diagnostics["iterations"][0]) + 1)
    np.testing.assert_allclose(history["J"][done], (history["Jb"] + history["Jo"])[done])
    assert np.all(np.diff(history["J"][done]) < 1e-10) and np.isnan(history["J"][done.stop])
    assert history["gradient_norm"][done][-1] <= minimizer.rtol * history["gradient_norm"][0]


@pytest.mark.parametrize("minimizer", [*MINIMIZERS, jaxda.GaussNewton(outer=30, dual=True)])
def test_4dvar_with_a_digital_filter(runs, minimizer):
    result = four_d_var(runs, minimizer, terms={"Jc": DigitalFilter(Diagonal(std=0.1))})
    assert result.saved["history"]["Jc"][0, 0] == pytest.approx(0.327605720156, abs=1e-9)
    assert sum(result.diagnostics["terms"].values()) == pytest.approx(3.0295613, abs=1e-6)


def test_3dvar(runs):
    truth, background, B = runs
    observations = jaxda.Observations(
        truth[15:18].reshape(1, -1), [0], lambda x: [x, x, x], error=ERROR
    )
    prior = jaxda.Gaussian(background[16], B)
    result = jaxda.assimilate(jaxda.ThreeDVar(), None, observations, prior, save="history")
    assert result.saved["history"]["J"][0, 0] == pytest.approx(114.535368365015, rel=0, abs=1e-9)
    assert sum(result.diagnostics["terms"].values()) == pytest.approx(15.47058697, abs=1e-7)
