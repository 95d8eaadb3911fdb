"""One variable of a GRIB file, through cfgrib."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxda.io.names import listing, pick

# What tells messages of one name apart, but makes no dimension.
_KINDS = ("typeOfLevel", "stepType", "dataType", "gridType", "edition")
_PARAMETER = ("discipline", "parameterCategory", "parameterNumber")  # of one with no name


def open_grib(
    path: Path, variable: str | None, select: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """A dataset of that variable alone, and what is left to `select` along its dimensions."""
    cfgrib, eccodes = _libraries()
    chosen = {key: value for key, value in select.items() if key in (*_KINDS, *_PARAMETER)}
    try:
        messages = [
            {key: message.get(key) for key in ("shortName", "cfVarName", *_KINDS, *_PARAMETER)}
            for _, message in cfgrib.FileStream(str(path), errors="raise").items()
        ]
        names = {message["cfVarName"]: message["shortName"] for message in messages}
        if variable not in names.values():
            variable = names[pick(variable, list(names), "variable")]
        _require_one_kind([m for m in messages if m["shortName"] == variable], chosen)
        options = {"filter_by_keys": chosen | {"shortName": variable}, "indexpath": ""}
        options |= {"errors": "raise", "ignore_keys": [] if "dataType" in chosen else ["dataType"]}
        dataset = xr.open_dataset(path, engine="cfgrib", decode_timedelta=False, **options)  # type: ignore[arg-type]
    except cfgrib.DatasetBuildError as error:
        raise ValueError(f"the messages of {variable} make no one array: {error}") from None
    except (eccodes.CodesInternalError, EOFError) as error:
        raise ValueError(f"the file is cut short or damaged: {error}") from error
    for array in dataset.data_vars.values():
        if array.attrs.get("units") == "unknown":
            del array.attrs["units"]
    return dataset, {key: value for key, value in select.items() if key not in chosen}


def grib_names(path: Path) -> dict[str, str | None]:
    """The variables, with their CF standard names."""
    cfgrib, eccodes = _libraries()
    try:
        messages = (message for _, message in cfgrib.FileStream(str(path), errors="raise").items())
        names = {message["cfVarName"]: message["cfName"] for message in messages}
    except (eccodes.CodesInternalError, EOFError) as error:
        raise ValueError(f"{path} is cut short or damaged: {error}") from error
    return {name: None if own == "unknown" else own for name, own in names.items()}


def _libraries() -> tuple[Any, Any]:
    try:
        import cfgrib
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise ValueError("reading GRIB needs the extra: pip install 'jaxda[grib]'") from error
    return cfgrib, eccodes


def _require_one_kind(messages: list[dict[str, Any]], chosen: Mapping[str, Any]) -> None:
    name = messages[0]["shortName"]
    left = [message for message in messages if chosen.items() <= message.items()]
    offered = left or messages
    keys = [*_KINDS, *(_PARAMETER if name == "unknown" else ())]
    values = {key: {message[key] for message in offered} for key in [*keys, *chosen]}
    if values["dataType"] == {"cf", "pf"}:
        del values["dataType"]  # a control and its perturbed forecasts are one ensemble
    telling = [key for key in values if len(values[key]) > 1 or (not left and key in chosen)]
    if telling:
        kinds = ("{" + ", ".join(f"{key}: {m[key]}" for key in telling) + "}" for m in offered)
        problem = "is of several kinds" if left else "is not of the kind that was chosen"
        raise ValueError(f"{name} {problem}. Set `select` to {listing(dict.fromkeys(kinds))}")
    if values["gridType"] == {"sh"}:
        raise ValueError(f"{name} is spherical harmonics: put it on a grid, as `cdo sp2gp` does")
