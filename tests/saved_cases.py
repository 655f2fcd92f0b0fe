"""Every kind of object that can be saved, and every question that can be put to it.

Run with a release installed, `python tests/saved_cases.py 2` has that release write the files of
its format to `tests/saved/v2`, with its own answers. Files that exist are never written again.
"""

import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import schurcast as sc

SAVED = Path(__file__).parent / "saved"
HORIZON = 5


class Case(NamedTuple):
    make: Callable
    since: int = 1  # the first format that could hold it
    ask: dict = {}  # noqa: RUF012 - the arguments of predict
    new: dict = {"new_values": [31.0, 32.0]}  # noqa: RUF012 - those of update


_rng = np.random.default_rng(0)
NOISE = _rng.normal(size=400)
X = _rng.random(400)
T = np.sort(_rng.uniform(0, 40, 80))
WAVES = 2 * np.cos(2 * np.pi * 0.31 * T) + np.cos(2 * np.pi * 0.8 * T + 1) + 0.1 * NOISE[:80]
BAND = np.resize(["g", "r"], 80)
STAMPS = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(T, "D").round("s")
HOURS = pd.date_range("2024-01-01", periods=400, freq="h", tz="UTC")
TIDE = np.cos(2 * np.pi * np.arange(400) / 12.4206) + 0.05 * NOISE
Y = 30 + 0.05 * np.arange(400) + np.resize([3.0, -1, -4, 2], 400) + 0.3 * NOISE
QUARTERS = pd.Series(Y[:24], pd.date_range("2010-01-01", periods=24, freq="QS"))
DAYS = pd.Series(np.resize([110.0, 115, 112, 118, 130, 80, 60], 70) + NOISE[:70])
DAYS.index = pd.date_range("2024-01-01", periods=70)
OFF = ["2024-01-10", "2024-01-25", "2024-02-06", "2024-02-23", "2024-03-13"]
SHOPS = pd.DataFrame(
    {
        "unique_id": np.repeat(["a", "b"], 31),
        "ds": np.tile(pd.date_range("2010-01-01", periods=31, freq="QS"), 2),
        "y": Y[:62] - 9 * X[:62],
        "price": X[:62],
        "sky": np.resize(["sun", "rain", "sun"], 62),
    }
)
PAST = SHOPS[SHOPS["ds"] < "2016"]
NEW_SHOPS = {"new_values": SHOPS[SHOPS["ds"].between("2016-01-01", "2016-04-01")]}
NEW_WITH_X = {"new_values": [31.0, 32.0], "given": X[:2]}
ORDERS = pd.DataFrame({"sku": "a", "day": DAYS.index[(70 * X[:30]).astype(int)], "y": 1})
FISCAL_MONTHS = pd.to_timedelta(7 * np.resize([4, 4, 5], 13).cumsum(), "D")
WEEKS = pd.Series(30 + NOISE[:110], pd.date_range("2021-01-01", periods=110, freq="7D"))
WEEKS += 20 * (WEEKS.index.month == 12)
LATER = {"t": [41.0, 42.5, 50.0]}


def _extract(t=T, y=WAVES, **options):
    return lambda: sc.extract(t, y, np.full(len(y), 0.1), fmax=2.5, **options)


def _fit(method, y=QUARTERS, **options):
    return lambda: method().fit(y, **options)


def _changed(series, rows, factor):
    series = series.copy()
    series.iloc[rows] *= factor
    return series


