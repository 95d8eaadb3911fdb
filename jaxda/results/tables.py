"""A summary as tables of text, for the terminal and the report alike."""

from typing import Any, NamedTuple

_LISTED_TIMES = 6
_LISTED_ROWS = 20
_HEADINGS = {
    "free_run_rmse": "no observations",
    "background_rmse": "background",
    "rmse": "result",
    "spread": "spread",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:,}" if isinstance(value, int) else f"{value:#.4g}".rstrip(".")


def _label(value: Any) -> str:
    return (
        f"{value:g}"
        if isinstance(value, float)
        else str("" if value is None else value).replace(":00Z", "Z")
    )


def score_table(summary: dict[str, Any]) -> Table | None:
    if not (scores := summary["scores"]):
        return None
    rows = scores.get("by_time", [])
    is_short = 0 < len({row["step"] for row in rows}) <= _LISTED_TIMES
    rows = rows if is_short else scores["overall"]
    if is_short and len(rows) > _LISTED_ROWS:
        rows = [row for row in rows if row["region"] == "all"]
    labels = [
        key for key in ("variable", "level", "region") if len({row.get(key) for row in rows}) > 1
    ]
    labels = ["stage", "time" if is_short else "times", *labels]
    measures = [key for key in _HEADINGS if any(row[key] is not None for row in rows)]
    units = ", ".join(dict.fromkeys(filter(None, summary["units"].values())))
    against = {"truth": "the twin's truth", "fields": "the verifying fields"}
    title = f"RMS error against {against.get(scores['against'], scores['against'])}"
    return Table(
        title + (f" ({units})" if units else ""),
        [*labels, *(_HEADINGS[key] for key in measures)],
        [
            [
                *(_label(row[key]) for key in labels),
                *(number(row[key]) for key in measures),
            ]
            for row in rows
        ],
    )


def observation_table(summary: dict[str, Any]) -> Table:
    rows = [
        [
            name,
            number(kind["reports"]),
            number(kind["used"]),
            *(number(kind.get(f"minus_{x}", {}).get("rms")) for x in ("background", "analysis")),
            ", ".join(f"{count:,} {why}" for why, count in kind["rejected"].items()),
        ]
        for name, kind in summary["observations"]["types"].items()
    ]
    title = "Simulated observations" if summary["is_twin"] else "Observations"
    return Table(title, ["type", "reports", "used", "RMS O-B", "RMS O-A", "rejected"], rows)


def parameter_table(summary: dict[str, Any]) -> Table | None:
    if not (rows := summary.get("parameters")):
        return None
    labels = [key for key in ("parameter", "group", "predictor") if any(row[key] for row in rows)]
    numbers = [key for key in ("value", "std") if any(row[key] is not None for row in rows)]
    cells = [
        [*(row[key] or "" for key in labels), *(number(row[key]) for key in numbers)]
        for row in rows[:_LISTED_ROWS]
    ]
    rest = f": the first {len(cells)} of {len(rows):,}" * (len(cells) < len(rows))
    return Table(f"Parameters at the last analysis{rest}", [*labels, *numbers], cells)


def convergence_line(summary: dict[str, Any]) -> str | None:
    convergence = summary["convergence"]
    if "stops" not in convergence:
        return None
    words = {"max_iterations": "used their budget", "round_off": "reached round-off"}
    stops = ", ".join(
        f"{count:,} {words.get(why, why.replace('_', ' '))}"
        for why, count in convergence["stops"].items()
    )
    return (
        f"Minimizations: {stops}. They took {convergence['mean_per_cycle']['iterations']:.3g} "
        "iterations on average, and cut the gradient to "
        f"{convergence['worst_gradient_reduction']:.1e} of its first size or less."
    )
