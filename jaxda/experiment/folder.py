"""The folder of a run: what is in it, what may be replaced, and how a broken run goes on.

config.yaml is written first and summary.json last, so the summary marks a finished run. Until
then, `restart/` holds each finished chunk's results, and the state after the last of them.
"""

import contextlib
import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxda
from jaxda.experiment import document
from jaxda.experiment.schema import FORMAT_VERSION, Config
from jaxda.io.names import listing
from jaxda.io.writers import atomic

_STAMP = "# Written by jaxda. `jaxda run` on this file repeats the run."
_TWIN = ("twin/config.yaml", "twin/background.nc", "twin/truth.nc", "twin/observations*.csv")
# In the order of removal: a folder that has lost any of them has lost its summary.
_OURS = (
    *("summary.json", "restart/state.npz", "restart/chunk-*.npz", "analysis.nc", "forecast.nc"),
    *("departures.csv", "scores.csv", "report.html", "errors.png", *_TWIN, "config.yaml"),
)


def identity(config: Config) -> dict[str, Any]:
    """All that decides a run's results."""
    settings = document.parse(document.dump(config.resolved()), "the config")
    digests = {}
    for path in document.inputs(settings):
        with path.open("rb") as file:
            digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return {"config": settings, "inputs": digests, "jaxda": jaxda.__version__}


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8")


def write_config(path: Path, settings: dict[str, Any]) -> None:
    write_text(path, f"{_STAMP}\n{document.dump(settings)}")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as temporary:
        np.savez(temporary, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)


def read_arrays(path: Path, prefix: str = "") -> dict[str, np.ndarray]:
    """Those whose names have the prefix, without it."""
    try:
        with np.load(path, allow_pickle=False) as file:
            version = file["format_version"]
            arrays = {key[len(prefix) :]: file[key] for key in file if key.startswith(prefix)}
    except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is missing or damaged: start again with --overwrite") from error
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, but this jaxda reads {FORMAT_VERSION}")
    return arrays


class Folder:
    def __init__(self, path: Path, run: dict[str, Any]) -> None:
        self.path, self.run = path, run

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system lets go when the process dies."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file: give --out a folder")
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK):
            raise PermissionError(f"{self.path} cannot be written to: choose another --out")
        with contextlib.ExitStack() as stack:
            try:
                import fcntl

                descriptor = os.open(self.path, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"another run is writing to {self.path}") from None
            except (ImportError, OSError):
                pass  # Windows, and some network file systems, have no such locks
            try:
                yield
            finally:
                if is_new and not any(self.path.iterdir()):
                    self.path.rmdir()

    def check(self, source: Path, overwrite: bool, resume: bool) -> None:
        """Refuse to replace results unasked, to replace an input, or to resume another run."""
        present, written = self._ours(), self.path / "config.yaml"
        is_stamped = written.is_file() and written.read_bytes().startswith(_STAMP.encode())
        inputs = {Path(path).resolve() for path in self.run["inputs"]}
        inputs |= set() if is_stamped and source.samefile(written) else {source.resolve()}
        if lost := inputs & {path.resolve() for path in present}:
            raise ValueError(f"the results would replace the input {lost.pop()}: use another --out")
        if not present or overwrite:
            return
        if not (resume and is_stamped):
            is_broken = is_stamped and not (self.path / "summary.json").exists()
            raise FileExistsError(
                f"{self.path} holds an unfinished run: --resume continues it, and --overwrite "
                "starts again"
                if is_broken
                else f"{self.path} already holds {listing((p.name for p in present), 4)}: choose "
                "another --out, or replace them with --overwrite"
            )
        if changes := _changes(self._earlier(), self.run):
            raise ValueError(
                f"cannot resume the run in {self.path}, since {listing(changes, 5)}: undo that, "
                "or start again with --overwrite"
            )

    def summary(self) -> dict[str, Any] | None:
        path = self.path / "summary.json"
        try:
            return json.loads(path.read_text("utf-8")) if path.exists() else None
        except ValueError:
            raise ValueError(f"{path} is damaged: start again with --overwrite") from None

    def state(self) -> dict[str, np.ndarray] | None:
        path = self.path / "restart" / "state.npz"
        return read_arrays(path) if path.exists() else None

    def clear(self) -> None:
        self._remove(self._ours())

    def begin(self) -> None:
        self.clear()
        write_config(self.path / "config.yaml", self.run["config"])

    def save(self, index: int, results: dict[str, Any], state: dict[str, Any]) -> None:
        """The state goes second, so that it never runs ahead of the results."""
        write_arrays(self._chunk(index), results)
        state = state | {"chunks": index + 1, "run": json.dumps(self.run)}
        write_arrays(self.path / "restart" / "state.npz", state)

    def chunks(self, indices: Sequence[int], prefix: str = "") -> Iterator[dict[str, np.ndarray]]:
        return (read_arrays(self._chunk(index), prefix) for index in indices)

    def finish(self, summary: dict[str, Any]) -> None:
        write_text(
            self.path / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n"
        )
        self.tidy()

    def tidy(self) -> None:
        self._remove([path for path in self._ours() if path.parent == self.path / "restart"])

    def _earlier(self) -> dict[str, Any]:
        earlier = self.run | {"config": document.read(self.path / "config.yaml")}
        if summary := self.summary():
            return earlier | {"inputs": summary.get("inputs", {})}
        state = self.state()
        return earlier if state is None else json.loads(str(state["run"]))

    def _chunk(self, index: int) -> Path:
        return self.path / "restart" / f"chunk-{index:06d}.npz"

    def _ours(self) -> list[Path]:
        return [path for pattern in _OURS for path in sorted(self.path.glob(pattern))]

    def _remove(self, paths: list[Path]) -> None:
        """And what a killed writer left of our files."""
        for pattern in map(Path, _OURS):
            partial = pattern.with_name(f".{pattern.stem}.{'?' * 8}.partial{pattern.suffix}")
            paths = paths + list(self.path.glob(str(partial)))
        for path in paths:
            path.unlink(missing_ok=True)
        for name in ("restart", "twin"):
            with contextlib.suppress(OSError):
                (self.path / name).rmdir()


def _changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before, after = (dict(document.flattened(run["config"])) for run in (old, new))
    changes = [
        f"`{key}` was {before.get(key, 'not set')} and is {after.get(key, 'not set')}"
        for key in before | after
        if before.get(key) != after.get(key) and key != "memory"
    ]
    changes += [
        f"{path} has changed"
        for path in old["inputs"] | new["inputs"]
        if old["inputs"].get(path) != new["inputs"].get(path) and not changes
    ]
    return changes + [f"jaxda {old['jaxda']} began it"] * (old["jaxda"] != new["jaxda"])
