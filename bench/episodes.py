"""Sweeps of seeded episodes and steps over their factor, length and age, for three kinds of series.

python -m bench.episodes [--tiny]
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd

import schurcast as sc

# The samples, the horizon and the pandas frequency. The noise has a standard deviation of 3.
KINDS = {"daily": (200, 14, "D"), "hourly": (24 * 35, 48, "h"), "monthly": (96, 12, "MS")}
FACTORS = (0, 0.3, 3, 100)
LENGTHS = (1, 2, 3, 5, 10, 20)
ENDED = (0, 1, 2, 3, 7, 14, 30)  # steps ago
STEP_FACTORS = (0.4, 0.7, 1.4, 2, 3)
STEP_AGES = (1, 2, 3, 5, 7, 10, 14, 20, 40, 60)
LARGE_ERROR = 0.15


def truth_of(kind, stamps):
    if kind == "daily":
        return np.array([110.0, 115, 112, 118, 130, 80, 60])[stamps.day_of_week]
    if kind == "hourly":
        hour = stamps.hour.to_numpy()
        return 100 + 80 * (np.exp(-(((hour - 9) / 2) ** 2)) + np.exp(-(((hour - 18) / 3) ** 2)))
    return 100 + 0.1 * np.arange(len(stamps)) + 20 * np.sin(np.pi * stamps.month.to_numpy() / 6)


def sweep(kind, seed):
    """A row for each case, with its mean error over the mean truth, and its 95% coverage.

    An episode that ended 0 steps ago is open: nothing in the past tells that it has ended.
    """
    samples, horizon, frequency = KINDS[kind]
    stamps = pd.date_range("2016-01-04", periods=samples + horizon, freq=frequency)
    cases = [("episode", *case) for case in product(FACTORS, LENGTHS, ENDED)]
    cases += [
        ("step", factor, age + horizon, -horizon)
        for factor, age in product(STEP_FACTORS, STEP_AGES)
    ]
    table = pd.DataFrame(
        cases + [("clean", 1, 0, 0)] * 28, columns=["case", "factor", "length", "ended"]
    )
    since_end = samples - table[["ended"]].to_numpy() - np.arange(len(stamps))
    is_inside = (since_end > 0) & (since_end <= table[["length"]].to_numpy())
    factors = np.where(is_inside, table[["factor"]], 1)
    truth = factors * truth_of(kind, stamps)
    y = truth + factors * np.random.default_rng(seed).normal(0, 3, truth.shape)
    ahead = sc.forecast(y[:, :samples], horizon, t=stamps[:samples], level=95, threads=1)
    return table.assign(
        kind=kind,
        age=table["length"] + table["ended"],
        error=abs(ahead.mean - truth[:, samples:]).mean(axis=1) / truth[:, samples:].mean(axis=1),
        coverage=sc.metrics.coverage(y[:, samples:], ahead.lower[95], ahead.upper[95]),
        noted=[
            any("episode" in note or "stepped" in note for note in notes) for notes in ahead.notes
        ],
    )


def summary(table):
    groups = {
        "Ended episodes": "case == 'episode' and ended > 0",
        "Open episodes": "case == 'episode' and ended == 0",
        "Steps aged 1 to 3": "case == 'step' and age <= 3",
        "Steps aged 5 to 10": "case == 'step' and 5 <= age <= 10",
        "Steps aged 14 to 60": "case == 'step' and age >= 14",
        "Clean series": "case == 'clean'",
    }
    rows = {
        name: {
            "cases": len(part),
            "mean error, %": 100 * part["error"].mean(),
            "error above 15%, %": 100 * (part["error"] > LARGE_ERROR).mean(),
            "95% coverage": part["coverage"].mean(),
            "with a note, %": 100 * part["noted"].mean(),
        }
        for name, part in ((name, table.query(rule)) for name, rule in groups.items())
    }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="one small sweep, to see that it runs")
    cases = [("monthly", 0)] if parser.parse_args().tiny else product(KINDS, (100, 101, 102))
    print(summary(pd.concat(sweep(*case) for case in cases)).round(1).to_string())
