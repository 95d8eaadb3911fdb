"""Rows with no value, whose other cells must not decide how a table is read."""

import contextlib
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxda.io.tables.table import Table

_BLANK = {"f": np.nan, "M": "NaT", "O": ""}


def despite_gaps(
    table: Table, has_value: np.ndarray, read: Callable[[Table], np.ndarray]
) -> np.ndarray:
    """`read` gives an entry a row. Those of the rows with a value are as if there were no others.

    The other rows get their entries too if they can be read alike, and are otherwise left blank.
    They may settle what the rest leaves open, such as the order of a date.
    """
    if has_value.all() or not has_value.any():
        return read(table)
    whole = None
    with contextlib.suppress(ValueError):
        whole = read(table)
    try:
        part = read(table.rows(has_value))
    except ValueError:
        if whole is None:
            raise
        return whole
    if whole is not None and pd.Series(whole[has_value]).equals(pd.Series(part)):
        return whole
    entries = np.full(len(has_value), _BLANK[part.dtype.kind], part.dtype)
    entries[has_value] = part
    return entries
