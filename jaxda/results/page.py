"""report.html: one page that needs no network and runs no script."""

import base64
import html
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxda import plots
from jaxda.config import document
from jaxda.config.schema import FORMAT_VERSION
from jaxda.experiment.parts import Experiment
from jaxda.io.units import spelling
from jaxda.io.writing.atomic import atomic
from jaxda.plots.canvas import png
from jaxda.results import tables
from jaxda.results.digest import LISTED_REJECTIONS, Digest
from jaxda.runs.folder import Folder, write_text

_SHOWN_TIMES = 120  # of a space-time plot

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="jaxda-format-version" content="{version}">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>
body {{font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 75rem;
 margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere}}
h2 {{margin-top: 2.2rem; border-bottom: 1px solid #ddd}}
figure {{margin: 1rem 0}} img {{max-width: 100%}}
figcaption, caption {{color: #555; text-align: left}}
.table {{overflow-x: auto; max-height: 42rem; margin: 1rem 0}}
table {{border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap}}
th, td {{padding: .15rem 1.2rem .15rem 0; border-bottom: 1px solid #eee; text-align: left}}
.warning {{background: #fff4e0; border-left: 4px solid #e69f00; padding: .4rem .8rem}}
pre {{background: #f6f6f6; padding: 1rem; overflow-x: auto}}
</style></head><body>
{body}
</body></html>
"""


def write_report(
    experiment: Experiment, folder: Folder, summary: dict[str, Any], digest: Digest
) -> None:
    (last,) = folder.chunks([experiment.schedule.analysis_chunks - 1])
    reports = pd.concat(digest.samples)
    sections = {
        "Scores": _scores(experiment, summary, digest),
        "Fields": _fields(experiment, folder, last, reports),
        "Convergence": _convergence(experiment, summary, digest, last),
        "Departures": _departures(experiment, summary, digest, reports),
        "Rejected reports": _rejected(summary, digest),
        "Config": [_tag("pre", document.dump(folder.run["config"]))],
    }
    body = list(_heading(experiment, summary))
    for title, parts in sections.items():
        if content := list(parts):
            body += [_tag("h2", title), *content]
    title = html.escape(f"{summary['name']} - jaxda")
    page = _PAGE.format(version=FORMAT_VERSION, title=title, body="\n".join(body))
    write_text(folder.path / "report.html", page)


def _tag(name: str, text: Any, attributes: str = "") -> str:
    """The one way in which text enters the page."""
    return f"<{name}{attributes}>{html.escape(str(text))}</{name}>"


def _table(table: tables.Table) -> str:
    rows = [[_tag("th", cell) for cell in table.header]]
    rows += [[_tag("td", cell) for cell in row] for row in table.rows]
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    return f'<div class="table"><table>{_tag("caption", table.title)}{body}</table></div>'


def _figure(figure: Figure | bytes, caption: str) -> str:
    image = base64.b64encode(figure if isinstance(figure, bytes) else png(figure)).decode()
    source = f'src="data:image/png;base64,{image}" alt="{html.escape(caption)}"'
    return f"<figure>{_tag('figcaption', caption)}<img {source}></figure>"


def _heading(experiment: Experiment, summary: dict[str, Any]) -> Iterator[str]:
    yield _tag("h1", summary["name"])
    if experiment.config.description:
        yield _tag("p", experiment.config.description)
    cycles, model = summary["cycles"], summary["model"] or "none"
    yield _tag(
        "p",
        f"Method: {summary['method']}. Model: {model}. {cycles:,} cycle{'s' * (cycles > 1)}, from "
        f"time {summary['start']} to {summary['last_analysis']}. jaxda "
        f"{summary['versions']['jaxda']}, in {summary['device']['precision']}.",
    )
    for warning in summary["warnings"]:
        yield _tag("p", warning, ' class="warning"')


def _scores(experiment: Experiment, summary: dict[str, Any], digest: Digest) -> Iterator[str]:
    if (table := tables.score_table(summary)) is None:
        return
    yield _table(table)
    means = digest.means("score_curves").reset_index()
    for name, rows in means[means["region"] == "all"].groupby("variable"):
        if len(rows) > 1:
            is_forecast = rows["stage"] == "forecast"
            series = {
                "analysis": rows["rmse"].mask(is_forecast),
                "background": rows["background_rmse"],
                "spread": rows["spread"],
                "no observations": rows["free_run_rmse"],
                "forecast": rows["rmse"].where(is_forecast),
            }
            times = experiment.context.clock.times(rows["step"])
            figure = plots.curves(times, series, units=summary["units"][name])
            yield _figure(figure, f"Error and spread of {name} over time.")


def _fields(
    experiment: Experiment, folder: Folder, last: dict[str, np.ndarray], reports: pd.DataFrame
) -> Iterator[str]:
    space, clock, steps = experiment.context.space, experiment.context.clock, last["steps"]
    grid = space.drawn_grid
    over_time = grid.dimensions == 1 and len(steps) > 1
    shown = slice(-_SHOWN_TIMES, None) if over_time else -1
    when = f"{'up to' if over_time else 'at'} time {clock.label(steps[-1])}"
    for index, field in enumerate(space.fields):
        own = reports[reports["variable"] == field.name]
        places = own[["y", "x"] if space.axes == ("x", "y") else list(space.axes)].to_numpy()
        is_rejected = ~own["used"] & own["background"].notna()
        options: dict[str, Any] = {"units": field.units, "times": clock.times(steps[shown])}
        options["axis_units"] = space.length_units and spelling(space.length_units)
        marks: dict[str, Any] = {"stations": places[own["used"]], "rejected": places[is_rejected]}
        values = {
            name: space.drawn(last[name][shown, space.rows(index).start])
            for name in ("truth", "background", "estimate", "variance")
            if name in last
        }
        before, after = values["background"], values["estimate"]
        caption = f"{field.name} {when}. Dots are stations, and crosses rejected reports."
        yield _figure(plots.analysis(before, after, grid, **options, **marks), caption)
        if "truth" in values:
            image = png(plots.errors(values["truth"], before, after, grid, **options))
            if index == 0:
                with atomic(folder.path / "errors.png") as temporary:
                    temporary.write_bytes(image)
            yield _figure(image, f"The errors of {field.name} {when}.")
        if "variance" in values:
            spread = {"Analysis standard deviation": np.sqrt(np.maximum(values["variance"], 0))}
            figure = plots.fields(spread, grid, stations=marks["stations"], **options)
            yield _figure(figure, f"The method's own estimate of its error {when}.")


def _convergence(
    experiment: Experiment, summary: dict[str, Any], digest: Digest, last: dict[str, np.ndarray]
) -> Iterator[str]:
    if line := tables.convergence_line(summary):
        yield _tag("p", line)
    history = {k.removeprefix("history."): v for k, v in last.items() if k.startswith("history.")}
    if "J" in history and history["J"].ndim == 1:
        yield _figure(plots.convergence(history), "The last minimization.")
    means = digest.means("cycle_curves")
    if "chi_square" in means and "observations" in means:
        means["chi-square per report"] = means["chi_square"] / means["observations"]
    for name in ("iterations", "chi-square per report", "effective_size", "inflation", "spread"):
        is_shown = name != "spread" or (
            not summary["scores"] and experiment.context.space.is_direct
        )
        if name in means and len(means) > 2 and is_shown:
            times, label = experiment.context.clock.times(means["step"]), name.replace("_", " ")
            figure = plots.curves(times, {label: means[name]}, label=label)
            yield _figure(figure, f"{label.capitalize()}, by cycle.")


def _departures(
    experiment: Experiment, summary: dict[str, Any], digest: Digest, reports: pd.DataFrame
) -> Iterator[str]:
    yield _table(tables.observation_table(summary))
    if estimated := tables.parameter_table(summary):
        yield _table(estimated)
    curves, own = digest.means("departure_curves"), {s.name: s.network for s in experiment.sources}
    for name, used in reports[reports["used"]].groupby("type", sort=False):
        units = None if own[str(name)].operator else summary["units"][used["variable"].iloc[0]]
        before, after = (used["value"] - used[key] for key in ("background", "analysis"))
        yield _figure(plots.departures(before, after, units=units), f"Departures: {name}.")
        if len(means := curves.loc[name]) > 2:
            series = {f"minus {x}": means[f"{x}_square"] ** 0.5 for x in ("analysis", "background")}
            times = experiment.context.clock.times(means["step"].astype(float))
            figure = plots.curves(times, series, label="RMS departure", units=units)
            yield _figure(figure, f"Departures over time: {name}.")


def _rejected(summary: dict[str, Any], digest: Digest) -> Iterator[str]:
    if not (counts := summary["observations"]["rejected"]):
        yield _tag("p", "None.")
        return
    yield _figure(plots.rejections(counts), "Why reports were not used.")
    rows = pd.concat(digest.rejected).drop(columns=["used", "step", "error", "analysis"])
    cells = [
        [
            "" if pd.isna(cell) else f"{cell:.6g}" if isinstance(cell, float) else cell
            for cell in row
        ]
        for row in rows.itertuples(index=False)
    ]
    is_cut = sum(counts.values()) > LISTED_REJECTIONS
    title = f"The first {LISTED_REJECTIONS}; departures.csv has all." if is_cut else "Each of them."
    yield _table(tables.Table(title, list(rows), cells))