CASES = {
    "fit": Case(_extract(), ask=LATER),
    "fit-gaps": Case(_extract(T[::-1], np.where(T > 38, np.nan, WAVES)[::-1]), ask=LATER),
    "fit-trend": Case(_extract(y=WAVES + 0.1 * T, given="quadratic"), ask=LATER),
    "fit-given": Case(_extract(y=WAVES + X[:80], given=X[:80]), ask=LATER | {"given": X[:3]}),
    "fit-known": Case(_extract(known=[0.31]), ask=LATER),
    "fit-empty": Case(_extract(y=0.1 * NOISE[:80]), ask=LATER),
    "fit-dates": Case(_extract(STAMPS.tz_localize(None)), ask={"t": HOURS[:3].tz_localize(None)}),
    "fit-zone": Case(_extract(STAMPS), ask={"t": HOURS[:3]}),
    "fit-bands": Case(
        _extract(y=WAVES + 3 * (BAND == "r"), band=BAND), 2, LATER | {"band": ["r", "g", "r"]}
    ),
    "fit-jitter": Case(_extract(y=WAVES + 0.3 * NOISE[80:160], noise="fitted"), 2, LATER),
    "fit-combinations": Case(_extract(y=WAVES + 0.2 * WAVES**2, combinations=2), 2, LATER),
    "fit-on-fit": Case(lambda: _extract(given=_extract(max_components=1)())(), 2, LATER),
    "fit-tides": Case(lambda: sc.extract(HOURS, TIDE, known=sc.Tides(37.8)), 2, {"t": HOURS[:3]}),
    "fit-correlated": Case(_extract(y=WAVES + 0.3 * NOISE[80:160].cumsum()), 3, LATER),
    "fit-one-band": Case(
        _extract(y=np.where(BAND == "r", np.cos(2 * T), 0) + 0.1 * NOISE[:80], band=BAND),
        3,
        LATER | {"band": ["r", "g", "r"]},
    ),
    "auto": Case(_fit(sc.Auto)),
    "auto-priors": Case(_fit(lambda: sc.Auto(backtest=False))),
    "auto-short": Case(_fit(sc.Auto, Y[:5], season_length=4)),
    "auto-gaps": Case(_fit(sc.Auto, _changed(QUARTERS, [0, 9, 10, -1], np.nan))),
    "auto-given": Case(
        _fit(sc.Auto, Y[:24] - 9 * X[:24], given=X[:24]), 1, {"future": X[40:45]}, NEW_WITH_X
    ),
    "auto-frame": Case(_fit(sc.Auto, PAST, given=["price"]), 1, {"future": SHOPS}, NEW_SHOPS),
    "auto-uneven": Case(_fit(sc.Auto, 30 + WAVES[:12], t=T[:12])),
    "auto-several": Case(
        _fit(sc.Auto, {"a": Y[:16], "b": Y[4:20], "c": Y[:10], "none": [np.nan]}),
        new={"new_values": {"a": [33.0], "c": [34.0, 30.0]}},
    ),
    "auto-labels": Case(
        _fit(sc.Auto, PAST, given=["price", "sky"]), 2, {"future": SHOPS}, NEW_SHOPS
    ),
    "auto-holidays": Case(
        _fit(sc.Auto, DAYS.mask(DAYS.index.isin(pd.to_datetime(OFF)), 50), holidays=OFF), 2
    ),
    "auto-step": Case(_fit(sc.Auto, _changed(DAYS, slice(-14, None), 0.4)), 2),
    "auto-spike": Case(_fit(sc.Auto, _changed(QUARTERS, [-5], 9), bounds=(0, 35)), 2),
    "auto-closure": Case(_fit(sc.Auto, _changed(DAYS, [*range(9), *range(40, 50)], 0)), 2),
    "auto-sparse": Case(_fit(sc.Auto, np.floor(X[:120].reshape(2, 60) ** 4 * 4)), 2, new={}),
    "auto-zone": Case(
        _fit(sc.Auto, Y[:20], t=pd.date_range("2024-03-30 04:00", periods=20, freq="h", tz="CET"))
    ),
    "auto-updated": Case(
        lambda: sc.Auto().fit({"a": Y[:24], "b": Y[4:28]}).update({"b": Y[28:31]}),
        2,
        new={"new_values": {"a": [33.0]}},
    ),
    "auto-orders": Case(
        _fit(sc.Auto, ORDERS, id_col="sku", time_col="day", absent="zero", repeated="sum"),
        3,
        new={
            "new_values": pd.DataFrame(
                {"sku": ["a"], "day": [pd.Timestamp("2024-04-01")], "y": [1]}
            )
        },
    ),
    "auto-fiscal": Case(_fit(sc.Auto, Y[:13], t=pd.Timestamp("2024") + FISCAL_MONTHS), 3),
    "auto-response": Case(
        _fit(
            sc.Auto,
            DAYS.mask(DAYS.index.isin(pd.to_datetime(OFF)), 50) + 20 * X[:70],
            given=X[:70],
            holidays=OFF,
        ),
        3,
        {"future": X[:5]},
        NEW_WITH_X,
    ),
    "auto-open": Case(_fit(sc.Auto, _changed(pd.Series(Y[:60] + np.arange(60)), [-1], 5)), 3),
    "auto-years": Case(_fit(lambda: sc.Auto(backtest=False), WEEKS, season_length=1), 3),
    "auto-upgraded": Case(lambda: sc.load(SAVED / "v1/auto.zip"), 3),
    "harmonic-upgraded": Case(
        lambda: sc.load(SAVED / "v1/harmonic-given.zip"), 3, {"future": X[:5]}, NEW_WITH_X
    ),
    "harmonic": Case(_fit(sc.Harmonic)),
    "harmonic-given": Case(
        _fit(sc.Harmonic, Y[:24] - 9 * X[:24], given=X[:24]), 1, {"future": X[40:45]}, NEW_WITH_X
    ),
    "harmonic-uneven": Case(
        _fit(sc.Harmonic, Y[:14] + X[:14], t=T[:14], given=X[:14]), 1, {"future": X[:5]}, NEW_WITH_X
    ),
    "harmonic-paper": Case(_fit(lambda: sc.Harmonic.paper(0.01, max_components=2))),
    "periodic": Case(_fit(sc.Periodic)),
    "periodic-sums": Case(_fit(lambda: sc.Periodic(4, level="sums"))),
    "periodic-paper": Case(_fit(lambda: sc.Periodic.paper(4))),
    "periodic-updated": Case(lambda: sc.Periodic().fit(Y[:40]).update(Y[40:43]), 2),
    "nullspace": Case(_fit(lambda: sc.NullSpace(lag=4))),
    "nullspace-paper": Case(_fit(sc.NullSpace.paper)),
    "esprit": Case(_fit(sc.Esprit)),
    "esprit-as-published": Case(_fit(lambda: sc.Esprit(order=(4, 5), rows=8, stable=False))),
    "skeleton": Case(_fit(sc.Skeleton)),
    "skeleton-exact": Case(_fit(sc.Skeleton, np.arange(12.0) ** 2)),
    "skeleton-paper": Case(
        _fit(lambda: sc.Skeleton.paper(2, trials=2, population=10, generations=5), Y[:12])
    ),
    "naive": Case(_fit(sc.Naive)),
    "seasonal-naive": Case(_fit(sc.SeasonalNaive)),
    "moving-average": Case(_fit(sc.MovingAverage)),
    "smoothing": Case(_fit(sc.ExponentialSmoothing)),
    "damped-trend": Case(_fit(sc.DampedTrend)),
    "average": Case(_fit(lambda: sc.Average(sc.Periodic(), sc.Naive(), weights=[2, 1]))),
}


