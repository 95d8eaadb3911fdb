"""`jaxda check`."""

from typing import Annotated

import typer
from typer import Option

from jaxda.cli.options import ConfigName, Overrides
from jaxda.cli.terminal import say
from jaxda.config.components import imported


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
    from jaxda.commands.check import check_derivatives

    own = None if adjoint is None else imported(adjoint, "--adjoint")
    failed = False
    for subject, result in check_derivatives(config, overrides or (), own, steps):
        say(f"{subject}: {result}")
        failed |= not result
    if failed:
        raise typer.Exit(1)
