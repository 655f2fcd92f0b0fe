"""Times, regressors and ranges as people give them, and the rows that messages name."""

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.time import Time, TimeDelta
from astropy.timeseries import TimeSeries
from numpy.testing import assert_allclose, assert_array_equal

import schurcast as sc
from schurcast.notes import COMMAND, worded


def wave(frequency, t):
    return np.cos(2 * np.pi * frequency * t)


def noisy_wave(seed, samples=120):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 50, samples))
    return rng, t, wave(0.31, t) + rng.normal(0, 0.1, samples)


@pytest.mark.parametrize("seed", range(4))
def test_messages_name_the_rows_of_the_file(seed):
    rng, t, y = noisy_wave(seed)
    rows = np.sort(rng.choice(200, len(t), replace=False))
    at = rng.integers(5, 115)

    def reading(time=t, value=0.0):
        return sc.Reading(time, y + np.where(np.arange(len(t)) == at, value, 0), _rows=rows)

    named = rf"data row {rows[at] + 1}\b"
    with pytest.warns(sc.SchurcastWarning, match=named):
        sc.scan(reading(value=40.0))
    assert f"data row {rows[at] + 1} =" in " ".join(sc.extract(reading(value=40.0)).notes)
    with pytest.raises(sc.InputError, match=named):
        sc.scan(reading(value=np.inf))
    with pytest.raises(sc.InputError, match=named):
        sc.scan(reading(time=np.where(np.arange(len(t)) == at, 5000, t)))


def test_options_are_worded_for_the_caller():
    _, t, y = noisy_wave(0)
    with pytest.raises(sc.InputError, match=r"^fmin \(2\) is above fmax") as raised:
        sc.scan(t, y, fmin=2, fmax=1)
    assert worded(raised.value, COMMAND).startswith("--fmin (2) is above --fmax")


@pytest.mark.parametrize("seed", range(4))
def test_regressors_are_matched_by_name(seed):
    rng, t, y = noisy_wave(seed)
    names = list(rng.permutation(["airmass", "seeing", "sky"]))
    frame = pd.DataFrame(rng.normal(size=(len(t), 3)), columns=names)
    fit = sc.extract(t, y + frame.to_numpy() @ [3, -2, 1], given=frame, fmax=1)
    expected = fit.predict(t)
    for given in (
        frame[names[::-1]],
        frame.assign(other=1.0)[["other", *np.roll(names, 1)]],
        [frame[name] for name in names[::-1]],
        frame.to_numpy(),
    ):
        assert_allclose(fit.predict(t, given=given), expected)
    with pytest.raises(sc.InputError, match="Rename"):
        fit.predict(t, given=frame.rename(columns={names[0]: "wind"}))


def test_given_takes_a_list_with_commas(cli, tmp_path):
    rng, t, y = noisy_wave(0)
    a, b = rng.normal(size=(2, len(t)))
    path = tmp_path / "star.csv"
    pd.DataFrame({"t": t, "y": y + 3 * a + b, "a": a, "b": b, "c, d": b}).to_csv(path, index=False)
    listed, repeated, with_comma = (
        cli("scan", path, "--value", "y", *options)[1]
        for options in (
            ["--given", "a,b,linear"],
            ["--given", "a", "--given", "b", "--given", "linear"],
            ["--given", "a", "--given", "c, d", "--given", "linear"],
        )
    )
    assert listed["power"][0] > 0.9
    assert listed.equals(repeated)
    assert listed.equals(with_comma)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=90),
        pd.date_range("2020-01-01", periods=90, freq="6h", tz="Asia/Tokyo")[::-1],
        pd.period_range("2001-01", periods=90, freq="M"),
        pd.to_timedelta(np.arange(90), unit="h"),
        pd.Index(np.arange(90) / 4),
    ],
    ids=["days", "zoned", "months", "durations", "numbers"],
)
def test_a_series_brings_its_times(index):
    series = pd.Series(wave(1 / 7, np.arange(90)) + noisy_wave(0, 90)[2] / 9, index)
    assert_array_equal(sc.scan(series).power, sc.scan(index, series.to_numpy()).power)
    assert_array_equal(sc.window(series).power, sc.window(index).power)
    fit = sc.extract(series, max_components=1)
    assert_allclose(fit.predict(index), series - fit.residual, atol=1e-9)


DURATIONS = {
    "minutes": lambda hours: 60 * hours * u.min,
    "years": lambda hours: (hours * u.h).to(u.kyr),
    "astropy": lambda hours: TimeDelta(3600 * hours, format="sec"),
    "numpy": lambda hours: pd.to_timedelta(hours, unit="h").to_numpy(),
}


@pytest.mark.parametrize("kind", DURATIONS)
def test_durations_keep_their_units(kind):
    _, hours, y = noisy_wave(0)
    fit = sc.extract(DURATIONS[kind](hours), y, pmin=TimeDelta(1 * u.h), pmax=600 * u.min)
    assert len(fit) == 1
    for other in DURATIONS.values():
        assert_allclose(fit.predict(other(hours)), y - fit.residual, atol=1e-7)


@pytest.mark.parametrize("format", ["mjd", "jd", "isot"])
def test_a_fit_of_a_table_predicts_at_its_times(format):
    _, t, y = noisy_wave(0)
    time = Time(58000 + t, format="mjd", scale="tdb")
    time.format = format
    fit = sc.extract(TimeSeries(time=time, data={"flux": y}), fmax=1)
    assert_allclose(fit.predict(time), y - fit.residual, atol=1e-6)
    with pytest.raises(sc.InputError, match="were numbers"):
        sc.extract(t, y, fmax=1).predict(time)
