"""The sections of a config. A `Component` is checked later, against its constructor."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from jaxda.config import document
from jaxda.config.messages import invalid, unknown_key
from jaxda.io.names import PathLike

FORMAT_VERSION = 1


def _shorthand(key: str) -> BeforeValidator:
    return BeforeValidator(lambda v: v if isinstance(v, dict | None) else document.expanded(key, v))


Component = Annotated[dict[str, Any], _shorthand("component")]
Quantity = Any  # a number, or text with units: what it needs depends on the model and the grid
Count = Annotated[int, Field(ge=1, strict=True)]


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


FIELD_OPTIONS = ("level", "time", "member", "units", "select")
# The keywords of `read_observations`.
TABLE_OPTIONS = (
    *("value", "units", "error", "time", "step", "latitude", "longitude", "x", "y"),
    *("level", "level_units", "elevation", "station", "variable", "where", "quality", "accept"),
    *("date_order", "time_zone", "time_format", "time_units", "delimiter", "decimal", "encoding"),
    *("missing", "header_line", "names", "pad_short_rows"),
)


def _periodic(setting: Any) -> Any:
    flags = setting.values() if isinstance(setting, dict) else [setting]
    if not all(isinstance(flag, bool) for flag in flags):
        raise ValueError(
            f"it must be true, false, or as in {{x: true, y: false}}, not {setting!r:.60}"
        )
    return setting


def _variables(setting: Any) -> Any:
    if isinstance(setting, dict) and set(setting) != {"column"}:
        raise ValueError("it must be a name, a list of names, or as in {column: variable}")
    return setting


def _one_or_by_variable(setting: Any) -> str:
    return "<named>" if isinstance(setting, dict) else "<one>"


Variables = Annotated[str | list[str] | dict[str, str] | None, BeforeValidator(_variables)]
Bounds = Annotated[
    Annotated[tuple[float, float], pydantic.Tag("<one>")]
    | Annotated[dict[str, tuple[float, float]], pydantic.Tag("<named>")],
    pydantic.Discriminator(_one_or_by_variable),
]


class Estimated(Section):
    """A parameter in the state. Each of these is a number or an array."""

    value: Any = None
    std: Any
    drift: Any = None


class ModelParameter(Estimated):
    log: bool = False


class BiasCorrection(Estimated):
    predictors: Any = None
    by: str | list[str] | None = None


class PlantedBias(Section):
    coefficients: Any
    predictors: Any = None
    by: str | list[str] | None = None


class Background(Section):
    passed_on = FIELD_OPTIONS

    file: str | list[str] | None = None
    variable: str | list[str] | None = None
    covariance: Component
    first_covariance: Component | None = None
    parameters: dict[str, ModelParameter] | None = None
    orography: Literal[False] | str | dict[str, Any] | None = None
    periodic: Annotated[Any, pydantic.AfterValidator(_periodic)] = None


class TwinNetwork(Section):
    """Where a twin is observed: by default, at every grid point."""

    stride: Count | None = None
    count: Count | None = None
    locations: list[Any] | None = None
    levels: Annotated[list[float], Field(min_length=1)] | None = None


class ObservationType(Section):
    passed_on = TABLE_OPTIONS

    name: str | None = None
    file: str | list[str] | None = None
    variable: Variables = None
    operator: Component | None = None
    context: Any = None
    bias_correction: BiasCorrection | None = None
    error: Any = None
    background_check: Annotated[dict[str, Any], _shorthand("background_check")] | None = None
    # For a file:
    bounds: Bounds | None = None
    duplicate_check: bool = True
    thinning: Quantity = None
    time_tolerance: Quantity = None
    unit_check: bool = True
    # For a twin:
    every: Quantity = None
    network: TwinNetwork | None = None
    bias: PlantedBias | None = None


class Twin(Section):
    duration: Quantity = 0
    state: Any = None
    spin_up: Quantity = None
    model: dict[str, Any] | None = None
    model_error: Component | None = None
    background_error: Component | None = None


class Forecast(Section):
    duration: Quantity
    every: Quantity = None


class Region(Section):
    latitude: tuple[float, float] = (-90, 90)
    longitude: tuple[float, float] = (-180, 180)


class Verification(Section):
    passed_on = FIELD_OPTIONS + TABLE_OPTIONS

    file: str | list[str] | None = None
    variable: Variables = None
    burn_in: Quantity = 0
    regions: dict[str, Region] | None = None


_OF_REPORTS = (
    *("value", "error", "latitude", "longitude", "x", "y"),
    *("level", "level_units", "elevation", "station", "variable"),
)
# By whether the file holds fields.
FORCING_OPTIONS = {
    True: ("level", "member", "units", "select", "time_units"),
    False: tuple(key for key in TABLE_OPTIONS if key not in _OF_REPORTS),
}


class Forcing(Section):
    passed_on = FORCING_OPTIONS[True] + FORCING_OPTIONS[False]

    file: str | list[str]
    value: str | list[str] | None = None
    variable: str | list[str] | None = None
    between: Literal["hold", "linear", "mean"] | None = None
    max_gap: Quantity = None


def _kind_of_forcing(setting: Any) -> str:
    """One section, or sections by name."""
    if isinstance(setting, dict) and setting:
        is_named = all(isinstance(x, dict | Forcing) for x in setting.values())
        return "<named>" if is_named else "<one>"
    return "<one>"


class Output(Section):
    variance: bool = False
    chunk: Count | None = None
    skip: list[Literal["analysis", "forecast", "departures", "scores", "twin", "report"]] = []


class Parameters(Section):
    file: str


class Training(Section):
    trainable: Annotated[
        list[str], BeforeValidator(lambda v: v if isinstance(v, list) else [v]), Field(min_length=1)
    ]
    loss: Literal["likelihood", "forecast", "static"] = "likelihood"
    lead: Quantity = None
    burn_in: Quantity = 0
    window: Quantity = None
    batch_size: Count = 8
    updates: Count = 200
    optimizer: Literal["adam", "lbfgs"] = "adam"
    learning_rate: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 0.02
    validation: Annotated[float, Field(ge=0, lt=1)] = 0
    every: Count = 50


class Config(Section):
    version: int = FORMAT_VERSION
    description: str | None = None
    model: Component | None = None
    forcing: (
        Annotated[
            Annotated[Forcing, pydantic.Tag("<one>")]
            | Annotated[dict[str, Forcing], pydantic.Tag("<named>")],
            pydantic.Discriminator(_kind_of_forcing),
        ]
        | None
    ) = None
    stochastic: Annotated[bool, Field(strict=True)] = False
    correction: Component | None = None
    model_error: Component | None = None
    twin: Twin | None = None
    background: Background
    observations: Annotated[
        list[ObservationType],
        BeforeValidator(lambda v: v if isinstance(v, list) else [v]),
        Field(min_length=1),
    ]
    method: Component
    start: Any = None
    end: Any = None
    forecast: Annotated[Forecast, _shorthand("forecast")] | None = None
    verification: Annotated[Verification, _shorthand("verification")] = Field(
        default_factory=Verification
    )
    output: Output = Field(default_factory=Output)
    parameters: Annotated[Parameters, _shorthand("parameters")] | None = None
    training: Training | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32, strict=True)] = 0
    precision: Literal["float32", "float64"] = "float64"
    device: Literal["cpu", "gpu", "tpu"] | None = None
    devices: Count | Literal["all"] | None = None
    memory: str | None = None

    _inherited: set[str] = pydantic.PrivateAttr(default_factory=set)

    @property
    def inherited(self) -> set[str]:
        """Keys written for a component whose name was then overridden."""
        return self._inherited

    @classmethod
    def load(cls, config: PathLike, overrides: Sequence[str] = ()) -> Self:
        """From a file or the name of a bundled experiment, with dotted.key=value overrides."""
        path = document.locate(config)
        settings = document.read(path)
        inherited = document.override(settings, overrides, path.parent)
        if settings.get("version") not in (None, FORMAT_VERSION):
            raise ValueError(
                f"{path} is a config of version {settings['version']}, but this jaxda reads "
                f"version {FORMAT_VERSION}: upgrade jaxda"
            )
        try:
            loaded = cls.model_validate(settings)
        except pydantic.ValidationError as error:
            raise ValueError(invalid(error, settings)) from None
        loaded._inherited = inherited
        return loaded

    def resolved(self) -> dict[str, Any]:
        """Plain data that repeats the run from any folder."""
        settings = self.model_dump(exclude_defaults=True)
        if len(settings["observations"]) == 1:
            (settings["observations"],) = settings["observations"]
        settings = {key: value for key, value in settings.items() if value != {} or key == "twin"}
        return {"version": self.version, **settings, "seed": self.seed, "precision": self.precision}
