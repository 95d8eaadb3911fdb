"""Units as meteorologists spell them, converted by pint."""

import functools
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxda.arguments.settings import on_host, unmasked

GRAVITY = 9.80665  # m s-2, the WMO's constant between geopotential and its height

# Left to itself, pint reads C as coulomb, mb as millibarn and kt as kiloton.
_SPELLINGS = {
    "K": r"((deg(rees?)?|°)[ _.]?)?(k|kelvins?)",
    "degC": r"((deg(rees?)?|°)[ _.]?)?(c|celsius|centigrade)",
    "degF": r"((deg(rees?)?|°)[ _.]?)?(f|fahrenheit)",
    "degree": r"°|deg(rees?)?[ _]?(t|true|n|north|e|east)?",
    "Pa": r"pa|pascals?",
    "hPa": r"hpa|(?-i:mb|MB)|mbar|millibars?|hectopascals?",
    "inHg": r"in ?hg",
    "m": r"m|gpm|met(er|re)s?|geopotential[ _]met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "dam": r"dam|gpdm|gpdam|de[ck]amet(er|re)s?",
    "ft": r"ft|feet|foot",
    "m/s": r"m ?/ ?s(ec)?|mps|m[ .]?s(\*\*|\^)?-1",
    "km/h": r"km ?/ ?hr?|kph|kmh|km[ .]?h(\*\*|\^)?-1",
    "mph": r"mph",
    "knot": r"kts?|kn|knots?",
    "m**2/s**2": r"m(\*\*|\^)?2([ .]?s(\*\*|\^)?-2| ?/ ?s(\*\*|\^)?2)|j ?/ ?kg|j kg-1",
    "g/kg": r"g ?/ ?kg|g[ .]kg(\*\*|\^)?-1",
    "kg/kg": r"kg ?/ ?kg|kg[ .]kg(\*\*|\^)?-1",
    "percent": r"%|percent|pct",
    "dimensionless": r"1|-|unitless|dimensionless|fraction|\(?0 ?- ?1\)?",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "day": r"d|days?",
}
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}
_METERS = {"m": 1.0, "km": 1000.0, "dam": 10.0, "ft": 0.3048}
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴·º˚", "-1234 °°")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SYMBOL = (
    r"(?:[kcmnuµdh]?(?:m|g|s|pa|l|mol|w|j|hz|bar)|k|n|h|hr|d|day|yr|in|mi|nmi|ft|rad|pp[mbt]v?"
    r"|psu|dbz?|sv|du|oktas?|1|10(?:\^|\*\*)-?\d+|1e-?\d+)(?:(?:\^|\*\*)?-?\d)?"
)


def spelling(units: str) -> str:
    """The one spelling of `units` that pint reads rightly."""
    text = units.strip().translate(_SUPERSCRIPTS).replace("℃", "°C").replace("℉", "°F")
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return name
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text)
    return re.sub(r"(?<=[A-Za-z])(?<!\de)\^?(-?\d+)", r"**\1", text)


def looks_like_units(text: str) -> bool:
    """Whether a header cell is a unit rather than a name, judged without loading pint."""
    compound = rf"{_SYMBOL}(?:[ ./*]+{_SYMBOL})*|\w+ since .+|utc|gmt"
    text = text.translate(_SUPERSCRIPTS)
    return spelling(text) in _SPELLINGS or bool(re.fullmatch(compound, text, re.IGNORECASE))


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _quantity(units: str) -> Any:
    text = spelling(units)
    try:
        # pint evaluates arithmetic, and would never finish a tower of powers.
        if len(text) > 80 or re.search(r"(\*\*|\^)[\s(+-]*(\d{3}|[\d.\s)]+(\*\*|\^))", text):
            raise ValueError(text)
        if scaled := re.fullmatch(rf"({_NUMBER}|10(?:\^|\*\*)-?\d+)(?:\s+(.+))?", text):
            factor = float(re.sub(r"10(\^|\*\*)", "1e", scaled[1]))
            return _registry().Quantity(factor, scaled[2] or "")
        return _registry().Quantity(1.0, text)
    except Exception as error:  # pint's parser lets every kind through
        raise ValueError(
            f"{units!r} is not a known unit: write it like 'K', 'degC', 'hPa' or 'm s-1'"
        ) from error


@functools.cache
def _scale_and_offset(source: str, target: str) -> tuple[float, float]:
    given, wanted = spelling(source), spelling(target)
    if given == wanted:
        return 1.0, 0.0
    for sizes in (_SECONDS, _METERS):
        if given in sizes and wanted in sizes:
            return sizes[given] / sizes[wanted], 0.0
    old, new = _quantity(source), _quantity(target)
    if old.is_compatible_with(new):
        zero = _registry().Quantity(0.0, old.units)
        scale = ((old - zero).to((new - new).units)).magnitude
        return scale / new.magnitude, zero.to(new.units).magnitude / new.magnitude
    gravity = _registry().Quantity(GRAVITY, "m/s**2")
    if old.check("[length]") and new.is_compatible_with("m**2/s**2"):
        return (old * gravity).to(new.units).magnitude / new.magnitude, 0.0
    if new.check("[length]") and old.is_compatible_with("m**2/s**2"):
        return (old / gravity).to(new.units).magnitude / new.magnitude, 0.0
    raise ValueError(f"cannot convert {source!r} to {target!r}: they measure different things")


