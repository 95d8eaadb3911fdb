"""Weather and heating for experiments with the primitive equations that need no data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.grids import SphericalHarmonics
from jaxda.grids.balance import balanced_height
from jaxda.grids.hydrostatic import (
    METERS_PER_KELVIN,
    REFERENCE_PRESSURE,
    standard_temperature,
    thickness_matrix,
)
from jaxda.grids.winds import to_winds
from jaxda.linalg.trees import einsum
from jaxda.models.barotropic import Barotropic
from jaxda.models.dynamical_core import KAPPA, boundary_layer
from jaxda.models.pressure_levels import to_sigma

DAY = 86400.0


def held_suarez(model: Any, state: dict[str, Array]) -> Array:
    """The temperature after one step of relaxation toward Held and Suarez's equilibrium."""
    t, sigma = state["t"], model.sigma[:, None, None]
    cosine2 = np.cos(np.radians(model.grid.latitudes))[:, None] ** 2
    rate = (1 / 40 + (1 / 4 - 1 / 40) * boundary_layer(sigma) * cosine2**2) / DAY
    log_p = jnp.log(sigma * state["ps"] / REFERENCE_PRESSURE)
    potential = 315 - 60 * (1 - cosine2) - 10 * log_p * cosine2
    equilibrium = jnp.maximum(200, potential * jnp.exp(KAPPA * log_p))
    return t - jnp.expm1(-model.heating * model.dt * rate) * (equilibrium - t)


@eqx.filter_jit
def random_weather(model: Any, key: Array, jet: Array, eddies: Array) -> dict[str, Array]:
    """Three flows, each with its own profile, in linear and hydrostatic balance."""
    barotropic, harmonics = Barotropic(truncation=model.truncation), model.harmonics

    def flow(key: Array, jet: Array, eddies: Array) -> Array:
        return barotropic.harmonics.to_modal(barotropic.random_state(key, jet=jet, eddies=eddies))

    speeds = jnp.array([[jet, 0, 0], [0, eddies, eddies / 2]])
    psi = jax.vmap(flow)(jax.random.split(key, 3), *speeds)
    sigma = np.geomspace(0.005, 1, 60)
    x = -np.log(sigma)
    # The jet and the upper eddies peak near 220 hPa; the lower eddies tilt the waves.
    aloft = x / 1.5 * np.exp(0.5 - (x / 1.5) ** 2 / 2)
    profiles = np.stack([aloft, aloft, np.exp(-(x**2) / 2)], axis=1)
    height = SphericalHarmonics(model.truncation + 1, model.grid).to_nodal(balanced_height(psi))
    warming = np.gradient(profiles, x, axis=0) / METERS_PER_KELVIN
    standard = standard_temperature(sigma)

    def stacked(weights: np.ndarray, fields: Array) -> Array:
        return einsum("kf,fji->kji", weights.astype(fields.dtype), fields)

    u, v = to_winds(harmonics, psi, jnp.zeros_like(psi))
    fields = {
        "u": stacked(profiles, u),
        "v": stacked(profiles, v),
        "t": stacked(warming, height) + standard[:, None, None],
        "z": stacked(profiles, height) + (thickness_matrix(sigma) @ standard)[:, None, None],
    }
    return to_sigma(model, fields, jnp.asarray(REFERENCE_PRESSURE * sigma), model.grid)
