"""dinosaur's shallow-water equations as a user's model, through the public API alone.

    python -m benchmarks.shallow_water

A twin experiment at T21: simulated height reports go into 4D-Var, with a balanced and with an
unbalanced B, and into the LETKF. Needs the `dinosaur` extra.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dinosaur import (
    coordinate_systems,
    layer_coordinates,
    shallow_water,
    spherical_harmonic,
    time_integration,
    units,
)

import jaxda
from jaxda.covariances import Balance, Diagonal, LinearBalance, estimate

State = dict[str, jax.Array]

RADIUS, RATE, GRAVITY, DEPTH = 6.371e6, 2 * 7.292e-5, 9.80665, 5500.0
DT, WINDOW = 1800.0, 12
# dinosaur measures length in radii, and time in 1 / (2 Omega).
UNITS = {"vorticity": RATE, "divergence": RATE, "height": (RADIUS * RATE) ** 2 / GRAVITY}

SPECTRAL = spherical_harmonic.Grid.T21()
GRID = jaxda.grids.GaussianGrid(32)
EQUATIONS = shallow_water.ShallowWaterEquations(
    coordinate_systems.CoordinateSystem(SPECTRAL, layer_coordinates.LayerCoordinates(1)),
    units.SimUnits.from_si(),
    orography=np.zeros(SPECTRAL.modal_shape),
    reference_potential=np.array([DEPTH / UNITS["height"]]),
)
STEP = time_integration.step_with_filters(
    time_integration.crank_nicolson_rk2(EQUATIONS, DT * RATE),
    [time_integration.horizontal_diffusion_step_filter(SPECTRAL, DT * RATE, 86400 * RATE, order=2)],
)


def to_modal(state: State) -> list[jax.Array]:
    """Fields in SI units on (latitude, longitude) -> dinosaur's, on (layer, m, n)."""
    nodal = [state[name].T[None] / unit for name, unit in UNITS.items()]
    return [SPECTRAL.clip_wavenumbers(SPECTRAL.to_modal(field)) for field in nodal]


def model(state: State, k: jax.Array) -> State:
    new = STEP(shallow_water.State(*to_modal(state)))
    modal = zip(UNITS.items(), (new.vorticity, new.divergence, new.potential), strict=True)
    return {name: unit * SPECTRAL.to_nodal(field)[0].T for (name, unit), field in modal}


def balanced_flow(key: jax.Array) -> State:
    barotropic = jaxda.models.Barotropic(truncation=21)
    psi = barotropic.random_state(key)
    return {
        "vorticity": barotropic.vorticity(psi),
        "divergence": jnp.zeros(GRID.shape),
        "height": barotropic.to_height(psi, mean=0.0),
    }


@jax.jit
def forecasts(keys: jax.Array) -> State:
    """Flows that share most of one weather, after half a day of the model."""
    common = balanced_flow(jax.random.key(0))

    def one(key: jax.Array) -> State:
        mixed = jax.tree.map(lambda a, b: 0.8 * a + 0.2 * b, common, balanced_flow(key))
        return jaxda.models.advance(model, mixed, 24)

    return jax.vmap(one)(keys)


@jax.jit
def errors(state: State, truth: State) -> dict[str, jax.Array]:
    """RMS errors of wind (m/s) and height (m), and of divergence (1e-6 / s), the gravity waves."""

    def rms(*fields: jax.Array) -> jax.Array:
        return jnp.sqrt(sum(jnp.sum(GRID.weights * field**2) for field in fields))

    error = jax.tree.map(jnp.subtract, state, truth)
    winds = spherical_harmonic.vor_div_to_uv_nodal(SPECTRAL, *to_modal(error)[:2])
    return {
        "wind": RADIUS * RATE * rms(*(component[0].T for component in winds)),
        "height": rms(error["height"]),
        "divergence": 1e6 * rms(error["divergence"]),
    }


def experiment(windows: int, iterations: int, members: int) -> dict[str, dict[str, float]]:
    """The errors of each method at the last step."""
    samples = forecasts(jax.random.split(jax.random.key(1), members + 2))
    first, background = (jax.tree.map(lambda x, i=i: x[i], samples) for i in (0, 1))
    samples = jax.tree.map(lambda x: x[2:], samples)
    steps = windows * WINDOW
    truth = jaxda.rollout(model, first, steps)

    rng = np.random.default_rng(0)
    sites = np.degrees([np.arcsin(rng.uniform(-1, 1, 400)), rng.uniform(0, 2 * np.pi, 400)]).T
    observations = jaxda.observations.simulate(
        truth,
        np.arange(6, steps + 1, 6),
        jaxda.observations.Interpolation(GRID, sites, field="height"),
        error=Diagonal(std=5.0),
        locations=sites,
        key=jax.random.key(2),
    )

    balance = Balance("height", "vorticity", predictor=LinearBalance(GRID, of="vorticity"))
    balanced = estimate(samples, GRID, balances=[balance], truncation=21)
    four_d_var = jaxda.FourDVar(window=WINDOW, minimizer=jaxda.LBFGS(max_iterations=iterations))
    local = jaxda.Localization(GRID, half_width=2000.0)

    def analyze(method: jaxda.cycling.Method, B: jaxda.covariances.Covariance) -> State:
        prior, key = jaxda.Gaussian(background, B), jax.random.key(3)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the minimization stopped short")  # a fixed budget
            result = jaxda.assimilate(method, model, observations, prior, key=key)
        return jax.tree.map(lambda x: x[-1], result.analysis)

    runs: dict[str, Callable[[], State]] = {
        "no observations": lambda: jaxda.models.advance(model, background, steps),
        "4D-Var, balanced B": lambda: analyze(four_d_var, balanced),
        "4D-Var, unbalanced B": lambda: analyze(four_d_var, estimate(samples, GRID, truncation=21)),
        "LETKF": lambda: analyze(
            jaxda.LETKF(members=members, inflation=1.05, localization=local), balanced
        ),
    }
    last = jax.tree.map(lambda x: x[-1], truth)
    return {name: jax.tree.map(float, errors(run(), last)) for name, run in runs.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Run | Wind, m/s | Height, m | Divergence, 1e-6/s |\n|---|---|---|---|")
    for name, row in experiment(windows=4, iterations=30, members=40).items():
        print(f"| {name} | {row['wind']:.2f} | {row['height']:.1f} | {row['divergence']:.3f} |")
