"""Which sondes helped a forecast of the 500 hPa height, by the adjoint of cycled 4D-Var.

    python -m benchmarks.impact [map.png] [truncation]

It reads the era5-z500 case from $JAXDA_DATA, by default ../shared: simulated reports of a real
atmosphere. The score is the mean square error, at and north of 20 N, of the 12-hour forecast from
the second analysis.
"""

import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxda
from jaxda import io
from jaxda.covariances import SOAR, Diagonal, Homogeneous
from jaxda.diagnostics import Impact, observation_impact

DATA = Path(os.environ.get("JAXDA_DATA", Path(__file__).parents[2] / "shared"))
STREAMFUNCTION = 9.80665 / 1e-4  # for a meter of height, in midlatitudes


class Sondes(NamedTuple):
    impact: Impact
    sites: np.ndarray
    grid: jaxda.grids.LatLon
    verification: np.ndarray


def sondes(data: Path = DATA, truncation: int = 21, points: int = 2) -> Sondes:
    folder, window = data / "cases/era5-z500", -(-24 * truncation // 42)
    field = io.read_field(folder / "verification.nc", "z", time="all")
    grid, verification = jaxda.grids.LatLon(field.latitude, field.longitude), field.values[-1]
    background = io.read_field(folder / "background.nc", "z").values.reshape(grid.shape)
    model = jaxda.models.Barotropic(
        truncation=truncation, dt=43200 / window, deformation_radius=2000.0
    )
    state, mean = model.from_height(background.astype(float), grid)

    reports = io.read_observations(folder / "sondes.csv", value="z")
    places = np.column_stack([reports.latitude, reports.longitude])
    sites, slots = np.unique(places, axis=0, return_inverse=True)
    values = np.full((2, len(sites)), np.nan)
    values[np.unique(reports.time, return_inverse=True)[1], slots] = reports.value
    stencil = grid.stencil(sites)
    observations = jaxda.Observations(
        values,
        [window, 2 * window],
        lambda x: stencil.apply(model.to_height(x, grid, mean=mean).ravel()),
        error=Diagonal(std=10.0),
    )
    prior = jaxda.Gaussian(state, Homogeneous(model.grid, SOAR(400.0), std=25 * STREAMFUNCTION))
    latitudes = grid.latitudes[:, None] + np.zeros(grid.shape)
    weights = np.cos(np.radians(latitudes)) * (latitudes >= 20)

    def score(result: jaxda.Result) -> jax.Array:
        forecast = jaxda.models.advance(model, result.analysis[-1], window)
        errors = model.to_height(forecast, grid, mean=mean) - verification
        return jnp.average(errors**2, weights=weights)

    method = jaxda.FourDVar(window=window, minimizer=jaxda.LBFGS(rtol=1e-3))
    impact = observation_impact(score, method, model, observations, prior, points=points)
    return Sondes(impact, sites, grid, verification)


def draw(found: Sondes, path: Path) -> None:
    from matplotlib.figure import Figure

    impact, (latitude, longitude) = np.sum(found.impact.impact, axis=0), found.sites.T
    figure = Figure(figsize=(8, 3.7), layout="constrained")
    axes = figure.subplots()
    east = (found.grid.longitudes + 180) % 360 - 180
    order = np.argsort(east)
    field = found.verification[:, order]
    axes.contour(east[order], found.grid.latitudes, field, 10, colors="0.75", linewidths=0.5)
    for sign, color, label in ((-1, "#2166ac", "helped"), (1, "#d6604d", "harmed")):
        chosen = np.asarray(sign * impact > 0)
        sizes = 2 + 1.5 * np.abs(impact[chosen])
        axes.scatter(
            longitude[chosen], latitude[chosen], sizes, color, alpha=0.7, linewidths=0, zorder=2
        )
        axes.scatter(
            [], [], 2 + 1.5 * 50, color, alpha=0.7, linewidths=0, label=f"{label} by 50 m²"
        )
    axes.legend(loc="lower left", ncols=2, fontsize=8)
    axes.set(xlim=(-180, 180), ylim=(-10, 90), xlabel="Longitude", ylabel="Latitude")
    axes.set_title("Impact of each sonde on the mean square error of a 12-hour forecast", size=10)
    figure.supxlabel(
        "Simulated reports. Contours: the verifying 500 hPa height. Contains modified Copernicus "
        "Climate Change Service information 2017.",
        size=7,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    wall, cpu = time.perf_counter(), time.process_time()
    found = sondes(truncation=int(sys.argv[2]) if len(sys.argv) > 2 else 21)
    _, impact, score, baseline = map(np.asarray, found.impact)
    print(f"RMS error {baseline**0.5:.1f} m without the sondes, and {score**0.5:.1f} m with them")
    print(f"impacts add up to {impact.sum():.0f} m2; the actual change is {score - baseline:.0f}")
    print(f"{np.sum(impact < 0)} of {np.count_nonzero(impact)} reports helped")
    print(f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU")
    draw(found, Path(sys.argv[1] if len(sys.argv) > 1 else "results/sonde-impact.png"))


if __name__ == "__main__":
    main()
