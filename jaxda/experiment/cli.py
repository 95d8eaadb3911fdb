"""The command line."""

import contextlib
import errno
import gc
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import rich.box
import rich.console
import rich.progress
import rich.table
import rich.text
import typer
from typer import Argument, Option

import jaxda
from jaxda.experiment import document, runner, runtime, tables, training
from jaxda.experiment.components import imported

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
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Resume = Annotated[bool, Option("--resume", help="Go on with a run that was interrupted.")]

_EXPECTED = (ValueError, TypeError, OSError, FloatingPointError, NotImplementedError)
_debugging = {"traceback": False}


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 1 after an error, 2 for wrong usage, and 130 after Ctrl-C."""
    gc.freeze()  # the collector need not walk the imported modules again, or at the exit
    runtime.use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}", True)
            app(arguments, prog_name="jaxda")
    except Exception as error:
        if _debugging["traceback"]:
            raise
        _say(f"error: {_explained(error)}", True)
        sys.exit(1)


def _explained(error: Exception) -> str:
    message = str(error).strip().split("\n\n")[0].split("\n-----")[0]
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.strerror}: make room, and go on with --resume"
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in message:
        return f"out of memory: use fewer members or a shorter window or chunk ({message})"
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
    ours = (str(Path(jaxda.__file__).parent), sys.prefix, sys.base_prefix, "<")
    own = [f for f in frames if not f.filename.startswith(ours) and "-packages" not in f.filename]
    place = (
        f" (at {own[-1].filename}, line {own[-1].lineno})"
        if own and ".py" in own[-1].filename
        else ""
    )
    if isinstance(error, _EXPECTED):
        return message + place
    return f"{type(error).__name__}: {message}{place}. `jaxda --traceback ...` shows more"


def _say(text: str, is_error: bool = False) -> None:
    print(_printable(text), file=sys.stderr if is_error else sys.stdout, flush=True)


def _printable(text: str) -> str:
    """A file's text cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _show(table: tables.Table | None) -> None:
    if table is not None:
        shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for heading in table.header:
            shown.add_column(rich.text.Text(heading), overflow="fold")
        for row in table.rows:
            shown.add_row(*(rich.text.Text(_printable(cell)) for cell in row))
        _say(f"\n{table.title}")
        rich.console.Console(width=None if sys.stdout.isatty() else 200).print(shown)


@contextlib.contextmanager
def _progress_bar() -> Iterator[runner.Progress]:
    """A bar on a terminal, and a line for each tenth of the run in a log."""
    console = rich.console.Console(stderr=True)
    bar = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=2,
        disable=not (console.is_terminal and runtime.is_writer()),
    )
    task, logged = bar.add_task("Setting up", total=None), set()

    def update(stage: str, done: int, total: int) -> None:
        bar.update(task, description=stage, completed=done, total=total)
        if bar.disable and runtime.is_writer() and (stage, 10 * done // total) not in logged:
            logged.add((stage, 10 * done // total))
            _say(f"{stage}: {done} of {total}", True)

    try:
        with contextlib.nullcontext() if bar.disable else bar:
            yield update
    except KeyboardInterrupt:
        _say("Interrupted. A run or a sweep goes on from here with --resume.", True)
        raise typer.Exit(130) from None


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, Option("--version", help="Show the version.")] = False,
    traceback: Annotated[bool, Option("--traceback", help="Show where an error arose.")] = False,
) -> None:
    _debugging["traceback"] = traceback
    if version:
        _say(f"jaxda {jaxda.__version__}")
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
    with _progress_bar() as progress:
        options: dict[str, Any] = {"overwrite": overwrite, "resume": resume, "progress": progress}
        summary = runner.run(config, out, overrides=overrides or (), **options)
    if not runtime.is_writer():
        return
    _show(tables.observation_table(summary))
    _show(tables.score_table(summary))
    _say("")
    if line := tables.convergence_line(summary):
        _say(line)
    for warning in summary["warnings"]:
        _say(f"warning: {warning}", True)
    seconds = summary["seconds"]
    _say(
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
    try:
        summary = training.train(
            config, out, overrides=overrides or (), progress=lambda p: _say(str(p), True), **options
        )
    except KeyboardInterrupt:
        _say("Interrupted. The training goes on from its last report with --resume.", True)
        raise typer.Exit(130) from None
    for name, value in summary["parameters"].items():
        _say(f"{name}: {value:.6g}")
    _say(f"Trained in {summary['seconds']:.1f} s. To use it: jaxda run {out / 'trained.yaml'}")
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
        _say(f"{subject}: {result}")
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
    _show(
        tables.Table(
            "`jaxda run NAME` runs one, and `jaxda init NAME` copies it.", ["name", ""], rows
        )
    )


@app.command()
def init(
    name: Annotated[str, Argument(help="A bundled experiment.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, NAME.yaml.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Copy a bundled experiment, to edit."""
    from jaxda.experiment.folder import write_text

    source = document.locate(name)
    out = out or Path()
    out = out / source.name if out.is_dir() or not out.suffix else out
    _refuse_to_replace(out, overwrite)
    write_text(out, source.read_text("utf-8"))
    _say(f"Wrote {out}. Edit it, and then: jaxda run {out}")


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
    with _progress_bar() as progress:
        planned = Sweep(config, out, overrides or [], vary or [], seeds, keep)
        table = planned.run(overwrite, resume, progress)
    _show(table)
    _say(f"\nEvery run is in {out / 'sweep.csv'}")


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
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Estimate B by the NMC method or from an ensemble, from a cycled run or from your files."""
    from jaxda.experiment.estimation import Samples, estimate_covariance

    _refuse_to_replace(out, overwrite)
    samples = Samples(lead, ensemble, members, long, short, variable or None, level)
    with _progress_bar() as progress:
        options: dict[str, Any] = {"std_by": std_by, "correlation": correlation, "rescale": rescale}
        found = estimate_covariance(config, overrides or (), samples, out, progress, **options)
    _say(f"{found} Use it with `background.covariance: {{file: {out}}}`.")


@covariance_app.command()
def plot(
    source: Annotated[str, Argument(metavar="CONFIG|FILE.nc", help="A config, or a saved B.")],
    at: Annotated[str | None, Option(metavar="LAT,LON", help="By default, mid-grid.")] = None,
    variable: Annotated[str | None, Option(help="The one that is observed.")] = None,
    out: Annotated[Path, Option(metavar="FILE.png")] = Path("single-observation.png"),
    overrides: Overrides = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Plot what a covariance does with a single observation."""
    from jaxda.experiment.single_observation import plot_single_observation

    _refuse_to_replace(out, overwrite)
    plot_single_observation(source, overrides or (), at, variable, out)
    _say(f"Wrote {out}")


def _refuse_to_replace(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another --out, or pass --overwrite")
