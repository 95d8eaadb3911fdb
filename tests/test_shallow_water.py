"""A model that we did not write, through the public API."""

import pytest


@pytest.mark.exhaustive
def test_heights_correct_the_winds_and_balance_keeps_gravity_waves_down():
    pytest.importorskip("dinosaur")
    from benchmarks.shallow_water import experiment

    errors = experiment(windows=1, iterations=15, members=24)
    for name in ("4D-Var, balanced B", "LETKF"):
        assert errors[name]["wind"] < errors["no observations"]["wind"]
    noise = errors["4D-Var, balanced B"]["divergence"]
    assert noise < errors["4D-Var, unbalanced B"]["divergence"]
