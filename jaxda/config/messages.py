"""What is wrong with a config, in our words and not pydantic's."""

from collections.abc import Sequence
from typing import Any

import pydantic

from jaxda.io.names import listing, suggestion

# By pydantic's documented types of error, with the entries of their context.
_WANTED = {
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "an integer"),
    **dict.fromkeys(("float_type", "float_parsing"), "a number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("list_type", "tuple_type"), "a list"),
    "string_type": "text",
    "finite_number": "a finite number",
    "literal_error": "{expected}",
    "greater_than": "greater than {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "less than {lt}",
}


def unknown_key(key: str, known: Sequence[str]) -> str:
    return f"unknown key {key!r}.{suggestion(key, known)} The keys here are {listing(known)}"


def invalid(error: pydantic.ValidationError, settings: Any) -> str:
    first = error.errors()[0]
    keys = []
    # pydantic's path also holds the branches of unions, and the index of a lone observation type.
    for key in first["loc"]:
        is_index = isinstance(settings, list) and isinstance(key, int) and key < len(settings)
        if is_index or (isinstance(settings, dict) and key in settings):
            keys.append(str(key))
            settings = settings[key]
    if first["type"] == "missing" and isinstance(first["loc"][-1], str):
        last = first["loc"][-1]
        return f"`{'.'.join(keys if keys[-1:] == [last] else [*keys, last])}` is required"
    where = f"`{'.'.join(keys)}`" if keys else "the config"
    if first["type"] in ("missing", "too_long"):
        return f"{where} must be a pair, as in [40, 60]"
    if first["type"] == "too_short":
        return f"{where} is empty"
    if first["type"] == "value_error":
        return f"{where}: {first['ctx']['error']}"
    if first["type"] in ("model_type", "dict_type"):
        return f"{where} must hold keys with values, not {first['input']!r:.60}"
    return f"{where}: {wrong_value(error)}"


def wrong_value(error: pydantic.ValidationError) -> str:
    """What a value must be: in pydantic's words, for a type of error that has none of ours."""
    first = error.errors()[0]
    wanted = _WANTED.get(first["type"], "").format(**first.get("ctx", {}))
    return f"{f'it must be {wanted}' if wanted else first['msg']}, not {first['input']!r:.60}"
