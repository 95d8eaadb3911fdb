"""Keeping compiled programs between runs, and timing their compilation."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax


def use_compilation_cache() -> None:
    """Keep compiled programs in JAX_COMPILATION_CACHE_DIR, or else in the user's cache folder."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
        root = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or "~/.cache"
        folder = Path(os.path.expanduser(root), "jaxda")
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # An entry cut short by a kill or a full disk only costs its compilation. Should JAX reword
    # this warning, it is merely shown, and a test notices.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


@contextlib.contextmanager
def compilations() -> Iterator[list[tuple[float, float]]]:
    """When JAX was tracing, lowering or compiling within the block, as disjoint spans.

    JAX does not promise these events. Without them no time counts as compiling, and a test notices.
    """
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            while spans and spans[-1][0] >= start_time:  # those nested in this one
                spans.pop()
            spans.append((start_time, end_time))

    with contextlib.ExitStack() as stack:
        with contextlib.suppress(AttributeError):
            unregister = jax.monitoring.unregister_event_time_span_listener
            jax.monitoring.register_event_time_span_listener(listen)
            stack.callback(unregister, listen)
        yield spans
