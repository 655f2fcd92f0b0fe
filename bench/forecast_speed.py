"""1,000 monthly series from a long frame to a long frame, on one thread, beside statsforecast.

python -m bench.forecast_speed
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from statsforecast import StatsForecast, models

import schurcast as sc

from .measure import timed

HORIZON = 12
ROUNDS = 4


def monthly_frame(lengths, series):
    rng, months = np.random.default_rng(0), max(lengths)
    wave = np.sin(np.pi * np.arange(months) / 6 + rng.uniform(0, 6, (series, 1)))
    y = (
        100
        + 10 * wave
        + rng.normal(0, 0.5, wave.shape).cumsum(axis=1)
        + rng.normal(0, 2, wave.shape)
    )
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat([f"item {k}" for k in range(series)], months),
            "ds": np.tile(pd.date_range("2015-01-01", periods=months, freq="MS"), series),
            "y": y.ravel(),
        }
    )
    return frame[(np.arange(months)[::-1] < rng.choice(lengths, (series, 1))).ravel()]


def ours(frame, method):
    return sc.forecast(frame, HORIZON, method=method, season_length=12, threads=1).to_frame()


def theirs(frame, model):
    return StatsForecast([model(season_length=12)], freq="MS").forecast(df=frame, h=HORIZON)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few series, to see that it runs")
    count = 4 if parser.parse_args().tiny else 1000
    warnings.simplefilter("ignore")
    print("| Months | Method | Peer | Its time over ours |\n|---|---|---|---|")
    for label, lengths in (("72", [72]), ("48 to 120", range(48, 121))):
        frame = monthly_frame(lengths, count)
        for method, model in (("auto", models.Theta), ("seasonal_naive", models.SeasonalNaive)):
            runs = partial(theirs, frame, model), partial(ours, frame, method)
            seconds = np.array([[timed(run)[0] for run in runs] for _ in range(1 + ROUNDS)])[1:]
            ratios = seconds[:, 0] / seconds[:, 1]
            error = ratios.std(ddof=1) / np.sqrt(ROUNDS)
            print(f"| {label} | {method} | {model.__name__} | {ratios.mean():.2f} ± {error:.2f} |")
