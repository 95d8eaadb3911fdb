"""One warning, with its cause, for a loop in which every call compiles again.

Calls belong to one loop if each continues the one before, or if they differ only in functions that
were made anew from the same code and values. Runs of different problems do neither.
"""

import contextlib
import dataclasses
import functools
import inspect
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxda.cycling.result import Restart
from jaxda.cycling.streaming import Stream

_PATIENCE = 5  # calls in a row that compile


class _Array(NamedTuple):
    dtype: Any
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"{self.dtype}{list(self.shape)}"


class _Callable(NamedTuple):
    """A function, the code that it was made from, and the values that it held at the time."""

    itself: Any
    code: Any
    held: tuple[Any, ...]


class _History(threading.local):
    traces = 0
    end: int | None = None  # the step that the last call reached
    arguments: dict[str, Any] | None = None  # of the last call, if it compiled
    repeats = 0
    has_warned = False


_history = _History()


def note_trace() -> None:
    """For the compiled function to call, which runs only when it is traced."""
    _history.traces += 1


@contextlib.contextmanager
def watching(inputs: Any, save: tuple[str, ...], start: Restart | None, stream: Stream) -> Iterator:
    """Around a call of the compiled function."""
    history, traces = _history, _history.traces
    yield
    method, problem, values, types, cycles = inputs
    arguments = {
        "model": problem.model,
        "observations": {"values": values, "types": types},
        "prior": problem.prior,
        "model_error": problem.model_error,
        "method": method,
        "save": " ".join(save),
        "the spacing of the steps": cycles,
    }
    has_compiled = history.traces > traces and stream.is_concrete
    before, now = history.arguments, dict(_described(arguments, "")) if has_compiled else None
    continues = start is not None and start.step == history.end
    history.end, history.arguments = int(cycles.end[-1]), now
    changes: dict[str, tuple[Any, Any]] = {}
    if before is not None and now is not None:
        pairs = {name: (before.get(name), now.get(name)) for name in now | before}
        changes = {name: pair for name, pair in pairs.items() if not _equal(*pair)}
    remade = [name for name, pair in changes.items() if _is_remade(*pair)]
    is_same_problem = all(name in remade and _holds_same(*changes[name]) for name in changes)
    if not changes or not (is_same_problem or (continues and (stream.is_lone or remade))):
        history.repeats, history.has_warned = 1, history.has_warned and continues
        return
    history.repeats += 1
    if history.repeats >= _PATIENCE and not history.has_warned:
        history.has_warned = True
        name = next(iter(remade or changes))
        warnings.warn(
            f"assimilate has compiled again in each of {history.repeats} calls, because "
            + _cause(name, *changes[name]),
            RuntimeWarning,
            stacklevel=4,
        )


def _cause(name: str, before: Any, now: Any) -> str:
    if isinstance(now, _Callable):
        return (
            f"{name.removesuffix('.function')} is a new function each time: define it once, "
            "outside the loop, and keep what changes in the arrays of an equinox.Module, or in "
            "the observations' context"
        )
    if name.startswith("observations"):
        remedy = "keep the number of slots and times fixed, with NaN for the missing values"
    elif isinstance(now, float):
        remedy = "give that number as an array, with jnp.asarray"
    else:
        remedy = "only the values in arrays can change without compiling"
    return f"{name} changed from {before!r:.60} to {now!r:.60}: {remedy}"


def _described(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    """All that a compiled program depends on, by its dotted name."""
    if eqx.is_array(node):
        yield name, _Array(node.dtype, node.shape)
        return
    if isinstance(node, eqx.Module):
        children = {f.name: getattr(node, f.name, None) for f in dataclasses.fields(node)}
    elif isinstance(node, dict):
        children = node
    elif jax.tree_util.all_leaves([node]):
        yield name, _callable(node) if callable(node) else node
        return
    else:
        pairs = jax.tree.leaves_with_path(node, lambda x: x is not node)
        children = {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}
    if isinstance(node, eqx.Module | dict) or node is None:
        yield f"the type of {name}" if name else "", type(node)
    for key, child in children.items():
        yield from _described(child, f"{name}.{key}".lstrip("."))


def _callable(function: Any) -> _Callable:
    inner, held = inspect.unwrap(function), []
    if isinstance(inner, functools.partial):
        held = [*inner.args, *inner.keywords.values()]
        inner = inner.func
    if not inspect.isfunction(inner):
        return _Callable(function, type(inner), (*held, *getattr(inner, "__dict__", {}).values()))
    for cell in inner.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            held.append(cell.cell_contents)
    return _Callable(function, inner.__code__, (*held, *(inner.__defaults__ or ())))


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, _Callable) and isinstance(b, _Callable):
        a, b = a.itself, b.itself
    return a is b or (type(a) is type(b) and (a == b) is True)


def _is_remade(a: Any, b: Any) -> bool:
    return isinstance(a, _Callable) and isinstance(b, _Callable) and a.code is b.code


def _holds_same(a: _Callable, b: _Callable) -> bool:
    def same(x: Any, y: Any) -> bool:
        return x is y or (type(x) is type(y) and isinstance(x, int | float | str) and x == y)

    return len(a.held) == len(b.held) and all(map(same, a.held, b.held))
