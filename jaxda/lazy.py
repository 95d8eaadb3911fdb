"""Names that load on first use, so that importing a room costs only what is used of it."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def on_first_use(
    namespace: dict[str, Any], modules: Mapping[str, Sequence[str]]
) -> Callable[[str], Any]:
    """A package's `__getattr__`, given its globals and the names by their modules."""
    home = {name: module for module, names in modules.items() for name in names}

    def load(name: str) -> Any:
        if name not in home:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        namespace[name] = getattr(importlib.import_module(f"jaxda.{home[name]}"), name)
        return namespace[name]

    namespace.setdefault("__dir__", lambda: sorted({*namespace, *home}))
    return load
