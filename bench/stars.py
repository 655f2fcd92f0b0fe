"""The stars with known periods, and the sources without any, each in a training or a blind half."""

import zlib
from functools import cache

import numpy as np
import pandas as pd

import reference

from . import datasets

SURE = 0.95
SET_OF_SURVEY = {
    "Hipparcos": "Hipparcos and ASAS-3",
    "ASAS-3": "Hipparcos and ASAS-3",
    "Pan-STARRS1": "Pan-STARRS1",
}
WITHOUT_PERIOD = "No period"
COLUMNS = ["set", "class", "period", "tolerance", "is_blind", "curve"]


def _seeded():
    """A few made-up stars, which only show that a program runs."""
    rng = np.random.default_rng(0)
    kinds = {"RRab": "sawtooth", "Cepheid": "sinusoid", "EW": "contact", "supernova": "sinusoid"}
    rows = []
    for number, (kind, shape) in enumerate([*kinds.items()] * 8):
        period = rng.uniform(0.4, 0.9)
        t = np.sort(rng.choice(120, 60, replace=False)) + rng.uniform(0.2, 0.45, 60)
        curve = reference.variable_star(rng, shape, period, t, np.full(60, "V"))
        name = "Hipparcos and ASAS-3" if number else "ZTF binaries"
        if kind == "supernova":
            name, period, curve = WITHOUT_PERIOD, np.nan, (t, rng.permutation(curve[1]), *curve[2:])
        rows.append((name, kind, period, 1e-3, number < 8, curve))
    return pd.DataFrame(rows, columns=COLUMNS)


@cache
def catalogue(is_tiny):
    """One row a curve: its set, class, period, relative tolerance, half, and (t, y, dy, band)."""
    if is_tiny:
        return _seeded()
    table = pd.read_csv(datasets.FOLDER / "surveys/variables-periods.csv")
    samples = pd.read_parquet(datasets.FOLDER / "surveys/variables.parquet").groupby("objectid")
    curves = {
        star: (*rows[["time", "mag", "magerr"]].to_numpy().T, rows["band"].to_numpy(str))
        for star, rows in samples
    }
    table["curve"] = [curves[star] for star in table["objectid"]]
    table["set"] = table["survey"].map(SET_OF_SURVEY).fillna(WITHOUT_PERIOD)
    whole, thinned, periods = datasets.stripe82_bands()
    others = [
        ("Stripe 82, five bands", "RR Lyrae", whole, periods),
        ("Stripe 82, one band a night", "RR Lyrae", thinned, periods),
        ("ZTF binaries", "EA", *datasets.ztf_binaries()),
    ]
    parts = [
        pd.DataFrame({"set": name, "class": kind, "curve": own, "period": truth, "tolerance": 1e-3})
        for name, kind, own, truth in others
    ]
    table = pd.concat([table, *parts], ignore_index=True)
    # Three of the sets hold the same stars. A hash of the period puts each in one half everywhere.
    table["is_blind"] = [
        (row if np.isnan(period) else zlib.crc32(f"{period:.4f}".encode())) % 2 == 1
        for row, period in enumerate(table["period"])
    ]
    return table[COLUMNS]


def is_right(found, stars):
    """`found`: periods of the shape (stars,) or (stars, count)."""
    truth, tolerance = stars[["period", "tolerance"]].to_numpy().T
    return (np.abs(np.transpose(found) / truth - 1) < tolerance).T
