"""The configs of several records, each the training's own config with some settings changed."""

import copy
import glob
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxda.arguments.picks import within
from jaxda.config import document
from jaxda.config.components import ConfigError
from jaxda.config.schema import Config
from jaxda.io.names import listing

_WHERE = "training.records"
_SHARED = ["training", "parameters", "precision", "device", "devices", "memory", "correction"]


def record_configs(config: Config) -> dict[str, Config]:
    """By the records' names. Without `training.records`, the config is the only one."""
    assert config.training is not None
    base, listed = config.resolved(), config.training.records
    for key in ("verification", "forecast"):
        base.pop(key, None)
    if listed is None:
        changes: dict[str, dict[str, Any]] = {"": {}}
    else:
        changes = _matched(base, listed) if isinstance(listed[0], str) else _listed(listed)
    trained = [name for stage in config.training.each_stage().values() for name in stage.trainable]  # type: ignore[union-attr]
    configs = {}
    for name, own in changes.items():
        for key in own:
            is_shared = within(key, _SHARED) and not within(key, ["correction.attributes"])
            if is_shared or (key.startswith("model.") and key in trained):
                raise ConfigError(f"`{_WHERE}`: all records share `{key}`, so {name} cannot set it")
        try:
            assignments = [f"{key}={json.dumps(value)}" for key, value in own.items()]
            configs[name] = Config.of(copy.deepcopy(base), assignments, Path())
        except ValueError as error:
            raise ConfigError(f"`{_WHERE}`, {name}: {error}") from None
    return configs


def varying_settings(configs: dict[str, Config]) -> set[str]:
    """The model's settings that differ among the records."""
    first, *others = (config.model or {} for config in configs.values())
    return {key for each in others for key in first | each if first.get(key) != each.get(key)}


def _listed(records: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    changes = {}
    for number, record in enumerate(records):
        name = str(record.get("name", number))
        if name in changes:
            raise ConfigError(f"`{_WHERE}`: two records have the name {name!r}")
        changes[name] = dict(_dotted({key: x for key, x in record.items() if key != "name"}))
    return changes


def _dotted(section: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A section changes just the keys that it names."""
    for key, value in section.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _matched(base: dict[str, Any], patterns: list[str]) -> dict[str, dict[str, Any]]:
    """A record for each name that `*` matches. The config holds the files of one of them."""
    paths = {
        key: value
        for key, value in document.flattened({x: base[x] for x in base if x not in _SHARED})
        if document.is_file_key(key) and isinstance(value, str)
    }
    changes: dict[str, dict[str, Any]] = {}
    for number, pattern in enumerate(patterns):
        if pattern.count("*") != 1:
            raise ConfigError(f"`{_WHERE}`: {pattern} needs one *, for the name of the record")
        head, tail = pattern.split("*")
        shape = re.compile(rf"{re.escape(head)}([^/\\*]+){re.escape(tail)}([/\\].*)?")
        own = {key: match for key, path in paths.items() if (match := shape.fullmatch(path))}
        if not own:
            raise ConfigError(
                f"`{_WHERE}`: none of the config's files matches {pattern} or lies in a folder "
                "that does: write the config for one of the records"
            )
        is_folder = all(match[2] for match in own.values())
        found = glob.glob(f"{glob.escape(head)}*{glob.escape(tail)}")
        names = sorted(
            x[len(head) : len(x) - len(tail)] for x in found if Path(x).is_dir() or not is_folder
        )
        if not names or (number and set(names) != set(changes)):
            odd = f" and {patterns[0]} differ in {listing(sorted(set(names) ^ set(changes)))}"
            raise ConfigError(f"`{_WHERE}`: {pattern}{odd if number else ' matches nothing'}")
        for name in names:
            files = {key: f"{head}{name}{tail}{match[2] or ''}" for key, match in own.items()}
            changes[name] = changes.get(name, {}) | files
    return changes
