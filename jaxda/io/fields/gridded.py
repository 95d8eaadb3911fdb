"""Reading fields from netCDF and GRIB files."""

import contextlib
import dataclasses
import glob
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxda.io.fields.axes import choose, has_role
from jaxda.io.fields.calendars import with_dates
from jaxda.io.fields.canonical import canonical
from jaxda.io.fields.field import Field
from jaxda.io.fields.grib import grib_names, open_grib
from jaxda.io.names import PathLike, as_list, existing, is_several, listing, naming, pick
from jaxda.io.tables.ioda import is_netcdf
from jaxda.io.units import convert
from jaxda.io.writing.atomic import FORMAT_VERSION


def read_field(
    path: PathLike | Sequence[PathLike],
    variable: str | None = None,
    *,
    level: Any = None,
    time: Any = None,
    member: Any = None,
    units: str | None = None,
    select: Mapping[str, Any] | None = None,
) -> Field:
    """Read one variable of a netCDF or GRIB file, converted to `units` if they are given.

    `level`, `time` and `member` each take one label (500, "500hPa", "2017-01-01T12:00Z", "first",
    "last"), which drops that axis, or a list or "all", which keeps it. `select` picks one label
    along any other dimension, as in {"step": "48h"}. Several paths, or a pattern with *, are
    joined along time where their times differ and along member where they do not.
    """
    paths = [match for item in as_list(path) for match in _expand(item)]
    if not paths:
        raise ValueError("the list of files is empty")
    wanted = {"member": member, "time": time, "level": level}
    if len(paths) == 1:
        field = _read(paths[0], variable, wanted, select or {})
    else:
        whole = {"member": "all", "time": "all", "level": level}
        field = _join(paths, [_read(p, variable, whole, select or {}) for p in paths], wanted)
    if units is None:
        return field
    with naming(f"{paths[0]}, variable {field.name!r}"):
        values = convert(field.values, field.units, units)
    return dataclasses.replace(field, values=values, units=units)


def standard_names(path: PathLike) -> dict[str, str | None]:
    """A file's variables, with the CF standard names of those that state one."""
    with existing(path).open("rb") as file:
        head = file.read(1024)
    if is_netcdf(head):
        with naming(path), xr.open_dataset(path, engine="netcdf4", decode_cf=False) as dataset:
            return {str(k): v.attrs.get("standard_name") for k, v in dataset.data_vars.items()}
    return grib_names(Path(path)) if b"GRIB" in head else {}


def _expand(path: PathLike) -> list[Path]:
    path = Path(path).expanduser()
    if path.exists() or not set("*?[") & set(str(path)):
        return [existing(path)]
    if matches := sorted(glob.glob(str(path))):
        # By length first, so that member2 comes before member10.
        return [existing(match) for match in sorted(matches, key=len)]
    raise FileNotFoundError(f"no file matches {path}")


@contextlib.contextmanager
def _open(path: Path, variable: str | None, select: Mapping[str, Any]) -> Iterator[xr.DataArray]:
    with path.open("rb") as file:
        head = file.read(1024)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        if is_netcdf(head):
            dataset = _open_netcdf(path)
        elif head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"BZh")):
            raise ValueError("this is a zip archive or a compressed file: unpack it")
        elif b"GRIB" in head:
            dataset, select = open_grib(path, variable, select)
            variable = None  # it holds no other
        else:
            raise ValueError("this is neither netCDF nor GRIB")
        with dataset:
            if dataset.attrs.get("jaxda_format_version", 0) > FORMAT_VERSION:
                raise ValueError("a newer jaxda wrote this file: upgrade to read it")
            if head.startswith(b"CDF") and path.stat().st_size < _stored_bytes(dataset):
                raise ValueError("the file is cut short")  # the library would supply zeros
            array = _variable(with_dates(dataset), variable)
            for name, label in select.items():
                array = _select(array, name, label)
            yield array


def _open_netcdf(path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except ValueError:  # times such as months since a date stay numbers
        return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, decode_times=False)


def _stored_bytes(dataset: xr.Dataset) -> int:
    stored = (v for v in dataset.variables.values() if v.dtype.kind in "fiu")
    return sum(v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize for v in stored)


