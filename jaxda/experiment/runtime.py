"""The process that runs an experiment: precision, devices, hosts, memory and compilation."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxda.experiment.components import ConfigError
from jaxda.experiment.schema import Config
from jaxda.linalg.trees import PyTree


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


def join_hosts(hosts: str) -> None:
    """Start `jax.distributed`, from "slurm" or from "ADDRESS:PORT,PROCESSES,INDEX"."""
    if hosts == "slurm":
        if "SLURM_PROCID" not in os.environ:
            raise ValueError("--hosts slurm works only in a process that srun started")
        jax.distributed.initialize(cluster_detection_method="slurm")
        return
    match = re.fullmatch(r"(.+:\d+),(\d+),(\d+)", hosts)
    if not match or int(match[3]) >= int(match[2]):
        raise ValueError(
            f"--hosts takes slurm, or ADDRESS:PORT,PROCESSES,INDEX with INDEX from 0, not {hosts!r}"
        )
    jax.distributed.initialize(
        match[1],
        int(match[2]),
        int(match[3]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=match[1],
    )


def is_writer() -> bool:
    return jax.process_index() == 0


def wait_for_hosts() -> None:
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import sync_global_devices

        sync_global_devices("jaxda")


def devices(config: Config) -> list[Any]:
    """The devices of the run. One that was asked for and is absent is an error."""
    try:
        present = jax.devices(config.device)
    except RuntimeError:
        extra = {"gpu": "cuda", "tpu": "tpu"}.get(str(config.device))
        raise ConfigError(
            f"`device`: JAX finds no {config.device}"
            + (f". Install its support with pip install 'jaxda[{extra}]'" if extra else "")
        ) from None
    if config.devices == "all" or (config.devices is None and jax.process_count() > 1):
        return present
    wanted = config.devices or 1
    if wanted > len(present):
        raise ConfigError(
            f"`devices`: {wanted} were asked for, but JAX has {len(present)} "
            f"({present[0].platform}); JAX_NUM_CPU_DEVICES={wanted} splits a CPU for testing"
        )
    if len({device.process_index for device in present[:wanted]}) < jax.process_count():
        raise ConfigError(f"`devices`: {wanted} would leave a process idle; use `devices: all`")
    return present[:wanted]


@contextlib.contextmanager
def configured(config: Config) -> Iterator[None]:
    """The config's precision and device, for the block alone."""
    local = next(d for d in devices(config) if d.process_index == jax.process_index())
    # An External model's threads see the process's setting, which a caller's `jax.enable_x64`
    # hides from this thread. So it is read from another, and both are set.
    with ThreadPoolExecutor(1) as thread:
        before = thread.submit(jax.dtypes.canonicalize_dtype, np.float64).result() == np.float64
    is_double = config.precision == "float64"
    jax.config.update("jax_enable_x64", is_double)
    device = jax.default_device(local) if config.device else contextlib.nullcontext()
    try:
        with jax.enable_x64(is_double), device:
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


def to_host(tree: PyTree) -> PyTree:
    """NumPy copies, gathered from all hosts, which a later donation cannot spoil."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            everywhere = NamedSharding(leaf.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
            leaf = jax.jit(_same, out_shardings=everywhere)(leaf)
        return np.array(leaf)

    return jax.tree.map(fetch, tree)


def _same(array: jax.Array) -> jax.Array:
    return array


def require_memory(config: Config, values: float, what: str) -> None:
    """Refuse a request for more floating values than `memory`, or the machine, has room for."""
    needed, limit = values * np.dtype(config.precision).itemsize, _memory(config)
    if needed > limit:
        raise ConfigError(
            f"{what} would need about {needed / 1e9:,.3g} GB of memory, and the limit is "
            f"{limit / 1e9:,.3g} GB: ask for less, or raise the limit with the key `memory`"
        )


def _memory(config: Config) -> float:
    if config.memory is not None:
        if not (match := re.fullmatch(r"(\d+\.?\d*) *([MGT])(i?)B", config.memory, re.IGNORECASE)):
            raise ConfigError(f"`memory` needs units, as in '16GB', not {config.memory!r}")
        return float(match[1]) * (1024 if match[3] else 1000) ** (
            "KMGT".index(match[2].upper()) + 1
        )
    limit = 64e9  # where the system will not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit * jax.process_count()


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
