"""Calling a user's function for each member on the host, in turn or in other processes."""

import atexit
import functools
import pickle
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxda.linalg.trees import PyTree


def by_member(arguments: PyTree, axes: int) -> tuple[tuple[int, ...], Iterable[PyTree]]:
    """The shape of the leading axes that `vmap` adds, and a copy of each member's arguments."""
    arguments = jax.tree.map(np.asarray, arguments)
    members = np.broadcast_shapes(*(x.shape[:axes] for x in jax.tree.leaves(arguments)))
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.broadcast_to(x, members + x.shape[axes:]) for x in leaves]
    return members, (
        jax.tree.unflatten(structure, [np.array(x[i]) for x in leaves]) for i in np.ndindex(members)
    )


def call_each(function: Callable[..., Any], calls: Iterable[Any], processes: int) -> Iterable[Any]:
    """function(*arguments) for each, in order. The processes stay for the next call."""
    if processes == 1:
        return (function(*arguments) for arguments in calls)
    import loky

    calls = list(calls)
    try:
        batch = -(-len(calls) // (4 * processes))
        return list(_pool(processes).map(function, *zip(*calls, strict=True), chunksize=batch))
    except pickle.PicklingError as error:
        raise TypeError(
            "with processes=, the function is sent to other processes, and this one cannot be "
            "pickled: open files, libraries and locks inside it, or give processes=1"
        ) from error
    except loky.BrokenProcessPool as error:
        _pool.cache_clear()
        raise RuntimeError(
            "a process that ran a member died, or could not import the function: try it with "
            "processes=1, and keep it in a module on sys.path"
        ) from error


@functools.cache
def _pool(processes: int) -> Any:
    """One for all of XLA's threads. Its processes are not forks, and leave after a minute idle."""
    import loky

    pool = loky.ProcessPoolExecutor(processes, timeout=60)
    atexit.register(pool.shutdown)
    return pool
