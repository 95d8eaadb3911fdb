import jax
import numpy as np
import pytest
from scipy.special import sph_harm_y

from jaxda.grids import GaussianGrid, LatLon, SphericalHarmonics, resample


def coefficients(harmonics, *leading):
    return np.random.default_rng(0).normal(size=leading + harmonics.modal_shape) * harmonics.mask


def by_scipy(modal, locations):
    m, n = np.triu_indices(modal.shape[-1])
    colatitude, longitude = np.radians([90 - locations[:, :1], locations[:, 1:] % 360])
    Y = sph_harm_y(n, m, colatitude, longitude) * (-1) ** m * np.sqrt(4 * np.pi * (2 - (m == 0)))
    return modal[..., 0, m, n] @ Y.real.T + modal[..., 1, m, n] @ Y.imag.T


@pytest.mark.parametrize(
    "grid",
    [
        None,
        GaussianGrid(11, 21),
        LatLon(np.linspace(90, -90, 13), np.arange(-180, 181, 15)),
        LatLon(np.arange(-82.5, 90, 15), np.arange(355, 0, -10)),
    ],
    ids=repr,
)
def test_the_transform_matches_scipy_and_inverts(grid):
    harmonics = SphericalHarmonics(10, grid)
    modal = coefficients(harmonics, 2)
    nodal = jax.jit(harmonics.to_nodal)(modal)
    expected = by_scipy(modal, harmonics.grid.points)
    np.testing.assert_allclose(np.reshape(nodal, (2, -1)), expected, atol=1e-12)
    np.testing.assert_allclose(jax.jit(harmonics.to_modal)(nodal), modal, atol=1e-12)


def test_a_high_truncation_keeps_the_mean_square():
    harmonics = SphericalHarmonics(170)
    modal = coefficients(harmonics)
    nodal = np.asarray(jax.jit(harmonics.to_nodal)(modal))
    assert np.sum(harmonics.grid.weights * nodal**2) == pytest.approx(np.sum(modal**2), rel=1e-11)


def test_evaluation_at_locations():
    harmonics = SphericalHarmonics(9)
    modal = coefficients(harmonics, 2)
    locations = np.array([[-90, 0], [90, 33], [12.3, -170], [-50, 400], [np.nan, 0], [91, 0]])
    values = np.asarray(jax.jit(harmonics.evaluate)(modal, locations))
    np.testing.assert_allclose(values[:, :4], by_scipy(modal, locations[:4]), atol=1e-12)
    assert np.isnan(values[:, 4:]).all()


def test_the_transform_matches_dinosaur():
    theirs = pytest.importorskip("dinosaur.spherical_harmonic").Grid.T21()
    ours = SphericalHarmonics(21)
    nodal = np.random.default_rng(0).normal(size=ours.grid.shape)
    np.testing.assert_allclose(np.radians(ours.grid.latitudes), theirs.latitudes, atol=1e-13)
    # Their rows are m = 0, cos 1, sin 1, ..., and their harmonics have a unit integral.
    expected = np.asarray(theirs.to_modal(nodal.T))[:, :22] / np.sqrt(4 * np.pi)
    modal = np.asarray(jax.jit(ours.to_modal)(nodal)) * (-1) ** np.arange(22)[:, None]
    np.testing.assert_allclose(
        np.delete(modal.swapaxes(0, 1).reshape(44, 22), 1, 0), expected, 0, 1e-13
    )


def test_resampling_truncates_and_pads():
    fine, coarse = SphericalHarmonics(12), SphericalHarmonics(5)
    modal = coefficients(fine)
    down = jax.jit(lambda modal: resample(fine.to_nodal(modal), fine.grid, coarse.grid, 5))(modal)
    up = jax.jit(lambda field: resample(field, coarse.grid, fine.grid))(down)
    for field, grid in ((down, coarse.grid), (up, fine.grid)):
        np.testing.assert_allclose(field.ravel(), by_scipy(modal[:, :6, :6], grid.points), 0, 1e-12)


def test_bad_input():
    with pytest.raises(ValueError, match="resolves truncations up to 7"):
        SphericalHarmonics(8, GaussianGrid(8)).to_modal(np.zeros((8, 16)))
    with pytest.raises(ValueError, match="global grid only"):
        SphericalHarmonics(2, LatLon([0, 1], [0, 1])).to_modal(np.zeros((2, 2)))
    with pytest.raises(ValueError, match="last axes"):
        SphericalHarmonics(5).to_nodal(np.zeros((8, 16)))
