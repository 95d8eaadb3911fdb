"""From a config's settings to the arguments of `assimilate`. `run` and `train` do it all."""

from typing import TYPE_CHECKING

from jaxda.lazy import on_first_use

if TYPE_CHECKING:
    from jaxda.commands.run import run
    from jaxda.commands.train import train

__all__ = ["run", "train"]
__getattr__ = on_first_use(globals(), {"commands.run": ["run"], "commands.train": ["train"]})
