"""What a result depends on in its last digits, as the files of runs and trainings record it."""

import platform
import warnings

import jax

import jaxda


def software() -> str:
    """The versions, and the devices that JAX now computes on."""
    device = jax.device_put(0).device
    devices = f"{jax.device_count(device.platform)} {device.device_kind} ({platform.machine()})"
    return f"jaxda {jaxda.__version__} with JAX {jax.__version__} on {devices}"


def continued(what: str, *used: str) -> list[str]:
    """The distinct software that has worked on something, with a warning if there are several."""
    distinct = list(dict.fromkeys(used))
    if later := " and ".join(distinct[1:]):
        warnings.warn(
            f"this {what} was begun by {distinct[0]} and continued by {later}, so it may "
            "differ from an unbroken one in its last digits, which a chaotic model amplifies",
            stacklevel=2,
        )
    return distinct
