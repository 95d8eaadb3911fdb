"""The `training` section of a config."""

from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from jaxda.config.section import Count, Names, Quantity, Section

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Stage(Section):
    """What one stage of a training does. The stage takes what it leaves out from `training`."""

    trainable: Annotated[Names, Field(min_length=1)] | None = None
    positive: Names = Field(default_factory=list)
    loss: Literal["likelihood", "forecast", "simulation", "static", "increments"] = "likelihood"
    lead: Quantity = None
    scale: Literal["error"] | None = None
    rounds: Count = 1
    burn_in: Quantity = 0
    window: Quantity = None
    batch_size: Count = 8
    updates: Count = 200
    optimizer: Literal["adam", "lbfgs"] = "adam"
    learning_rate: Positive = 0.02
    weight_decay: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0
    clip: Positive | None = None
    every: Count = 50


class Validation(Section):
    """What is held out, if it is no share: a period, or whole records."""

    start: Any = None
    end: Any = None
    records: Names = Field(default_factory=list)

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.records) == (self.start is not None or self.end is not None):
            raise ValueError("it takes either a period, with `start` and `end`, or `records`")
        return self


def _validation(setting: Any) -> Any:
    if isinstance(setting, dict):
        return Validation.model_validate(setting)
    if isinstance(setting, bool) or not isinstance(setting, int | float) or not 0 <= setting < 1:
        raise ValueError(
            "it must be a share, at least 0 and less than 1, or as in {start: 2010-01-01} or "
            f"{{records: [name]}}, not {setting!r:.40}"
        )
    return float(setting)


def _records(setting: Any) -> list[Any]:
    items = setting if isinstance(setting, list) else [setting]
    if not items or {type(item) for item in items} not in ({str}, {dict}):
        raise ValueError(
            'it must be a pattern such as "rivers/*.csv", a list of patterns, or a list with the '
            "settings that differ in each record"
        )
    return items


class Training(Stage):
    stages: Annotated[list[Stage], Field(min_length=1)] | None = None
    end: Any = None
    validation: Annotated[Any, BeforeValidator(_validation)] = 0
    records: Annotated[list[Any], BeforeValidator(_records)] | None = None
    report_lead: Quantity = None

    @pydantic.model_validator(mode="after")
    def _has_trainable(self) -> Self:
        if not all(stage.trainable for stage in self.each_stage().values()):
            raise ValueError(
                "`trainable` is required" + ", here or in each stage" * bool(self.stages)
            )
        return self

    def each_stage(self) -> dict[str, Stage]:
        """Whole, by its key in the config."""
        if self.stages is None:
            return {"training": self}
        shared = self.model_dump(include=set(Stage.model_fields), exclude_unset=True)
        return {
            f"training.stages.{i}": Stage(**shared | stage.model_dump(exclude_unset=True))
            for i, stage in enumerate(self.stages)
        }