def plain(value):
    """As JSON holds it."""
    if isinstance(value, pd.DataFrame):
        value = {name: list(column) for name, column in value.items()}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, float):
        return float(f"{value:.10g}") if np.isfinite(value) else str(value)
    return value if value is None or isinstance(value, int | str) else str(value)


def answers(result, case, without=()):
    """Every public attribute, and the result of each method that gives numbers."""
    names = [name for name in dir(result) if not name.startswith("_") and name != "method"]
    names = [name for name in names if name not in without]
    found = {name: getattr(result, name, None) for name in names}
    found = {name: value for name, value in found.items() if not callable(value)}
    if isinstance(result, sc.Fit):
        found["predict"] = result.predict(**case.ask)
        found["sinusoids"] = result.sinusoids(case.ask["t"])
        found["to_frame"] = result.to_frame()
        return plain(found)
    found["predict"] = result.predict(HORIZON, **case.ask).to_frame()
    ahead = result.predict(HORIZON, [80, 95], **case.ask)
    found["intervals"] = [ahead.lower, ahead.upper]
    if result.method.name == "Harmonic.paper":
        found["refit"] = result.refit(Y[4:28]).predict(HORIZON).mean
    return plain(found)


def write(version):
    folder = SAVED / f"v{version}"
    folder.mkdir(exist_ok=True)
    lines = []
    for name, case in CASES.items():
        # From format 3 on, the older cases are tested by saving them again.
        if case.since == version or case.since < version < 3:
            if not (path := folder / f"{name}.zip").exists():
                case.make().save(path)
            lines.append(f'"{name}": {json.dumps(answers(sc.load(path), case))}')
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(int(sys.argv[1]))
