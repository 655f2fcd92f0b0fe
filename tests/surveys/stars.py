"""Seeded tables of stars, and what to expect of them."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from schurcast.surveys import parquet, tables

PERIODS = np.array([0.41, 0.53, 0.67, 0.79])
GRID = {"fmin": 1.05, "fmax": 2.9, "top": 1}
FLAGS = [f"--{name}={value}" for name, value in GRID.items()]


def stars(seed=0, ids="ABCD", nights=60):
    """Bands g and r lie two magnitudes apart."""
    rng = np.random.default_rng(seed)
    each = []
    for name, period in zip(ids, np.resize(PERIODS, len(ids)), strict=True):
        t = np.sort(rng.choice(200, nights, replace=False)) + rng.uniform(0.2, 0.45, nights)
        band = rng.choice(["g", "r"], nights)
        error = rng.uniform(0.01, 0.03, nights)
        mag = 15 + 2 * (band == "r") + 0.3 * np.cos(2 * np.pi * t / period) + rng.normal(0, error)
        columns = {"star": name, "mjd": 58000 + t, "mag": mag, "magerr": error, "band": band}
        each.append(pd.DataFrame(columns))
    return pd.concat(each, ignore_index=True)


def assert_periods(ids, periods, names="ABCD"):
    found = dict(zip(ids, np.ravel(periods), strict=True))
    assert set(found) == set(names)
    assert_allclose([found[name] for name in names], np.resize(PERIODS, len(names)), rtol=1e-3)


def small_chunks(monkeypatch):
    """So that a few hundred rows take the paths of millions."""
    for module in (parquet, tables):
        monkeypatch.setattr(module, "CHUNK_ROWS", 50)
    monkeypatch.setattr(parquet, "SAMPLE_ROWS", 200)
    monkeypatch.setattr(tables, "_BUCKET_ROWS", 90)
