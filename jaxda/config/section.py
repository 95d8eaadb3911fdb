"""What all sections of a config have in common."""

from typing import Annotated, Any, ClassVar

import pydantic
from pydantic import BeforeValidator, Field

from jaxda.config import document
from jaxda.config.messages import unknown_key


def shorthand(key: str) -> BeforeValidator:
    return BeforeValidator(lambda v: v if isinstance(v, dict | None) else document.expanded(key, v))


Component = Annotated[dict[str, Any], shorthand("component")]
Quantity = Any  # a number, or text with units: what it needs depends on the model and the grid
Count = Annotated[int, Field(ge=1, strict=True)]
Names = Annotated[list[str], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="allow", coerce_numbers_to_str=True, defer_build=True)
    passed_on: ClassVar[tuple[str, ...]] = ()  # further keys, for a reader

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, settings: Any) -> Any:
        if not isinstance(settings, dict):
            return settings
        known = list(dict.fromkeys([*cls.model_fields, *cls.passed_on]))
        for key in settings:
            if key not in known:
                raise ValueError(unknown_key(key, known))
            if key in ("where", "select") and not isinstance(settings[key], dict | None):
                raise ValueError(f"`{key}` must hold names with values, as in {{level: 500}}")
        return {key: value for key, value in settings.items() if value is not None}

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})
