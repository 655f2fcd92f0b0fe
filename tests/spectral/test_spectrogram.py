import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import schurcast as sc

pytestmark = pytest.mark.filterwarnings("error::schurcast.SchurcastWarning")


def chirp(is_even, samples=1500):
    """Its frequency is 1 + t / 500."""
    rng = np.random.default_rng(0)
    t = np.arange(samples) * 100 / samples if is_even else np.sort(rng.uniform(0, 100, samples))
    return t, 5 + 2 * np.sin(2 * np.pi * (t + t**2 / 1000)) + rng.normal(0, 0.1, samples)


@pytest.mark.parametrize("is_even", [True, False])
def test_power_is_a_tapered_fit_and_the_ridge_follows(backend, is_even):
    t, y = chirp(is_even, 600)
    dy = None if is_even else np.random.default_rng(1).uniform(1, 2, len(t))
    s = sc.spectrogram(t, y, dy, window=12, step=35, fmax=2, given="linear", backend=backend)
    assert_allclose(s.ridge, 1 + s.time / 500, atol=0.005)
    assert_allclose(s.amplitude, 2, atol=0.08)
    for time, power in zip(s.time, s.power, strict=True):
        root = np.cos(np.pi * np.clip((t - time) / 12, -0.5, 0.5)) / (1 if dy is None else dy)

        def chi_square(*columns, root=root):
            return np.linalg.lstsq((np.array([t**0, t, *columns]) * root).T, y * root)[1][0]

        angles = 2 * np.pi * np.outer(s.frequency[::9], t)
        wanted = [1 - chi_square(np.cos(a), np.sin(a)) / chi_square() for a in angles]
        assert_allclose(power[::9], wanted, atol=1e-8)


def test_windows_in_a_gap_are_blank(tmp_path):
    t, y = chirp(True)
    y[(t > 40) & (t < 60)] = np.nan
    s = sc.spectrogram(t, y, window=8, threads=2)
    is_blank = np.isnan(s.power).all(axis=1)
    assert is_blank[abs(s.time - 50) < 9.9].all()
    assert not is_blank[abs(s.time - 50) > 11].any()
    assert (np.isnan(s.ridge) == is_blank).all()
    assert_allclose(s.ridge[~is_blank], 1 + s.time[~is_blank] / 500, atol=0.02)
    assert "lie in gaps" in s.notes[0]
    s.plot(tmp_path / "gap.png")


def test_false_alarms_in_noise():
    y = np.random.default_rng(2).normal(size=200_000)
    s = sc.spectrogram(None, y, window=100, step=100)
    assert 0.015 < np.mean(s.false_alarm < 0.05) < 0.07


def test_dates_and_durations():
    dates = pd.date_range("2024-01-01", periods=2000, freq="h")
    series = pd.Series(np.sin(2 * np.pi * np.arange(2000) / 12), dates)
    for window in (5, "120 h", pd.Timedelta(days=5), np.timedelta64(5, "D")):
        s = sc.spectrogram(series, window=window)
        assert s.time[0] == np.datetime64("2024-01-03T12:00")
        assert_allclose(s.ridge, 2, rtol=1e-6)
    assert_allclose(sc.spectrogram(series).ridge, 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 200}, "spans only"),
        ({"window": 0.2}, "Give a longer window"),
        ({"window": "10 s"}, "the times have none"),
        ({"window": -1}, "window is -1"),
        ({"window": 10, "step": 1e-12}, "Raise step"),
    ],
)
def test_bad_windows(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.spectrogram(*chirp(True), **options)


def test_a_trend_is_no_line():
    t, y = chirp(True)
    with pytest.warns(sc.SchurcastWarning, match="edge of the range"):
        sc.spectrogram(t, y + 10 * t, window=10)


def test_mains_hum(cli, data, tmp_path):
    wav = data / "series/mains.wav"
    _, ridge, _ = cli("spectrogram", wav, "--window", 10, "--plot", tmp_path / "hum.png")
    assert 49.96 < ridge["frequency"].min() < 49.99
    assert 50.03 < ridge["frequency"].max() < 50.05


def test_the_ridge_keeps_below_the_nyquist_frequency_of_each_window():
    t = np.concatenate([np.arange(0.0, 600), np.arange(600.0, 3000, 5)])
    y = np.sin(2 * np.pi * t / 41) + np.random.default_rng(3).normal(0, 0.1, len(t))
    assert_allclose(1 / sc.spectrogram(t, y, window=300).ridge, 41, rtol=0.02)


def _changing_step(rng):
    steps = np.repeat([1.0, rng.integers(2, 6)], rng.integers(300, 700, 2))
    return np.cumsum(steps), rng.uniform(25, 60), rng.uniform(150, 400), 0.6


def _same_hour_each_night(rng):
    t = np.arange(600) + rng.normal(0, rng.uniform(0.01, 0.05), 600)
    return t, rng.uniform(0.6, 0.9), rng.uniform(60, 120), 3


@pytest.mark.parametrize("sampling", [_changing_step, _same_hour_each_night])
def test_a_ridge_on_an_alias_is_warned_of(sampling):
    misled = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        t, period, window, fmax = sampling(rng)
        y = np.sin(2 * np.pi * t / period) + rng.normal(0, 0.5, len(t))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            s = sc.spectrogram(t, y, window=window, step=window / 20, fmax=fmax)
        if (np.abs(s.ridge - 1 / period)[s.false_alarm < 0.01] > 1 / window).any():
            misled += 1
            assert any("an alias fits nearly as well" in str(w.message) for w in caught), seed
    assert misled >= 3
