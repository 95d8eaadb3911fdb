"""The command line."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxda
from jaxda.experiment import document, runner, runtime, tables, training
from jaxda.experiment.components import imported
from jaxda.experiment.terminal import explained, note, progress_bar, resumable, say, show

app = typer.Typer(
    help="Differentiable data assimilation in JAX.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
covariance_app = typer.Typer(help="Estimate or plot a background covariance.", no_args_is_help=True)
app.add_typer(covariance_app, name="covariance")

ConfigName = Annotated[str, Argument(metavar="CONFIG", help="A YAML file, or a bundled name.")]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting: method.name=oi.")
]
Folder = Annotated[Path | None, Option(metavar="DIR", help="By default, results/NAME.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there.")]
Resume = Annotated[bool, Option("--resume", help="Go on with a run that was interrupted.")]

_debugging = {"traceback": False}


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 1 after an error, 2 for wrong usage, and 130 after Ctrl-C."""
    runtime.use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            app(arguments, prog_name="jaxda")
    except Exception as error:
        if _debugging["traceback"]:
            raise
        note(f"error: {explained(error)}")
        sys.exit(1)


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, Option("--version", help="Show the version.")] = False,
    traceback: Annotated[bool, Option("--traceback", help="Show where an error arose.")] = False,
) -> None:
    _debugging["traceback"] = traceback
    if version:
        say(f"jaxda {jaxda.__version__}")
        raise typer.Exit


@app.command()
def run(
    config: ConfigName,
    out: Folder = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    hosts: Annotated[
        str | None,
        Option(metavar="slurm|ADDRESS:PORT,PROCESSES,INDEX", help="Be one of several processes."),
    ] = None,
) -> None:
    """Run an experiment, and write its analyses, departures, scores and report."""
    if hosts is not None:
        runtime.join_hosts(hosts)
    out = out or runner.default_folder(document.locate(config))
    with resumable(), progress_bar() as progress:
        options: dict[str, Any] = {"overwrite": overwrite, "resume": resume, "progress": progress}
        summary = runner.run(config, out, overrides=overrides or (), **options)
    if not runtime.is_writer():
        return
    show(tables.observation_table(summary))
    show(tables.score_table(summary))
    say("")
    if line := tables.convergence_line(summary):
        say(line)
    for warning in summary["warnings"]:
        note(f"warning: {warning}")
    seconds = summary["seconds"]
    say(
        f"Finished in {seconds['total']:.1f} s on {summary['device']['platform']}, "
        f"{seconds['of_which_compilation']:.1f} s of it compiling. The results are in {out}"
    )


@app.command()
def train(
    config: ConfigName,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default, results/NAME-training.")
    ] = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Learn a model's correction, its parameters or the error statistics from the observations."""
    out = out or training.training_folder(document.locate(config))
    options: dict[str, Any] = {"overwrite": overwrite, "resume": resume}
    with resumable():
        summary = training.train(
            config, out, overrides=overrides or (), progress=lambda p: note(str(p)), **options
        )
    for name, value in summary["parameters"].items():
        say(f"{name}: {value:.6g}")
    say(f"Trained in {summary['seconds']:.1f} s. To use it: jaxda run {out / 'trained.yaml'}")
    if summary["stopped"]:
        raise typer.Exit(1)


@app.command()
def check(
    config: ConfigName,
    overrides: Overrides = None,
    adjoint: Annotated[
        str | None,
        Option(metavar="FILE.py:NAME", help="Your adjoint(x, k, sensitivity), to compare."),
    ] = None,
    steps: Annotated[int | None, Option(min=1, help="By default, one cycle's.")] = None,
) -> None:
    """Check a config, and the derivatives of its model, operators and cost."""
    from jaxda.experiment.check import check_derivatives

    own = None if adjoint is None else imported(adjoint, "--adjoint")
    failed = False
    for subject, result in check_derivatives(config, overrides or (), own, steps):
        say(f"{subject}: {result}")
        failed |= not result
    if failed:
        raise typer.Exit(1)


@app.command("list")
def list_bundled() -> None:
    """List the bundled experiments."""
    rows = [
        [name, str(document.read(path).get("description", ""))]
        for name, path in document.bundled().items()
    ]
    show(
        tables.Table(
            "`jaxda run NAME` runs one, and `jaxda init NAME` copies it.", ["name", ""], rows
        )
    )


@app.command()
def init(
    name: Annotated[str, Argument(help="A bundled experiment.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, NAME.yaml.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Copy a bundled experiment, to edit."""
    from jaxda.experiment.folder import write_text

    source = document.locate(name)
    out = out or Path()
    out = out / source.name if out.is_dir() or not out.suffix else out
    _refuse_to_replace(out, overwrite)
    write_text(out, source.read_text("utf-8"))
    say(f"Wrote {out}. Edit it, and then: jaxda run {out}")


@app.command()
def sweep(
    config: ConfigName,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B,...", help="Try each value, in all combinations.")
    ] = None,
    seeds: Annotated[int, Option(min=1, help="Runs of each combination.")] = 1,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default, results/NAME-sweep.")
    ] = None,
    overrides: Overrides = None,
    keep: Annotated[bool, Option("--keep", help="Write every file of every run.")] = False,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Run a config over settings and seeds, and compare the scores."""
    from jaxda.experiment.sweep import Sweep

    out = out or Path(f"{runner.default_folder(document.locate(config))}-sweep")
    with resumable(), progress_bar() as progress:
        planned = Sweep(config, out, overrides or [], vary or [], seeds, keep)
        table = planned.run(overwrite, resume, progress)
    show(table)
    say(f"\nEvery run is in {out / 'sweep.csv'}")


@covariance_app.command()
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
    from jaxda.experiment.estimation import Samples, estimate_covariance

    _refuse_to_replace(out, overwrite)
    samples = Samples(lead, ensemble, members, long, short, variable or None, level)
    with progress_bar() as progress:
        options: dict[str, Any] = {"std_by": std_by, "correlation": correlation, "rescale": rescale}
        found = estimate_covariance(config, overrides or (), samples, out, progress, **options)
    say(f"{found} Use it with `background.covariance: {{file: {out}}}`.")


@covariance_app.command()
def plot(
    source: Annotated[str, Argument(metavar="CONFIG|FILE.nc", help="A config, or a saved B.")],
    at: Annotated[str | None, Option(metavar="LAT,LON", help="By default, mid-grid.")] = None,
    variable: Annotated[str | None, Option(help="The one that is observed.")] = None,
    out: Annotated[Path, Option(metavar="FILE.png")] = Path("single-observation.png"),
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Plot what a covariance does with a single observation."""
    from jaxda.experiment.single_observation import plot_single_observation

    _refuse_to_replace(out, overwrite)
    plot_single_observation(source, overrides or (), at, variable, out)
    say(f"Wrote {out}")


def _refuse_to_replace(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another --out, or pass --overwrite")