def _read(
    path: Path, variable: str | None, wanted: Mapping[str, Any], select: Mapping[str, Any]
) -> Field:
    with opened(path, variable, select) as array:
        return canonical(array, wanted)


@contextlib.contextmanager
def opened(path: Path, variable: str | None, select: Mapping[str, Any]) -> Iterator[xr.DataArray]:
    """The variable, not yet read from the disk. Errors within the block name the file."""
    try:
        with naming(path), _open(path, variable, select) as array:
            yield array
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short or damaged: {error}") from error


def _variable(dataset: xr.Dataset, variable: str | None) -> xr.DataArray:
    bounds = {v.attrs.get("bounds") for v in dataset.variables.values()}
    mappings = {v.attrs.get("grid_mapping") for v in dataset.variables.values()}
    dataset = dataset.set_coords(
        name
        for name, v in dataset.data_vars.items()
        if name != variable
        and (name in mappings or any(has_role(name, v.attrs, r) for r in ("latitude", "longitude")))
    )
    present = [str(n) for n, v in dataset.data_vars.items() if v.dtype.kind in "fiub"]
    if not present:
        raise ValueError("there is no field, or only in groups, which are not read")
    return dataset[pick(variable, [name for name in present if name not in bounds], "variable")]


def _select(array: xr.DataArray, name: str, label: Any) -> xr.DataArray:
    if name not in (*array.dims, *array.coords) or array[name].ndim > 1:
        raise ValueError(f"`select`: there is no dimension {name!r} among {listing(array.dims)}")
    if is_several(label) or label == "all":
        raise ValueError(f"`select` takes one label along {name}, not {label!r}")
    along = array[name]
    index = choose(f"select.{name}", along.values.ravel(), label, along.attrs.get("units"))
    return array.isel({dim: int(index) for dim in along.dims})


def _join(paths: list[Path], fields: list[Field], wanted: Mapping[str, Any]) -> Field:
    """Fields that each have all their members and times, as one with the `wanted` ones."""
    first = fields[0]
    by_time: dict[Any, list[tuple[Any, np.ndarray]]] = {}
    for path, field in zip(paths, fields, strict=True):
        pairs = [(getattr(field, k), getattr(first, k)) for k in ("latitude", "longitude", "level")]
        pairs += [(field.coordinates.get(dim), v) for dim, v in first.coordinates.items()]
        if field.values.shape[2:] != first.values.shape[2:] or not all(_same(*p) for p in pairs):
            raise ValueError(f"{path} is not on the grid and levels of {paths[0]}")
        if (field.time is None) != (first.time is None):
            raise ValueError(f"only one of {path} and {paths[0]} has a time")
        values = convert(field.values, field.units, first.units)
        for i, j in np.ndindex(values.shape[:2]):
            label = None if field.member is None else field.member[i]
            when = None if field.time is None else field.time[j]
            by_time.setdefault(when, []).append((label, values[i, j]))
    groups = list(by_time.values())
    if len({len(group) for group in groups}) > 1:
        counts = listing(f"{len(group)} at {when}" for when, group in by_time.items())
        raise ValueError(f"the files hold unequal numbers of members: {counts}")
    names = [[label for label, _ in group] for group in groups]
    if all(None not in n and len(set(n)) == len(n) and set(n) == set(names[0]) for n in names):
        groups = [sorted(group, key=lambda pair: pair[0]) for group in groups]
        members = np.array(sorted(names[0]))
    else:
        members = np.arange(len(groups[0]))
    times = None if first.time is None else np.array(list(by_time))
    i = choose("member", members, wanted["member"], None)
    j = choose("time", times, wanted["time"], None)
    values = np.array([[groups[b][a][1] for b in j.ravel()] for a in i.ravel()])
    return dataclasses.replace(
        first,
        values=values.reshape(*i.shape, *j.shape, *values.shape[2:]),
        dims=("member",) * i.ndim + ("time",) * j.ndim + first.dims[2:],
        member=None if first.member is None and len(members) == 1 else np.asarray(members[i]),
        time=None if times is None else np.asarray(times[j]),
    )


def _same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None or a.dtype.kind != "f":
        return np.array_equal(np.asarray(a), np.asarray(b))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-6, equal_nan=True)
