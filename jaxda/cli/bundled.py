"""`jaxda list` and `jaxda init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxda.cli.options import Overwrite, refuse_to_replace
from jaxda.cli.terminal import say, show
from jaxda.config import document
from jaxda.results import tables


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


def init(
    name: Annotated[str, Argument(help="A bundled experiment.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, NAME.yaml.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Copy a bundled experiment, to edit."""
    from jaxda.runs.folder import write_text

    source = document.locate(name)
    out = out or Path()
    out = out / source.name if out.is_dir() or not out.suffix else out
    code = [path for path in document.inputs(document.read(source)) if path.suffix == ".py"]
    copies = {out: source} | {out.with_name(x.name): x for x in code if x.parent == source.parent}
    for copy in copies:
        refuse_to_replace(copy, overwrite)
    for copy, original in copies.items():
        write_text(copy, original.read_text("utf-8"))
    say(f"Wrote {' and '.join(map(str, copies))}. Edit it, and then: jaxda run {out}")
