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
    refuse_to_replace(out, overwrite)
    write_text(out, source.read_text("utf-8"))
    say(f"Wrote {out}. Edit it, and then: jaxda run {out}")
