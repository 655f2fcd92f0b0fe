"""Times, regressors and ranges as people give them, and the rows that messages name."""

import pickle
import warnings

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


def best_peaks(t, y, **options):
    """The peaks of `scan`, once they are known to be those of `search`."""
    peaks = sc.scan(t, y, **options).peaks(3)
    found = sc.search([(t, y)], top=3, **options)
    assert_allclose(found.frequency[0, : len(peaks)], peaks.frequency, rtol=1e-6)
    assert_allclose(found.false_alarm[0, : len(peaks)], peaks.false_alarm, 1e-4, 1e-30)
    assert ("cycle" in found.note[0, 0]) == ("cycle" in peaks.note[0])
    return peaks


@pytest.mark.parametrize("seed", range(8))
def test_times_on_a_lattice_finer_than_any_gap(seed):
    rng = np.random.default_rng(seed)
    step = rng.choice([1, 0.1, 1 / 24, 3600])
    gaps = [
        np.repeat([2, 5], 100),
        np.tile([2, 2, 3], 60),
        np.repeat([2, 4, 5, 10], [600, 450, 60, 50]),
        rng.choice([6, 10, 15], 150),
    ][seed % 4]
    t = 58000 + step * np.cumsum(gaps)
    frequency = 1 / (step * rng.uniform(31, 50))
    y = wave(frequency, t) + rng.normal(0, 0.3, len(t))
    assert sc.scan(t, y).fmax <= 0.5000001 / step
    assert best_peaks(t, y).frequency[0] == pytest.approx(frequency, rel=0.01)
    # Beyond the Nyquist frequency the aliases tie, and come from the slowest on.
    aliases = np.array([frequency, 1 / step - frequency, 1 / step + frequency])
    for fmin, lag in ((0.001 / step, 0), (1.999 / step + frequency / 2, 2 / step)):
        found = best_peaks(t, y, fmin=fmin, fmax=rng.uniform(4, 9) / step).frequency
        assert_allclose(found - lag, aliases, atol=0.01 * frequency)


@pytest.mark.parametrize("seed", range(8))
def test_one_whole_cycle_is_no_trend(seed):
    rng = np.random.default_rng(seed)
    t = np.repeat(np.arange(0, 24, rng.choice([2, 3, 4])), rng.integers(3, 6))
    noise = rng.normal(0, rng.uniform(0.01, 0.2) * (seed % 2), len(t))
    with warnings.catch_warnings(action="error"):
        peaks = best_peaks(t, wave(1 / 24, t + rng.uniform(0, 24)) + noise)
    assert peaks.period[0] == pytest.approx(24, rel=0.2 if seed % 2 else 1e-4)
    with pytest.warns(sc.SchurcastWarning, match="trend"):
        assert "less than one cycle" in best_peaks(t, wave(1 / 70, t + 5) + noise / 4).note[0]


@pytest.mark.parametrize("seed", range(8))
def test_the_whole_range_is_searched(seed):
    rng = np.random.default_rng(seed)
    t = np.repeat(np.arange(0, 49, 4), 3)
    y = wave(1 / 24, t + rng.uniform(0, 24)) + rng.normal(0, 0.05, len(t))
    expected = sc.scan(t, y).peaks(1).period[0]
    limits = {"pmin": expected - rng.uniform(0.01, 1), "pmax": rng.uniform(25, 40 if seed else 25)}
    with warnings.catch_warnings(action="error"):
        assert best_peaks(t, y, **limits).period[0] == pytest.approx(expected, rel=1e-5)
    with pytest.warns(sc.SchurcastWarning, match="edge"):
        assert best_peaks(t, y, pmin=26, pmax=limits["pmax"] + 2).period[0] == pytest.approx(26)


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_grid_warns_of_its_peaks(seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 1000, 200))
    y = wave(1 / 0.6123, t)
    for listed in (1 / np.geomspace(0.1, 500, 1000), np.linspace(0.1, 3, 500)):
        with pytest.warns(sc.SchurcastWarning, match="steps of frequency are wider than a peak"):
            sc.scan(t, y, frequency=rng.permutation(listed) if seed else listed).peaks(1)
    with pytest.warns(sc.SchurcastWarning, match="df is wider than a peak"):
        sc.scan(t, y, fmax=3, df=0.004).peaks(1)
    with pytest.warns(sc.SchurcastWarning, match="df is wider than a peak"):
        sc.search([(t, y)], fmax=3, df=0.004)
    two_stretches = np.add.outer([0.8, 1.6], np.arange(0, 0.05, 2e-4))
    with warnings.catch_warnings(action="error"):
        assert sc.scan(t, y, frequency=two_stretches).peaks(1).period == pytest.approx(0.6123)


@pytest.mark.parametrize("options", [{}, {"fmin": 0.312, "fmax": 0.4}, {"df": 0.03}], ids=str)
def test_notes_are_the_same_before_and_after_peaks(options):
    _, t, y = noisy_wave(0)
    y = y if options else y + t
    with warnings.catch_warnings(action="error"):
        early = sc.scan(t, y, **options)
        before = early.notes
    late = pickle.loads(pickle.dumps(sc.scan(t, y, **options)))
    for spectrum in (early, late):
        with pytest.warns(sc.SchurcastWarning) as caught:
            spectrum.peaks(4)
        with warnings.catch_warnings(action="error"):
            spectrum.peaks(1)
        assert spectrum.notes == before
        assert [str(warning.message) for warning in caught] == [n for n in before if n.warns]
