"""The folder of a training: what is in it, what may be replaced, and its parameter files."""

import shutil
from pathlib import Path
from typing import Any

from jaxda.io.names import listing
from jaxda.io.writing.atomic import atomic
from jaxda.learning import storage
from jaxda.linalg.trees import PyTree
from jaxda.runs.folder import Folder, changes, read_record

_PROGRESS = ("parameters.npz", "parameters.round*.npz", "stage-[0-9]*.npz")
_OURS = ("training.json", "trained.yaml", "report.html", *_PROGRESS)


class TrainingFolder:
    def __init__(self, folder: Folder) -> None:
        self.path, self.run = folder.path.resolve(), folder.run
        self.record, self.config, self.report, self.parameters = (self.path / x for x in _OURS[:4])

    def make_room(self, source: Path, overwrite: bool, resume: bool) -> None:
        paths = [path for pattern in _OURS for path in self.path.glob(pattern)]
        if lost := set(paths) & {
            source.resolve(),
            *(Path(x).resolve() for x in self.run["inputs"]),
        }:
            raise ValueError(f"the results would replace the input {lost.pop()}: use another --out")
        earlier = read_record(self.record, "version") if resume else None
        if overwrite or not any(path.suffix == ".npz" for path in paths):
            if self.report in paths and self.record not in paths and not overwrite:
                raise FileExistsError(
                    f"{self.path} already holds a report.html: choose another --out, or replace it "
                    "with --overwrite"
                )
            for path in paths:
                path.unlink()
        elif earlier is None:
            raise FileExistsError(
                f"{self.path} already holds a training: --resume continues it, and --overwrite "
                "starts again"
            )
        elif changed := changes(earlier, self.run):
            raise ValueError(
                f"cannot resume the training in {self.path}, since {listing(changed, 5)}: undo "
                "what has changed, or start again with --overwrite"
            )

    def stage_file(self, number: int, is_all: bool) -> Path:
        """Until its end, a stage saves only what it trains: in parameters.npz, if that is all."""
        file = self.parameters if is_all else self.path / f"stage-{number}.npz"
        if number == 1 and self.parameters.exists() and not file.exists():
            self.parameters.replace(file)  # the first release knew no stages
        return file

    def complete(self, file: Path, system: PyTree, parts: list[str], **entries: Any) -> None:
        """Give a stage's file all the `parts` learned so far, and make it the parameter file."""
        header, arrays = storage.read(file)
        header = {key: x for key, x in header.items() if key not in ("parts", "architecture")}
        labels = {name.partition("/")[0] for name in arrays} - {"parameters"}
        groups = {label: storage.group(arrays, label) for label in sorted(labels)}
        storage.write(file, system, parts, header | entries, **groups)
        if file != self.parameters:
            with atomic(self.parameters) as temporary:
                shutil.copyfile(file, temporary)
