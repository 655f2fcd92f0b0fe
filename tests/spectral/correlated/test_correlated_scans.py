"""`scan` and `search` in correlated noise: exact under it, calibrated, and owning up without it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import noise_reference
import reference
import schurcast as sc
from schurcast.spectral.correlated import spectrum

pytestmark = pytest.mark.filterwarnings("ignore::schurcast.SchurcastWarning")


def red_series(seed, sampling="nightly", samples=60, kind="random walk"):
    rng = np.random.default_rng(seed)
    t = reference.sampling(rng, "even" if sampling == "even" else "nightly", samples)
    y = noise_reference.noise(rng, kind, t)[0]
    if sampling == "gaps":
        t = np.floor(t)
    if sampling == "repeated":
        t[1::4] = t[:-1:4]
    return t, y


def assert_exact(seed, sampling, nterms, backend, bands=1, **options):
    t, y = red_series(seed, sampling)
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(t))
    t, y = t[order], y[order] + 0.2 * rng.normal(size=len(t))
    band = np.arange(len(t)) % bands
    options = {"fmin": 0.004, "fmax": 0.115, "df": 0.0037} | options
    scan = sc.scan(
        t,
        y + band,
        rng.uniform(0.1, 0.3, len(t)),
        band=band,
        given="linear",
        nterms=nterms,
        noise="correlated",
        backend=backend,
        **options,
    )
    assert scan.noise.power_law + scan.noise.smooth > 0
    model = np.column_stack([t, band[:, None] == np.arange(bands)])
    peaks = scan.peaks(2)
    frequency = np.append(scan.frequency, peaks.frequency)
    expected = noise_reference.generalised_scores(
        t, y, scan.noise.covariance(), frequency, model, nterms
    )
    if scan.normalization == "amplitude":
        assert_allclose(np.append(scan.power, peaks.power), expected[1], rtol=1e-6)
    else:
        assert_allclose(np.append(scan.power, peaks.power), expected[0], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("sampling", "nterms", "bands", "options"),
    [
        ("even", 1, 1, {}),
        ("nightly", 3, 2, {}),
        ("gaps", 2, 1, {"normalization": "amplitude"}),
        (
            "repeated",
            1,
            3,
            {"frequency": [0.3, 0.01, 2.2], **dict.fromkeys(("fmin", "fmax", "df"))},
        ),
    ],
)
def test_powers_equal_generalised_least_squares(backend, sampling, nterms, bands, options):
    assert_exact(0, sampling, nterms, backend, bands, **options)


@given(
    st.integers(0, 999),
    st.sampled_from(["even", "nightly", "gaps", "repeated"]),
    st.integers(1, 4),
    st.integers(1, 3),
)
def test_powers_are_exact_for_any_sampling_harmonics_and_bands(seed, sampling, nterms, bands):
    assert_exact(seed, sampling, nterms, "cpu", bands)


def test_a_search_equals_the_scans_of_its_series(backend, monkeypatch):
    monkeypatch.setattr(spectrum, "_SUMS_AT_A_TIME", 400)  # several parts of each grid
    curves = [red_series(seed, samples=24 + 5 * seed) for seed in range(2)]
    curves = [(t, y + 6 * np.sin(2 * t)) for t, y in curves] + [([0, 1], [0, 1])]
    options = {"noise": "correlated", "fmax": 0.45, "backend": backend}
    found = sc.search(curves, top=2, **options)
    assert (found.status == "ok").tolist() == [True, True, False]
    for k, (t, y) in enumerate(curves[:2]):
        scan = sc.scan(t, y, **options)
        for name in ("frequency", "power", "frequency_err", "false_alarm"):
            assert_allclose(getattr(found, name)[k], scan.peaks(2)[name], rtol=1e-3)
        assert found.noise.white[k] == pytest.approx(scan.noise.white, rel=1e-3)
    assert found.frequency[:2, 0] == pytest.approx([1 / np.pi] * 2, abs=2e-3)
    assert "noise_smooth_time" in found.to_frame()


@pytest.mark.parametrize("samples", [30, 100])
def test_false_alarms_are_true_and_the_white_scan_owns_up(samples):
    curves = [
        red_series([seed, samples], sampling, samples, kind)
        for seed, kind in enumerate(noise_reference.RED * 12)
        for sampling in ("even", "nightly")
    ]
    alarms = sc.search(curves, top=1, fmax=0.5, noise="correlated").false_alarm[:, 0]
    assert np.mean(alarms < 0.01) <= 0.04
    assert 0.03 < np.mean(alarms < 0.2) < 0.35
    with pytest.warns(sc.SchurcastWarning, match='only if the noise is white.*noise="correlated"'):
        white = sc.search(curves, top=1, fmax=0.5)
    false = np.flatnonzero(white.false_alarm[:, 0] < 0.01)
    assert len(false) > 40
    assert np.mean(["only in white" in note for note in white.note[false, 0]]) > 0.8
    notes = [sc.scan(*curves[k], fmax=0.5).peaks(1).note[0] for k in false[:30]]
    assert np.mean(["only in white" in note for note in notes]) >= 0.9


@pytest.mark.parametrize("samples", [300, 30_000])
def test_the_white_scan_warns_of_a_random_walk_but_not_of_a_slow_wave(samples):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 1000, samples))
    with pytest.warns(sc.SchurcastWarning, match='only if the noise is white.*noise="correlated"'):
        sc.scan(t, rng.normal(size=samples).cumsum(), fmin=0.002, fmax=0.5).peaks()
    with warnings.catch_warnings(action="error"):
        y = np.sin(t / 20) + 0.3 * rng.normal(size=samples)
        assert sc.scan(t, y, fmax=0.5).peaks(1).note[0] == ""
        assert sc.search([(t, y)], fmax=0.5).note[0, 0] == ""


def test_a_weak_line_stands_out_only_under_the_fitted_noise():
    found = {"stated": 0, "correlated": 0}
    for seed in range(10):
        t, y = red_series(seed, "even", 300, "AR(1)")
        for noise in found:
            peak = sc.scan(t, y + 0.4 * np.cos(2.2 * t), noise=noise).peaks(1)[0]
            is_right = abs(peak.frequency - 1.1 / np.pi) < 4 * peak.frequency_err
            found[noise] += is_right and peak.false_alarm < 0.01
    assert found == {"stated": 0, "correlated": 10}


def test_the_noise_is_recovered_and_predicts_the_amplitudes():
    t, y = red_series(0, "even", 3000, "Matern")
    scan = sc.scan(t, 1e-9 * y, noise="correlated", normalization="amplitude", fmin=0.01)
    noise = scan.noise
    assert (noise.white, noise.smooth) == pytest.approx((1e-10, 1e-9), rel=0.15)
    assert (noise.smooth_time, noise.power_law) == (pytest.approx(5, rel=0.15), 0)
    ratios = (scan.power / noise.amplitude(scan.frequency))[:7000].reshape(4, -1) ** 2
    assert_allclose(ratios.mean(axis=1), 1, atol=0.15)
    with pytest.raises(sc.InputError, match=r"noise\.amplitude"):
        scan.false_alarm_level()


@pytest.mark.parametrize("spike", [1.5, 1e3, 1e9])
def test_an_outlier_is_found_even_if_only_its_neighbours_betray_it(spike):
    t, y = red_series(0, "even", 400, "Matern")
    y += 0.1 * np.sin(2 * t)
    y[123] += spike
    scan = pickle.loads(pickle.dumps(sc.scan(t, y, noise="correlated")))
    fit = sc.extract(t, y)
    for notes, frequency in ((scan.notes, scan.peaks(1).frequency), (fit.notes, fit.frequency)):
        assert any("1 outlier(s)" in note and "y[123]" in note for note in notes)
        assert frequency == pytest.approx([1 / np.pi], abs=1e-3)


@pytest.mark.parametrize("amplitude", [0, 3])
def test_the_level_parts_significant_peaks_from_others_and_is_drawn(amplitude):
    t, y = red_series(1)
    scan = sc.scan(t, y + amplitude * np.sin(2 * t), noise="correlated", fmax=0.5)
    peak = scan.peaks(1)[0]
    assert (
        (peak.power >= scan.false_alarm_level(0.01)) == (peak.false_alarm < 0.01) == bool(amplitude)
    )
    labels = [line.get_label() for axes in scan.plot().axes for line in axes.lines]
    assert (labels.count("fitted noise"), labels.count("false alarm 0.01")) == (1, 2)


@pytest.mark.parametrize("y", [np.ones(20), np.sin(np.arange(20.0)), np.arange(20.0) ** 2])
def test_data_without_noise(y):
    scan = sc.scan(None, y, noise="correlated")
    assert ((scan.power >= 0) & (scan.power <= 1)).all()
    assert np.isfinite(scan.peaks().false_alarm).all()
    assert sc.scan(None, y, noise="correlated", frequency=[]).power.shape == (0,)


def test_the_commands(cli, tmp_path):
    t, y = red_series(0, samples=150)
    file = tmp_path / "walk.csv"
    pd.DataFrame({"time": t, "value": y}).to_csv(file, index=False)
    for command in ("scan", "search"):
        with warnings.catch_warnings(action="default"):
            assert "--noise correlated" in cli(command, file, "--fmax", 0.5)[2]
    pd.DataFrame({"time": t, "value": y + 1.5 * np.sin(2 * t)}).to_csv(file, index=False)
    for command in ("scan", "search", "extract"):
        _, table, said = cli(command, file, "--fmax", 0.5, "--noise", "correlated")
        assert table.frequency[0] == pytest.approx(1 / np.pi, abs=1e-3)
        assert "noise_power_law" in table if command == "search" else "power law" in said


def test_a_quasar_has_no_sure_period(data):
    quasar = sc.read(data / "stars/PG1302_CRTS.dat")
    for options in ({"fmax": 12}, {"fmax": 0.05}):
        with pytest.warns(sc.SchurcastWarning, match='noise="correlated"'):
            assert sc.scan(quasar, **options).peaks(1).false_alarm[0] < 1e-100
    assert sc.scan(quasar, fmax=12, noise="correlated").peaks(1).false_alarm[0] > 0.01


@pytest.mark.parametrize("copies", [2, 3])
@pytest.mark.parametrize("kind", ["white", "AR(1)"])
def test_copied_rows_say_nothing_new(copies, kind):
    t, y = red_series(copies, "even", 100, kind)
    once = sc.scan(t, y, noise="correlated").peaks(1)
    copied = np.tile(t, copies), np.tile(y, copies)
    again = sc.scan(*copied, noise="correlated").peaks(1)
    assert (again.power, again.false_alarm) == (
        pytest.approx(once.power, rel=0.1),
        pytest.approx(once.false_alarm, rel=0.5),
    )
    assert len(sc.extract(*copied)) == 0
    found = sc.extract(copied[0], copied[1] + 2 * np.sin(2 * copied[0])).frequency
    assert found == pytest.approx([1 / np.pi], abs=2e-3)
