"""Bad input: one message that names the cause, a non-zero exit, and nothing written."""

from pathlib import Path

import jax
import pytest

from jaxda.config import document


def refused(command, *arguments):
    code, text = command("run", *arguments, "--out", "out")
    assert code == 1 and text.count("error: ") == 1 and "Traceback" not in text, text
    assert not Path("out").exists()
    return text


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("methd.name=oi", "Did you mean 'method'"),
        ("method.name=kalmann", "Did you mean 'kalman'"),
        ("method.nmae=oi", "Did you mean 'name'"),
        ("background.covariance.nmae=soar", "Did you mean 'name'"),
        ("observations.error.colum=s", "Did you mean 'column'"),
        ("method.inflaton=1.1", "Did you mean 'inflation'"),
        ("observations.eror.std=1", "`observations`: unknown key 'eror'. Did you mean 'error'"),
        ("observations.error.std=0", "std must be positive"),
        ("observations.error.std=[1, 2]", "one for each of 4"),
        ("observations.error=null", "`observations.error` is required"),
        ("observations.every=0", "`observations.every`"),
        ("observations.bounds=[0, 1]", "not in a twin"),
        ("background.covariance.std=-1", "std must be"),
        ("background.covariance={matrix: [[1, 2], [2, 1]]}", "indefinite"),
        ("background.covariance={matrix: [[1, 0], [0, 1]]}", "over 2 values"),
        ("background=null", "`background` is required"),
        ("twin.state=[1, 2]", "must have shape (4,)"),
        ("method={name: 4dvar}", "`method.window` is required"),
        ("method={name: 4dvar, window: 2.5}", "no multiple of the time step"),
        ("method={name: 4dvar, window: 12h}", "count steps"),
        ("method={name: weak-4dvar, window: 2}", "needs Q"),
        ("method={name: etkf, members: 1}", "at least 2"),
        ("method={name: etkf, members: 3, rotate: maybe}", "`method.rotate`"),
        ("method={name: letkf, members: 3}", "needs localization"),
        ("method={name: etkf, members: 1000000000000}", "GB of memory"),
        ("model={name: lorenz96, size: 1000000000000}", "GB of memory"),
        ("model={name: barotropic, truncation: 100000}", "GB of memory"),
        ("model={name: barotropic, dt: 1800}", "needs units"),
        ("model={name: 'mine:shrink'}", "same structure and shape"),
        ("model={name: 'mine:shrunk'}", "Did you mean 'shrink'"),
        ("model={name: 'mine:broken'}", "mine.py, line 4"),
        ("model={name: 'absent.py:step'}", "absent.py does not exist"),
        ("twin.duration=1e12", "`twin.duration`"),
        ("verification.burn_in=8", "no analysis to score"),
        ("memory=0.000001MB", "GB of memory"),
        ("devices=4096", "4096 were asked for"),
        ("precision=half", "'float32' or 'float64'"),
        ("version=2", "upgrade jaxda"),
        ("seed", "dotted.key=value"),
    ],
)
def test_bad_settings_of_a_twin(command, twin, write, setting, words):
    Path("mine.py").write_text("def shrink(x, k):\n  return x[1:]\ndef broken(x, k):\n  return y\n")
    twin["twin"]["state"] = None if "size" in setting else [1, 2, 3, 4]
    assert words in refused(command, write(twin), "--set", setting)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("background.file=frist.nc", "Did you mean 'first.nc'"),
        ("background.variable=t2", "Did you mean 't2m'"),
        ("background.covariance={name: soar, std: 1, length: 100}", "needs units"),
        ("background.covariance={name: soar, std: 1, length: 100m}", "far under the grid spacing"),
        ("observations.value=temperature", "has no column 'temperature'"),
        ("observations.units=hPa", "cannot convert"),
        ("observations.error.std=1,5", "must be a number"),
        ("start=2021-01-01", "2 outside period"),
        ("background.covariance.std={t3m: 1}", "the background has t2m"),
        ("observations.where=3", "`where` must hold names"),
        ("observations.bounds=[3]", "`observations.bounds` must be a pair"),
        ("forecast=12h", "needs a `model`"),
        ("model=lorenz96", "`model.dt` needs units"),
        ("model=barotropic", "global grid"),
        ("verification.file=absent.csv", "does not exist"),
    ],
)
def test_bad_settings_of_files(command, stations, write, setting, words):
    assert words in refused(command, write(stations), "--set", setting)


def test_a_variance_from_a_method_that_has_none(command, stations, write):
    settings = "--set", "method=psas", "--set", "output.variance=true"
    assert "`output.variance`" in refused(command, write(stations), *settings)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("- 1", "is no config"),
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' is given twice"),
        ("a:\n\tb: 1", "not tabs"),
        ("a: !!python/object/apply:builtins.print [hello]", "line 1"),
        ("a: " + "[" * 5000, "levels deep"),
        ("a: &a [*a]", "contains itself"),
        (BOMB, "aliases expanded"),
        ("#" * 2**20 + "\na: 1", "limit for a config"),
    ],
    ids=range(9),
)
def test_bad_yaml(command, text, words):
    Path("bad.yaml").write_text(text)
    assert words in refused(command, "bad.yaml")


def test_an_unknown_name_gets_a_suggestion(command):
    assert "Did you mean 'barotropic-4dvar'" in refused(command, "barotropic-4d")


def test_plain_values_mean_what_they_say_and_survive_a_round_trip():
    text = "[1e-3, 2E2, NO, 12:30, 010, 2018-11-20, true, ~, '1e3', 1_000]"
    expected = [1e-3, 200.0, "NO", "12:30", "010", "2018-11-20", True, None, "1e3", 1000]
    assert document.parse(text, "") == expected == document.parse(document.dump(expected), "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_as_editors_save_them(encoding):
    Path("a.yaml").write_bytes("units: °C\r\n".encode(encoding))
    assert document.read(Path("a.yaml")) == {"units": "°C"}


def test_an_absent_device_is_never_replaced_by_the_cpu(command, twin, write):
    if jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    assert "finds no gpu" in refused(command, write(twin, device="gpu"))
