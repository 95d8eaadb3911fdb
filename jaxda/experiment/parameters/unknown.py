"""One parameter, or array of them, with what is known of it before the run."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxda.config.components import about, array
from jaxda.config.schema import Estimated


@dataclasses.dataclass(frozen=True, eq=False)
class Unknown:
    """The arrays have one shape, and are of the logarithm if `is_log`.

    `labels` has the columns that tell its elements apart in the results.
    """

    where: str
    value: np.ndarray
    std: np.ndarray
    drift: np.ndarray
    is_log: bool
    labels: dict[str, list[Any]]

    @classmethod
    def of(
        cls, section: Estimated, where: str, default: np.ndarray, labels: dict[str, list[Any]]
    ) -> Self:
        """`default` is the value if the section gives none, and sets the shape."""
        settings = {"value": default, "drift": 0.0} | section.model_dump(exclude_none=True)
        is_log, arrays = bool(settings.get("log")), {}
        for key in "value", "std", "drift":
            with about(f"{where}.{key}"):
                arrays[key] = numbers = shaped(settings[key], default.shape)
                if key == "value" and is_log and (numbers <= 0).any():
                    raise ValueError("with `log`, it must be positive")
                if key != "value" and (numbers < 0).any():
                    raise ValueError(f"it cannot be negative, but holds {numbers.min():g}")
                if key == "std" and not numbers.any():
                    raise ValueError("it must be positive, or there is nothing to estimate")
        value = np.log(arrays["value"]) if is_log else arrays["value"]
        return cls(where, value, arrays["std"], arrays["drift"], is_log, labels)


def shaped(setting: Any, shape: tuple[int, ...]) -> np.ndarray:
    numbers = array(setting)
    if not np.isfinite(numbers).all():
        raise ValueError("it must be finite")
    try:
        return np.broadcast_to(numbers, shape).astype(jnp.result_type(float))
    except ValueError:
        wanted = f", or an array of shape {shape}" if shape else ""
        raise ValueError(f"it must be one number{wanted}, not of shape {numbers.shape}") from None
