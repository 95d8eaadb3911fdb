"""Checks, scores and impact on states with complex and passive leaves, against plain real ones."""

import dataclasses
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxda
from jaxda import covariances, diagnostics, io


class Named(NamedTuple):
    z: Any
    clock: Any
    depth: Any
    land: Any
    key: Any


FIELDS = [(name, Any) for name in Named._fields]
Data = jax.tree_util.register_dataclass(dataclasses.make_dataclass("Data", FIELDS))
Chex = chex.dataclass(type("Chex", (), {"__annotations__": dict(FIELDS)}))
Module = type("Module", (eqx.Module,), {"__annotations__": dict(FIELDS)})

RNG = np.random.default_rng(0)
A = RNG.normal(size=(3, 3)) / 2 + 0.5j * RNG.normal(size=(3, 3))
Z, LAND = np.array([1 + 2j, -1j, 0.5]), np.array([False, True, False])


def start(kind=Named):
    return kind(
        z=Z, clock=np.int32(1), depth=np.array([2.0, np.nan]), land=LAND, key=jax.random.key(0)
    )


def depth(state):
    return state.depth


def gain(s):
    return (1 + 0.1 * s.clock) * s.depth[0] / 2 * (1 - 0.5 * s.land)


def with_z(s, z, **others):
    return type(s)(**{name: getattr(s, name) for name in Named._fields} | {"z": z, **others})


def model(s, k):
    return with_z(s, gain(s) * (A @ s.z), clock=s.clock + 1, key=jax.random.split(s.key)[0])


def adjoint(s, k, w):
    return with_z(w, A.conj().T @ (gain(s) * w.z))


@pytest.mark.parametrize("kind", [Named, Data, Chex, Module])
def test_the_adjoint_is_the_conjugate_transpose(kind):
    def transposed(s, k, w):
        return with_z(w, A.T @ (gain(s) * w.z))

    assert diagnostics.compare_adjoint(model, adjoint, start(kind), 2, passive=depth)
    wrong = diagnostics.compare_adjoint(model, transposed, start(kind), 2, passive=depth)
    assert not wrong and wrong.step == 1 and "conjugate transpose" in wrong.detail
    assert wrong.component in ("state.z.real[0]", "state['z'].real[0]")


def test_a_numpy_model_follows_its_clock():
    def in_numpy(s, k):
        return with_z(s, np.asarray(gain(s)) * (A @ np.asarray(s.z)), clock=s.clock + 1)

    def whole(states, k, w):
        for i in reversed(range(len(states.clock) - 1)):
            w = adjoint(jax.tree.map(lambda x, i=i: x[i], states), k, w)
        return w

    def late(s, k, w):
        return adjoint(s._replace(clock=s.clock + 1), k, w)

    arguments = start(), 2
    assert diagnostics.compare_adjoint(
        in_numpy, whole, *arguments, whole_window=True, passive=depth
    )
    assert (
        "one late" in diagnostics.compare_adjoint(in_numpy, late, *arguments, passive=depth).detail
    )


@pytest.mark.parametrize("kind", [Named, Chex])
def test_the_other_checks(kind):
    s, options = start(kind), {"passive": depth}

    def step(s):
        return model(s, 0)

    def cost(s):
        return jnp.sum(jnp.abs(A @ s.z) ** 2) * jnp.array([0.0, 1.0])[s.clock]

    def tangent(d, matrix=A):
        return with_z(d, gain(s) * (matrix @ d.z))

    def gradient(s):
        return {"z": 2 * A.conj().T @ A @ s.z}

    assert diagnostics.dot_product_test(step, s, **options)
    assert diagnostics.dot_product_test(
        step, s, tangent=tangent, adjoint=lambda w: adjoint(s, 0, w), **options
    )
    assert diagnostics.tangent_linear_test(step, s, tangent=tangent, **options)
    assert not diagnostics.tangent_linear_test(
        step, s, tangent=lambda d: tangent(d, A.conj()), **options
    )
    assert diagnostics.taylor_test(cost, s, **options)
    assert diagnostics.taylor_test(cost, s, gradient=gradient, **options)
    assert not diagnostics.taylor_test(
        cost, s, gradient=lambda s: {"z": gradient(s)["z"].conj()}, **options
    )


def draws(*shape, kind=Named):
    rng = np.random.default_rng(len(shape))
    z = rng.normal(size=(*shape, 3)) + 1j * rng.normal(size=(*shape, 3))
    passive = {"clock": rng.integers(99, size=shape), "land": rng.random((*shape, 3)) < 0.5}
    return kind(
        z=z,
        depth=rng.normal(size=(*shape, 2)),
        key=jax.random.split(jax.random.key(0), shape),
        **passive,
    )


def parts(z):
    return np.concatenate([z.real, z.imag], axis=-1)


