"""What a scan says of its range, its peaks and its noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
import schurcast as sc

pytestmark = pytest.mark.filterwarnings("ignore::schurcast.SchurcastWarning")
NIGHTS = reference.sampling(np.random.default_rng(0), "nightly", 120)


@given(st.integers(0, 10**6), st.integers(5, 60))
def test_window_equals_the_plain_sum(backend, seed, samples):
    t, _, dy = reference.light_curve(seed, samples)
    window = sc.window(t, dy, fmax=1, backend=backend)
    expected = reference.trigonometric_sums(t, dy**-2 / np.sum(dy**-2), window.frequency)
    assert_allclose(window.power, np.abs(expected) ** 2, atol=1e-10)


def test_window_peaks_at_the_rhythm_of_the_visits(tmp_path):
    assert_allclose(sc.window(NIGHTS).peaks(2).frequency, [1, 2], atol=1e-3)
    assert tuple(sc.window(np.arange(100) / 4).peaks(1)[0])[:3] == pytest.approx((4, 0.25, 1))
    assert len(sc.window(NIGHTS).plot(tmp_path / "window.png").axes) == 1


def test_aliases_and_harmonics_are_marked():
    t = NIGHTS * np.timedelta64(86400_000, "ms") + np.datetime64("2020-01-01")
    y = np.sin(2 * np.pi * 1.37 * NIGHTS) + 0.7 * np.sin(4 * np.pi * 1.37 * NIGHTS)
    peaks = sc.scan(t, y).peaks(6)
    notes = dict(zip(peaks.frequency.round(2).tolist(), peaks.note, strict=True))
    assert (notes[1.37], notes[0.37], notes[2.74]) == (
        "",
        "alias of 1 (1 per day)",
        "harmonic of 1",
    )
    assert sc.search([(t, y)], top=6).note[0].tolist() == peaks.note.tolist()


@pytest.mark.parametrize("nterms", [1, 3])
def test_frequency_errors_match_the_scatter(nterms):
    t = reference.light_curve(0, 120)[0]
    shape = sum(np.sin(2 * np.pi * 0.73 * k * t) / k for k in range(1, nterms + 1))
    found = sc.search(
        [(t, shape + 0.3 * np.random.default_rng(0).normal(size=(300, 120)))],
        fmin=0.5,
        fmax=1,
        nterms=nterms,
        top=1,
    )
    assert np.std((found.frequency - 0.73) / found.frequency_err) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("kind", ["white", "understated", "heavy-tailed"])
@pytest.mark.parametrize("noise", ["stated", "fitted"])
def test_false_alarms_hold_whatever_the_errors_claim(kind, noise):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 100, (400, 80)))
    found = sc.search([(t, *reference.noise(rng, kind, t)) for t in times], top=1, noise=noise)
    assert np.mean(found.false_alarm < 0.01) <= 0.03


@pytest.mark.parametrize("normalization", ["standard", "psd", "log"])
def test_the_false_alarm_level_is_the_power_of_such_a_peak(normalization):
    result = sc.scan(*reference.light_curve(0, amplitude=0.3), normalization=normalization)
    best = result.peaks(1)[0]
    assert result.false_alarm_level(best.false_alarm) == pytest.approx(best.power)
    assert np.diff(result.false_alarm_level([0.1, 0.01])) > 0


def test_bands_equal_least_squares_with_offsets(backend):
    t, y, dy = reference.light_curve(0)
    band = np.array(["g", "r", "i"])[np.arange(80) % 3]
    y, offsets = y + 9 * (band == "r"), np.column_stack([band == "r", band == "i"])
    result = sc.scan(t, y, dy, band=band, fmax=1, backend=backend)
    assert_allclose(result.power, reference.power(t, y, dy, result.frequency, offsets), atol=1e-9)
    found = sc.search([(t, y, dy, band), (t, y, None)], fmax=1, top=2, backend=backend)
    assert_allclose(
        found.power[0], reference.power(t, y, dy, found.frequency[0], offsets), atol=1e-9
    )
    assert_allclose(found.power[1], reference.power(t, y, None, found.frequency[1]), atol=1e-9)


def test_period_limits():
    result = sc.scan(NIGHTS, np.sin(NIGHTS), pmin=0.2, pmax=20)
    assert (result.fmin, result.fmax) == (0.05, pytest.approx(5, abs=result.df))
    with pytest.raises(sc.InputError, match="same limit"):
        sc.scan(NIGHTS, np.sin(NIGHTS), pmin=0.2, fmax=5)


def test_the_bound_on_the_default_range_is_told():
    t = np.add.outer([0, 1e5], np.arange(200) / 1000).ravel()
    with pytest.warns(sc.SchurcastWarning, match="bound the cost"):
        assert sc.scan(t, np.sin(t)).power.size < 1.1e6


def test_stripe_82_with_no_options(cli, data):
    import pandas as pd

    _, table, _ = cli(
        "search",
        data / "stars/stripe82.tar.gz",
        "--time",
        6,
        "--value",
        7,
        "--error",
        8,
        "--top",
        1,
    )
    periods = pd.read_csv(data / "stars/stripe82-periods.csv", index_col="Num")["Per"]
    truth = periods[table["unique_id"].str.removeprefix("table1/").astype(int)].to_numpy()
    assert np.sum(np.abs(table["period"] / truth - 1) < 1e-3) >= 320
