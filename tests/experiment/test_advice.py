"""A run in chunks gives the advice that a run in Python does."""

import json
from pathlib import Path

from jaxda.cycling import driver


def test_the_cause_of_a_failure_in_a_later_chunk(command, write, twin, monkeypatch):
    monkeypatch.setattr(driver, "_SPARE_BYTES", 0)
    Path("fragile.py").write_text(
        "import jax.numpy as jnp\n"
        "def step(x, k):\n"
        "    return jnp.where((k == 5) & (jnp.abs(x) > 0), jnp.nan, x)\n"
    )
    truth = twin["twin"] | {"model": twin["model"], "state": [1, 2, 3, 4]}
    config = write(twin, model={"name": "fragile.py:step"}, twin=truth, output={"chunk": 1})
    code, text = command("run", config, "--out", "out")
    assert code == 1 and "cycle 2" in text and "from 5 to 6" in " ".join(text.split()), text


def test_reports_out_of_reach_are_noted_once(command, write, stations):
    table = Path("reports.csv")
    table.write_text(table.read_text().replace(",50,", ",50.5,"))
    method = {"name": "letkf", "members": 3, "localization": {"half_width": "5km"}}
    code, text = command("run", write(stations, method=method), "--out", "out")
    assert code == 0, text
    assert json.dumps(json.loads(Path("out/summary.json").read_text())).count("out of reach") == 1
