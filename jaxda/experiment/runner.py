"""A run from start to finish, chunk by chunk."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxda.experiment import document, runtime
from jaxda.experiment.assembly import Experiment, assemble
from jaxda.experiment.chunks import Carry, advance, first_carry
from jaxda.experiment.folder import Folder, identity
from jaxda.experiment.outputs import write_outputs
from jaxda.experiment.schema import Config
from jaxda.experiment.summary import summarize
from jaxda.io.names import PathLike

Progress = Callable[[str, int, int], None]


def run(
    config: PathLike,
    out: PathLike | None = None,
    *,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """What `jaxda run` does. It returns the content of summary.json.

    config:    a YAML file, or the name of a bundled experiment.
    out:       the folder of results, by default results/NAME.
    overrides: settings such as "method.members=40".
    progress:  called with what is going on, the cycles done, and their total.
    """
    if overwrite and resume:
        raise ValueError("--overwrite starts again and --resume goes on: give one of them")
    source, settings = document.locate(config), Config.load(config, overrides)
    began = time.perf_counter()
    with contextlib.ExitStack() as stack:
        stack.enter_context(runtime.configured(settings))
        compilations = stack.enter_context(runtime.compilations())
        caught = stack.enter_context(_noted())
        experiment = assemble(settings)
        folder = Folder(Path(out or default_folder(source)).expanduser(), identity(settings))
        if runtime.is_writer():
            stack.enter_context(folder.locked())
        folder.check(source, overwrite, resume)
        finished = folder.summary() if resume else None
        state = folder.state() if resume and not finished else None
        runtime.wait_for_hosts()  # all have read the folder before one writes to it
        if finished:
            if runtime.is_writer():
                folder.tidy()
            return finished

        ready = time.perf_counter()
        _run_chunks(experiment, folder, state, progress or (lambda *_: None))
        if not runtime.is_writer():
            return {}
        done = time.perf_counter()
        digest = write_outputs(experiment, folder)
        notes = list(dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning))
        summary = summarize(experiment, name_of(source), folder.run["inputs"], digest, notes)
        if "report" not in settings.output.skip:
            from jaxda.experiment.report import write_report  # matplotlib is slow to import

            write_report(experiment, folder, summary, digest)
        timings = {
            "set_up": ready - began,
            "cycles": done - ready,
            "output": time.perf_counter() - done,
            "total": time.perf_counter() - began,
            "of_which_compilation": sum(end - start for start, end in compilations),
        }
        summary["seconds"] = {name: round(seconds, 3) for name, seconds in timings.items()}
        folder.finish(summary)
        return summary


def name_of(source: Path) -> str:
    return source.parent.name if source.stem in ("case", "config") else source.stem


def default_folder(source: Path) -> Path:
    return Path("results", name_of(source))


@contextlib.contextmanager
def _noted() -> Iterator[list[warnings.WarningMessage]]:
    """Warnings are kept for the summary, where they cannot scroll away."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("default", category=UserWarning, append=True)
        yield caught


def _run_chunks(experiment: Experiment, folder: Folder, state: Any, progress: Progress) -> None:
    schedule, carry = experiment.schedule, first_carry(experiment)
    first, total = 0 if state is None else int(state["chunks"]), len(schedule.ends)
    if state is not None:
        carry = _restored(carry, state)
    for index in range(first, len(schedule)):
        stage = "Assimilating" if index < schedule.analysis_chunks else "Forecasting"
        progress(stage, schedule.progress(index), total)
        carry, results, _ = advance(experiment, carry, index)
        state = {
            f"{name}.{i}": leaf
            for name, tree in runtime.to_host(carry)._asdict().items()
            for i, leaf in enumerate(jax.tree.leaves(tree))
        }
        if runtime.is_writer():
            if index == 0:
                folder.begin()  # only now is the config known to run
            folder.save(index, results, state)
    progress("Writing", total, total)


def _restored(like: Carry, state: dict[str, Any]) -> Carry:
    def leaves(name: str) -> list[Any]:
        return [state[f"{name}.{i}"] for i in range(sum(k.startswith(f"{name}.") for k in state))]

    trees = [
        jax.tree.unflatten(jax.tree.structure(getattr(like, name)), leaves(name))
        for name in Carry._fields[1:]
    ]
    return Carry(leaves("method"), *trees)
