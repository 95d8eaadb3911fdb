"""The look that all plots share."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Told apart with any common kind of color blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#777777", "#CC79A7", "#E69F00", "#56B4E9")


class _Shown(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def canvas(rows: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """Panels of so many inches each."""
    figure = _Shown(figsize=(columns * width, rows * height), dpi=100, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLORS)
        axes.tick_params(labelsize=8)
    return figure, panels


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(label: str, units: str | None) -> str:
    return literal(f"{label} ({units})" if units else label)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()