def convert(values: ArrayLike, source: str | None, target: str | None) -> np.ndarray:
    """`values` from `source` units to `target` units, geopotential to height included.

    Where either is None, the units are taken to be the same. Masked values become NaN.
    """
    scale, offset = _scale_and_offset(source, target) if source and target else (1.0, 0.0)
    return np.asarray(unmasked(values)) * scale + offset


def convert_difference(values: ArrayLike, source: str | None, target: str | None) -> np.ndarray:
    """`convert` for differences and standard deviations, which take no offset: 2 degC is 2 K."""
    scale = _scale_and_offset(source, target)[0] if source and target else 1.0
    return np.asarray(unmasked(values)) * scale


def parse_quantity(text: Any, target: str, examples: str) -> float:
    """A number with its units, such as '500 hPa', in `target` units."""
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([^\d\s.,].*)?", str(text))
    if not match or not np.isfinite(float(match[1])):
        raise ValueError(f"{text!r} is not a number with units, such as {examples}")
    if not match[2]:
        raise ValueError(f"{text!r} needs units, as in {examples}")
    try:
        return float(convert(float(match[1]), match[2], target))
    except ValueError as error:
        raise ValueError(f"{text!r} has the wrong units: write it like {examples}") from error


def parse_duration(text: str) -> float:
    """The seconds in a duration such as '30min', '12h', '2 days' or '1h 30min'."""
    part = r"\d+(?:\.\d+)?\s*[A-Za-z]+(?![A-Za-z])\s*"
    several = re.fullmatch(rf"(?:{part}){{2,}}", str(text)) and not re.search(r"\d[eE]", text)
    parts = re.findall(part, text) if several else [text]
    return sum(parse_quantity(part, "s", "'30min', '12h' or '2 days'") for part in parts)


def parse_length(text: str) -> float:
    """The kilometers in a length such as '400km' or '2500 m'."""
    return parse_quantity(text, "km", "'400km' or '2500m'")


# Units that get mistaken for each other, as (scale, offset) to the first of their family.
_FAMILIES: list[dict[str, tuple[float, float]]] = [
    {"K": (1, 0), "degC": (1, 273.15), "degF": (5 / 9, 459.67 * 5 / 9)},
    {"Pa": (1, 0), "hPa": (100, 0), "kPa": (1000, 0), "inHg": (3386.389, 0)},
    {"m": (1, 0), "m**2/s**2": (1 / GRAVITY, 0), "dam": (10, 0), "ft": (0.3048, 0)},
    {"kg/kg": (1, 0), "g/kg": (1e-3, 0)},
    {"dimensionless": (1, 0), "percent": (1e-2, 0), "g/kg": (1e-3, 0)},
    {"m/s": (1, 0), "knot": (1852 / 3600, 0), "km/h": (1 / 3.6, 0), "cm/s": (1e-2, 0)},
]
# What a background with no stated units may be in, by its typical value.
_TYPICAL = {"K": (190, 330), "hPa": (850, 1080), "m": (1e3, 2e4), "Pa": (8.5e4, 1.08e5)}
_WORDS = {
    "K": "kelvin",
    "degC": "degrees Celsius",
    "degF": "degrees Fahrenheit",
    "m": "meters",
    "m**2/s**2": "geopotential",
    "dam": "decameters",
    "knot": "knots",
    "dimensionless": "fractions",
}


def unit_hint(observed: ArrayLike, background: ArrayLike, units: str | None = None) -> str | None:
    """A sentence that names the unit mistake which the departures look like, or None.

    `observed` and `background` are supposedly both in `units`. A large departure alone raises no
    alarm: reading the observations in other units must remove most of it.
    """
    y, x = (on_host(array).ravel() for array in (observed, background))
    both = np.isfinite(y) & np.isfinite(x)
    y, x = y[both], x[both]
    if not y.size:
        return None
    if units:
        assumed = [spelling(units)]
    else:
        assumed = [name for name, (low, high) in _TYPICAL.items() if low < np.median(x) < high]
    before = np.median(np.abs(y - x))
    fits = []
    for ours, family in ((name, f) for name in assumed for f in _FAMILIES if name in f):
        size = np.median(np.abs(x * family[ours][0] + family[ours][1])) / family[ours][0]
        for theirs, (scale, offset) in family.items():
            factor, shift = scale / family[ours][0], (offset - family[ours][1]) / family[ours][0]
            after = np.median(np.abs(y * factor + shift - x))
            fit = after < 0.3 * before and after < (0.08 if "K" in family else 0.5) * size
            if 0.2 < factor < 5 and abs(shift) < 100:
                # A bad forecast can be this far off, so the slope must point the same way.
                slope = _slope(x, y)
                fit = fit and y.size >= 10 and abs(slope - 1 / factor) < abs(slope - 1)
            elif "K" not in family and not np.median(np.abs(x)) > 10 * after:
                fit = fit and y.size >= 10  # a few values of a patchy field can differ by a factor
            if fit:
                fits.append((after, theirs, ours))
    if not fits:
        return None
    after, theirs, ours = min(fits)
    return (
        f"the observations look like {_WORDS.get(theirs, theirs)} and the background like "
        f"{_WORDS.get(ours, ours)}: the median departure is {before:.4g}, and would be "
        f"{after:.3g}. If so, set the observations' `units` to {theirs!r}"
    )


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    """Of y against x, from the medians of the outer thirds, which gross errors do not move."""
    low, high = x <= np.quantile(x, 1 / 3), x >= np.quantile(x, 2 / 3)
    run = np.median(x[high]) - np.median(x[low])
    return float((np.median(y[high]) - np.median(y[low])) / run) if run else 1.0
