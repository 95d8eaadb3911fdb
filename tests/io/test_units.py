import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda.io import convert, convert_difference, unit_hint, units
from jaxda.io.units import parse_duration, parse_length


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        *[(20, name, "K", 293.15) for name in ("degC", "°C", "C", "deg C", "degrees_Celsius", "℃")],
        (300, "deg K", "Celsius", 26.85),
        (212, "F", "degC", 100),
        *[(9.80665, name, "gpm", 1) for name in ("m2 s-2", "m**2 s**-2", "m^2/s^2", "m² s⁻²")],
        (1, "dam", "J kg-1", 98.0665),
        (500, "mb", "Pa", 50000),
        (29.92, "inHg", "hPa", 1013.2075),
        (3600, "kt", "ms-1", 1852),
        (50, "%", "1", 0.5),
        (5, "g kg-1", "kg kg**-1", 0.005),
        (1, "kg m-2 s-1", "g/m2/h", 3.6e6),
        (2, "10^8 m3", "km3", 0.2),
        (2, "1e-5 s-1", "s**-1", 2e-5),
        (7, "furlongs of cloth", "furlongs of cloth", 7),
        (7, None, "K", 7),
    ],
)
def test_convert(value, source, target, expected):
    assert_allclose(convert(value, source, target), expected, rtol=1e-6)


def test_differences_take_no_offset_and_dtype_is_kept():
    assert_allclose(convert_difference([2, 2], "degC", "K"), 2)
    assert_allclose(convert_difference(9, "degF", "degC"), 5)
    assert convert(np.float32([1]), "degC", "K").dtype == np.float32


@pytest.mark.parametrize("source", ["Pa", "blorps", "m**9**9**9", "(("])
def test_impossible_conversions(source):
    with pytest.raises(ValueError, match="cannot convert|not a known unit"):
        convert(1, source, "K")


def test_durations_and_lengths():
    texts = ["30min", "12h", "2 days", "1h 30min", "1e3s", "1.5 hours", "1 week"]
    assert list(map(parse_duration, texts)) == [1800, 43200, 172800, 5400, 1000, 5400, 604800]
    assert_allclose(list(map(parse_length, ["400km", "2500 m", "1 nmi"])), [400, 2.5, 1.852])
    for parse, text in [(parse_duration, "30m"), (parse_length, "3h"), (parse_length, "1,5km")]:
        with pytest.raises(ValueError, match="units"):
            parse(text)
    with pytest.raises(ValueError, match="12 needs units"):
        parse_duration(12)


def test_plain_cases_do_not_load_pint(monkeypatch):
    monkeypatch.setattr(units, "_registry", None)
    units._scale_and_offset.cache_clear()
    assert (parse_duration("2 days"), parse_length("5m")) == (172800, 0.005)
    assert convert(1, "m2 s-2", "m**2 s**-2") == 1


def sample(mean, spread, error):
    random = np.random.default_rng(0)
    background = mean + spread * random.standard_normal(200)
    return background + error * random.standard_normal(200), background


@pytest.mark.parametrize(
    ("ours", "theirs", "statistics"),
    [
        ("K", "degC", (280, 8, 2)),
        ("K", "degF", (280, 8, 2)),
        ("degC", "K", (1, 8, 2)),
        ("degC", "degF", (10, 8, 2)),
        ("Pa", "hPa", (101000, 900, 200)),
        ("hPa", "Pa", (1010, 9, 2)),
        ("m", "m**2/s**2", (5500, 300, 40)),
        ("m**2/s**2", "m", (55000, 3000, 400)),
        ("m", "dam", (5500, 300, 40)),
        ("kg/kg", "g/kg", (0.008, 0.002, 0.001)),
        ("1", "percent", (0.7, 0.1, 0.1)),
        ("m s-1", "knot", (0, 12, 2)),
    ],
)
def test_unit_mistakes_are_named(ours, theirs, statistics):
    observed, background = sample(*statistics)
    assert unit_hint(observed, background, ours) is None
    assert repr(theirs) in unit_hint(convert(observed, ours, theirs), background, ours)


def test_a_background_without_units_is_judged_by_its_size():
    observed, background = sample(280, 8, 2)
    assert "Celsius" in unit_hint(observed - 273.15, background)


@pytest.mark.parametrize(
    ("units", "statistics", "bias"),
    [
        ("K", (280, 8, 15), -30),
        ("degC", (0, 3, 2), 30),
        ("m", (5500, 300, 500), 800),
        ("m/s", (8, 2, 2), 8),
        ("m/s", (0, 1, 10), 0),
        ("kg/kg", (1e-5, 1e-5, 1e-3), 1e-3),
        (None, (2, 4, 5), 10),
    ],
)
def test_honest_large_departures_raise_no_alarm(units, statistics, bias):
    observed, background = sample(*statistics)
    assert unit_hint(observed + bias, background, units) is None
    assert unit_hint([np.nan], [1.0], units) is None