@pytest.mark.parametrize("kind", [Named, Chex])
def test_scores(kind):
    truth, ensemble = draws(4, kind=kind), draws(4, 5, kind=kind)
    truth.z[0, 1] = np.nan
    mean = with_z(truth, ensemble.z.mean(axis=1), depth=truth.depth + 1, clock=truth.clock + 7)
    error, options = mean.z - truth.z, {"passive": depth}
    squares = np.nanmean(abs(error) ** 2, axis=1)
    np.testing.assert_allclose(diagnostics.rmse(mean, truth, **options), squares**0.5)
    np.testing.assert_allclose(diagnostics.bias(mean, truth, **options), np.nanmean(error, axis=1))
    both = (np.nansum(abs(error) ** 2, axis=1) + 2) / (np.isfinite(error).sum(axis=1) + 2)
    np.testing.assert_allclose(diagnostics.rmse(mean, truth), both**0.5)
    weighted = diagnostics.rmse(mean, truth, weights={"z": np.array([1, 0, 0])}, **options)
    np.testing.assert_allclose(weighted, abs(error[:, 0]))
    for variance in (np.full((4, 3), 1 + 2j), np.full((4, 3), 3.0)):
        ratio = diagnostics.spread_ratio(mean, with_z(mean, variance), truth, **options)
        np.testing.assert_allclose(ratio, (3 / squares.mean()) ** 0.5)
    real = parts(ensemble.z), np.where(np.tile(np.isnan(truth.z), 2), np.nan, parts(truth.z))
    np.testing.assert_allclose(
        diagnostics.crps(ensemble, truth, **options), diagnostics.crps(*real)
    )
    ranks = diagnostics.rank_histogram(ensemble, truth, **options)
    np.testing.assert_allclose(2 * ranks, diagnostics.rank_histogram(*real))


def test_covariances_from_samples():
    samples = draws(6)
    expected, v = np.cov(parts(samples.z).T), RNG.normal(size=6)
    for build in (covariances.Ensemble, covariances.climatological):
        B = build(samples, passive=lambda s: (s.clock, s.depth))
        np.testing.assert_allclose(B.apply(v), expected @ v)

    analyses = samples._replace(
        clock=np.arange(6), land=np.zeros((6, 3), bool), depth=np.full((6, 2), 2.0)
    )
    found = covariances.nmc_differences(model, analyses, np.arange(6), lead=1, passive=depth)
    z, factor = analyses.z, 1 + 0.1 * np.arange(6)[:, None]
    np.testing.assert_allclose(found.z, factor[1:] * (factor[:-1] * z[:-1] @ A.T - z[1:]) @ A.T)
    assert found[1:] == (None,) * 4

    state = {"z": Z, "land": LAND}
    increment = covariances.single_observation(B, state, lambda s: s["z"][1].imag, std=0.0)
    np.testing.assert_allclose(parts(increment["z"]), expected[4] / expected[4, 4])


@pytest.mark.long
def test_impact_and_files(tmp_path):
    def real_model(x, k):
        return (
            (1.1 + 0.1 * k)
            * np.tile(1 - 0.5 * LAND, 2)
            * (np.block([[A.real, -A.imag], [A.imag, A.real]]) @ x)
        )

    unit, method = covariances.Diagonal(std=1.0), jaxda.KalmanFilter()
    observations = jaxda.Observations(RNG.normal(size=(2, 6)), [1, 3], error=unit)
    prior = jaxda.Gaussian(start(), unit, passive=lambda s: (s.clock, s.depth))
    found = diagnostics.observation_impact(
        lambda r: jnp.sum(abs(r.analysis.z[-1]) ** 2), method, model, observations, prior
    )
    expected = diagnostics.observation_impact(
        lambda r: jnp.sum(r.analysis[-1] ** 2),
        method,
        real_model,
        observations,
        jaxda.Gaussian(parts(Z), unit),
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-9)

    result = jaxda.assimilate(method, model, observations, prior, save=("analysis", "variance"))
    xr.DataArray(np.zeros(3), {"x": [0, 2, 4]}, name="z").to_netcdf(tmp_path / "like.nc")
    dataset = io.to_xarray(
        result, dict.fromkeys(("z", "land"), io.read_field(tmp_path / "like.nc"))
    )
    np.testing.assert_allclose(dataset.variance_z, result.saved["variance"].z)
    io.write_netcdf(tmp_path / "result.nc", dataset)
    stored = xr.load_dataset(tmp_path / "result.nc")
    np.testing.assert_allclose(
        stored.analysis_z_real + 1j * stored.analysis_z_imag, result.analysis.z
    )
    assert stored.analysis_land.dtype == bool and stored.analysis_clock.dtype == np.int32
    assert stored.analysis_clock.values.tolist() == [2, 4]
    np.testing.assert_array_equal(stored.analysis_key, jax.random.key_data(result.analysis.key))

    first = jaxda.assimilate(method, model, observations[:1], prior).final_state
    np.savez(tmp_path / "restart.npz", *jax.tree.leaves(first.state))
    restart = jaxda.cycling.Restart(first.step, list(np.load(tmp_path / "restart.npz").values()))
    last = jaxda.assimilate(method, model, observations[1:], prior, start=restart).analysis
    np.testing.assert_allclose(last.z[0], result.analysis.z[1])
    assert last.clock[0] == 4 and last.key[0] == result.analysis.key[1]
