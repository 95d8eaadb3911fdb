"""A hybrid model of a real river: `python -m benchmarks.catchment`, with the data in $JAXDA_DATA.

It trains the bundled config `river`, and scores the days after its training period. With --tune it
sees only that period: it trains on its first ten years and scores the last five.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.real_cases import CASES
from jaxda.experiment import run, train

DATA = CASES / "catchment" / "catchment.csv"
LAST_TRAINING_DAY, LAST_DAY_BEFORE_TUNING = "1995-09-30", "1990-09-30"
OWN_Q = (
    "training.stages=[{trainable: model_error, loss: forecast, window: 30 days, burn_in: 3 days, "
    "batch_size: 32, updates: 150, learning_rate: 0.05}]"
)


def efficiency(predicted: pd.Series, observed: pd.Series) -> float:
    errors = predicted[observed.index].to_numpy() - observed.to_numpy()
    return float(1 - np.mean(errors**2) / np.var(observed.to_numpy()))


def predictions(folder: Path) -> tuple[pd.Series, pd.Series]:
    """By date: the free run, and the filter's forecast, made before it saw that day's runoff."""
    free = xr.load_dataset(folder / "free_run.nc")["runoff"].squeeze().to_series()
    reports = pd.read_csv(folder / "departures.csv", parse_dates=["time"])
    return free, pd.Series(reports["background"].to_numpy(), reports["time"].dt.tz_localize(None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true", help="score within the training period")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, help="keep the results in this folder")
    arguments = parser.parse_args()

    data = pd.read_csv(DATA, index_col="date", parse_dates=True).rename(
        columns=lambda x: x.split()[0]
    )
    settings = [f"{key}.file={DATA}" for key in ("forcing", "observations", "verification")]
    end, last = pd.Timestamp(LAST_TRAINING_DAY), data.index[-1]
    if arguments.tune:
        end, last = pd.Timestamp(LAST_DAY_BEFORE_TUNING), end
    first = end + pd.Timedelta(days=1)
    settings += [f"training.end={end.date()}", f"verification.start={first.date()}"]
    settings += [f"end={last.date()}", *arguments.set]
    observed = data["runoff"][first:last]

    with tempfile.TemporaryDirectory() as scratch:
        out = (arguments.out or Path(scratch)).resolve()
        began, used = time.perf_counter(), time.process_time()
        train("river", out / "training", overrides=settings, overwrite=True, progress=print)
        seconds, cpu = time.perf_counter() - began, time.process_time() - used
        rows = {
            "Yesterday's runoff": (None, efficiency(data["runoff"].shift(1), observed)),
            "CAMELS's benchmark": (efficiency(data["benchmark"], observed), None),
        }
        # The config's Q was chosen for the hybrid, so the physics learns its own.
        physics = ["correction=null", f"parameters={out / 'training' / 'stage-1.npz'}", OWN_Q]
        physics += ["output.skip=[report]"]
        train("river", out / "baseline", overrides=settings + physics, overwrite=True)
        for name, training in (("Physics alone", "baseline"), ("Hybrid", "training")):
            folder = out / name.split()[0].lower()
            summary = run(out / training / "trained.yaml", folder, overwrite=True)
            rows[name] = tuple(efficiency(each, observed) for each in predictions(folder))
            (row,) = (x for x in summary["scores"]["overall"] if x["variable"] == "runoff")
            own = row["free_run_efficiency"], row["background_efficiency"]
            np.testing.assert_allclose(own, rows[name], atol=1e-9)

    print(f"\nNash-Sutcliffe efficiency from {first.date()} to {last.date()}")
    print(f"{'':20}{'without assimilation':>22}{'a day ahead':>14}")
    for name, scores in rows.items():
        free, ahead = ("" if score is None else f"{score:.3f}" for score in scores)
        print(f"{name:20}{free:>22}{ahead:>14}")
    print(f"Training took {seconds:.0f} s, and {cpu:.0f} s of processor time.")


if __name__ == "__main__":
    main()
