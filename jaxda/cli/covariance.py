"""`jaxda covariance estimate` and `jaxda covariance plot`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxda.cli.options import Overrides, Overwrite, refuse_to_replace
from jaxda.cli.terminal import progress_bar, say


def estimate(
    out: Annotated[Path, Option(metavar="FILE.nc", help="Where to save it.")],
    config: Annotated[
        str | None, Argument(metavar="[CONFIG]", help="Gives the grid and model.")
    ] = None,
    lead: Annotated[str | None, Option(help="NMC from the config's run: 2 leads minus 1.")] = None,
    ensemble: Annotated[bool, Option("--ensemble", help="From the run's own members.")] = False,
    members: Annotated[str | None, Option(metavar="FILES", help="From your ensemble.")] = None,
    long: Annotated[str | None, Option(metavar="FILES", help="NMC: your longer forecasts.")] = None,
    short: Annotated[str | None, Option(metavar="FILES", help="NMC: your shorter ones.")] = None,
    variable: Annotated[list[str] | None, Option(help="In your files; may be repeated.")] = None,
    level: Annotated[str | None, Option(help="In your files: one, or all.")] = None,
    std_by: Annotated[str | None, Option(help="point, latitude or constant.")] = None,
    correlation: Annotated[str | None, Option(help="Fit soar, gaussian or matern.")] = None,
    rescale: Annotated[bool, Option(help="Size it by the innovations of the config's run.")] = True,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate B by the NMC method or from an ensemble, from a cycled run or from your files."""
    from jaxda.commands.estimate_covariance import Samples, estimate_covariance

    refuse_to_replace(out, overwrite)
    samples = Samples(lead, ensemble, members, long, short, variable or None, level)
    with progress_bar() as progress:
        options: dict[str, Any] = {"std_by": std_by, "correlation": correlation, "rescale": rescale}
        found = estimate_covariance(config, overrides or (), samples, out, progress, **options)
    say(f"{found} Use it with `background.covariance: {{file: {out}}}`.")


def plot(
    source: Annotated[str, Argument(metavar="CONFIG|FILE.nc", help="A config, or a saved B.")],
    at: Annotated[str | None, Option(metavar="LAT,LON", help="By default, mid-grid.")] = None,
    variable: Annotated[str | None, Option(help="The one that is observed.")] = None,
    level: Annotated[float | None, Option(help="Its level; by default a middle one.")] = None,
    out: Annotated[Path, Option(metavar="FILE.png")] = Path("single-observation.png"),
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Plot what a covariance does with a single observation."""
    from jaxda.commands.plot_covariance import plot_single_observation

    refuse_to_replace(out, overwrite)
    plot_single_observation(source, overrides or (), at, variable, out, level)
    say(f"Wrote {out}")
