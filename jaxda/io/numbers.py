"""Numbers as people write them: decimal commas, grouped digits and marks for missing values."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterable

import numpy as np

MISSING_TEXT = frozenset(
    {"", "M", "MM", "-", "--", "---", ".", "?", "\u2013", "\u2014", "NaN", "NaT", "\\N"}
    | {
        form
        for word in ("nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing")
        for form in (word, word.upper(), word.title())
    }
)
MISSING_NUMBERS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
HUGE = 1e30  # netCDF's default fill is 9.97e36, and JEDI's is -3.37e38

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, group in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


class CellError(ValueError):
    """A cell that cannot be read. The table adds the file, the line and the column."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(f"{cell!r} {problem}")
        self.cell = cell


def stray_fill(values: np.ndarray) -> float | None:
    """A value such as 999.9 or -32767 that lies far beyond all others, as only a fill does."""
    sizes = np.nan_to_num(np.abs(values))
    if not sizes.size:
        return None
    extreme = values.flat[sizes.argmax()]
    if not re.fullmatch(r"-?(99+(\.9+)?|3276[78]|65535)", f"{extreme:.7g}"):
        return None
    others = sizes[values != extreme].max(initial=0)
    return float(extreme) if 0 < 3 * others < abs(extreme) else None


def readings(cell: str) -> str:
    """The decimal marks under which a cell is a number: '.', ',', both or neither."""
    cell = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    return ("." if _FORMS["."].fullmatch(cell) else "") + (
        "," if _FORMS[","].fullmatch(cell) else ""
    )


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell shows beyond doubt, as 1,5 does and 1,500 does not."""
    return {marks for marks in map(readings, cells) if len(marks) == 1}


def parse_numbers(
    cells: list[str], decimal: str | None, marks_elsewhere: Collection[str]
) -> np.ndarray:
    """Floats from cells that are not missing. `marks_elsewhere` are those of the whole table."""
    joined = "\0".join(cells)
    known = decimal or "".join(marks_elsewhere)
    # The quick way, where Python's own reading cannot be a misreading.
    if "_" not in joined and ("." not in joined or known == "."):
        with contextlib.suppress(ValueError):
            plain = joined.replace(",", ".").split("\0") if known == "," and cells else cells
            values = np.array(plain, dtype=float)
            if np.isfinite(values).all():
                return values
    possible = [readings(cell) for cell in cells]
    shown = {marks for marks in possible if len(marks) == 1} or set(marks_elsewhere)
    # With no evidence, a point is a decimal point, unless 1.120 stands beside 963.
    if not shown and not any(len(cell) == 3 and cell.isdigit() for cell in cells):
        shown = {"."}
    values = np.empty(len(cells))
    for index, (cell, marks) in enumerate(zip(cells, possible, strict=True)):
        if not marks:
            raise CellError(cell, "is not a number. If it marks a gap, add it to `missing`")
        if decimal and decimal not in marks:
            raise CellError(cell, f"is not a number with `decimal` set to {decimal!r}")
        if not decimal and "." in marks_elsewhere and re.fullmatch(r"[+-]?0\d+,\d", cell):
            raise CellError(cell, "looks like a value and its flag. Split the column in two")
        mark = decimal or marks[0]
        if not decimal and len(marks) == 2 and ("," in cell or "." in cell):
            mark = "," if "," in cell else "."
            if shown != {mark}:
                raise CellError(
                    cell, "may hold a decimal mark or a thousands mark. Set `decimal` to '.' or ','"
                )
        text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
        values[index] = float(text.translate(_TO_PYTHON[mark]))
    return values


def parse_degrees(
    cells: list[str], hemispheres: str, parser: Callable[[list[str]], np.ndarray]
) -> np.ndarray:
    """Angles that may end in a degree sign, and in one of the two `hemispheres` for + and -."""
    joined = "".join(cells)
    if not any(mark in joined for mark in hemispheres + "°"):
        return parser(cells)
    signs = [-1 if cell[-1] == hemispheres[1] and cell[0] != "-" else 1 for cell in cells]
    bare = [cell.rstrip(hemispheres + "° ") for cell in cells]
    try:
        return parser(bare) * signs
    except CellError as error:
        raise CellError(cells[bare.index(error.cell)], "is not in decimal degrees") from None
