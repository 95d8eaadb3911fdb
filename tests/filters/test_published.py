"""Short versions of the published twin experiments: one seed, so a wider margin than 10%."""

import pytest

from benchmarks.published import ROWS, run


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.system.name}: {row.name}")
def test_a_short_run_scores_near_the_published_figure(row):
    score, has_diverged = run(row, seed=0, cycles=150 if "4D-Var" in row.name else 600)
    assert not has_diverged
    assert score == pytest.approx(row.published, rel=0.2)
