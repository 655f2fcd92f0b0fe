import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import schurcast as sc
from schurcast.surveys.journal import Journal

pytestmark = pytest.mark.filterwarnings("error::schurcast.SchurcastWarning")


def plain_fit(t, y, dy, band, periods, degree):
    """The amplitudes, phases, their errors, the terms' p-values and the whole's, by lstsq."""
    kept = ~np.isnan(y)
    t, y, dy, band = t[kept], y[kept], dy[kept], band[kept]
    known = [((t - t.mean()) / t.std()) ** k for k in range(1, degree + 1)]
    known += [band == label for label in np.unique(band)]
    waves = [wave(2 * np.pi * t / p) for p in periods for wave in (np.cos, np.sin)]
    design = np.array(waves + known, float).T / dy[:, None]

    def chi_square(columns):
        return ((y / dy - columns @ np.linalg.lstsq(columns, y / dy)[0]) ** 2).sum()

    dof = len(t) - design.shape[1]
    variance = chi_square(design) / dof

    def p_value(dropped):
        gain = chi_square(np.delete(design, dropped, 1)) - chi_square(design)
        return stats.f.sf(gain / len(dropped) / variance, len(dropped), dof)

    coefficients = np.linalg.lstsq(design, y / dy)[0]
    covariance = np.linalg.inv(design.T @ design) * variance
    terms = []
    for pair in np.arange(len(waves)).reshape(-1, 2):
        a, b = coefficients[pair]
        amplitude = np.hypot(a, b)
        slopes = np.array([[a, b], [b / amplitude, -a / amplitude]]) / amplitude
        errors = np.sqrt(np.diag(slopes @ covariance[np.ix_(pair, pair)] @ slopes.T))
        terms.append(
            [amplitude, np.arctan2(-b, a), *np.minimum(errors, [np.inf, np.pi]), p_value(pair)]
        )
    return np.array(terms).T, p_value(np.arange(len(waves)))


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    samples=st.integers(45, 90),
    degree=st.integers(0, 3),
    nterms=st.integers(1, 2),
    bands=st.integers(1, 3),
    has_errors=st.booleans(),
)
def test_equals_lstsq(backend, seed, samples, degree, nterms, bands, has_errors):
    rng = np.random.default_rng(seed)
    t = rng.uniform(100, 200, samples)
    y = rng.normal(size=(5, samples)) + np.cos(t) + 50
    y[3:][rng.random((2, samples)) < 1 / 3] = np.nan
    dy = rng.uniform(0.5, 2, samples) if has_errors else np.ones(samples)
    band = np.arange(samples) % bands
    curves = t, y, dy if has_errors else None, band if bands > 1 else None
    trend = ["mean", "linear", "quadratic", "cubic"][degree]
    with warnings.catch_warnings(action="ignore"):
        fits = sc.fit_periods(curves, [6.3, 17], nterms=nterms, given=trend, backend=backend)
    periods = [p / k for p in (6.3, 17) for k in range(1, nterms + 1)]
    for row, values in enumerate(y):
        terms, p_value = plain_fit(t, values, dy, band, periods, degree)
        names = "amplitude", "phase", "amplitude_err", "phase_err", "term_p_value"
        assert_allclose([getattr(fits, name)[row] for name in names], terms, 1e-9, 1e-10)
        assert_allclose(fits.p_value[row], p_value, rtol=1e-9)


def test_p_values_and_errors_are_calibrated_on_12_samples():
    t = np.arange(12) * 4.0
    noise = np.random.default_rng(0).normal(size=(20_000, 12))
    fits = sc.fit_periods((t, noise), 24)
    assert 0.045 < np.mean(fits.p_value < 0.05) < 0.055
    assert_allclose(fits.q_value, stats.false_discovery_control(fits.p_value))
    fits = sc.fit_periods((t, noise + 20 * np.cos(2 * np.pi * (t - 5) / 24)), 24)
    limit = stats.t.ppf(0.975, 9)
    assert 0.94 < np.mean(abs(fits.amplitude - 20) < limit * fits.amplitude_err) < 0.96
    assert 0.94 < np.mean(abs(fits.peak_time - 5) < limit * fits.peak_time_err) < 0.96


@pytest.mark.parametrize("zone", [None, "America/Sao_Paulo"])
def test_dates_count_from_the_first_midnight(zone):
    dates = pd.date_range("2021-03-05 13:00", periods=300, freq="50min", tz=zone)
    hours = (dates - dates[0].normalize()).total_seconds().to_numpy() / 3600
    y = np.tile(7 + hours / 100 + 2 * np.cos(2 * np.pi * (hours - 15) / 24), (2, 1))
    truth = y.copy()
    y[1, :40] = np.nan
    table = pd.DataFrame({"id": np.repeat([0, 1], 300), "t": dates.append(dates), "y": y.ravel()})
    for curves in ((dates, y), [(dates, row) for row in y], table[:300]):
        fits = sc.fit_periods(curves, "24 h", given="linear")
        assert_allclose(fits.peak_time, 15 / 24)
        assert (fits.peak_date == pd.Timestamp("2021-03-05 15:00", tz=zone).to_datetime64()).all()
        assert_allclose(fits.predict(dates), truth[: len(fits)])


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1e-3, 1e6)])
def test_any_scale_and_julian_dates(backend, scale, offset):
    t = 2_460_000 + np.random.default_rng(1).uniform(0, 90, 40)
    y = offset + scale * np.cos(2 * np.pi * (t / 0.5 % 1) + 1)
    with warnings.catch_warnings(action="ignore"):
        fits = sc.fit_periods([(t, y), (t, np.full(40, 3.0))], 0.5, backend=backend)
    assert_allclose(fits.amplitude[:, 0] / scale, [1, 0], rtol=1e-6)
    assert_allclose(fits.phase[:, 0], [1, np.nan], rtol=1e-6)
    assert_allclose(fits.p_value, [0, 1], atol=1e-30)
    assert_allclose(fits.predict(t)[0], y, atol=1e-6 * scale)


@pytest.mark.parametrize(
    ("periods", "notes", "is_measured"),
    [
        ([24, 24.1, 6], ["period 24.1", "period 24", ""], [True] * 3),
        ([24, 24 / 11], ["period 2.18", "period 24"], [True, False]),
        ([24, 4], ["", "too few phases"], [True, False]),
        ([2, 24], ["the mean", ""], [False, True]),
        ([500], ["the mean"], [True]),
    ],
)
def test_periods_that_cannot_be_told_apart(backend, periods, notes, is_measured):
    t = np.arange(48) * 2.0
    y = np.random.default_rng(2).normal(size=48)
    with pytest.warns(sc.SchurcastWarning, match="cannot tell a period"):
        fits = sc.fit_periods([(t, y)], periods, backend=backend)
    for found, wanted in zip(fits.note[0], notes, strict=True):
        assert wanted in found if wanted else found == ""
    assert_array_equal(np.isfinite(fits.amplitude[0]), is_measured)
    assert np.isfinite(fits.predict(t)).all()


def stars(count=6):
    rng = np.random.default_rng(3)
    periods = rng.uniform(2, 5, count)
    t = np.sort(rng.uniform(0, 60, (count, 70)))
    y = 2 * np.sin(2 * np.pi * t / periods[:, None]) + rng.normal(0, 0.1, t.shape)
    ids = np.arange(count, 0, -1)
    return pd.DataFrame({"id": ids.repeat(70), "t": t.ravel(), "y": y.ravel()}), ids, periods


def test_each_series_has_its_own_period():
    table, ids, periods = stars()
    found = sc.search(table, pmin=1)
    by_id = dict(zip(ids[::-1], periods[::-1], strict=True))
    for known in (found, found.period[:, :1], found.to_frame(), by_id, pd.Series(by_id)):
        assert_allclose(sc.fit_periods(table, known, nterms=2).amplitude[:, 0], 2, atol=0.08)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = sc.fit_periods(table, found, executor=pool)
    assert_array_equal(remote.amplitude, sc.fit_periods(table, found).amplitude)
    del by_id[2]
    with pytest.warns(sc.SchurcastWarning, match="1 of 6 series could not be fitted"):
        fits = sc.fit_periods(table, by_id)
    assert_array_equal(fits.status != "ok", fits.ids == 2)
    for rows in (5, 7):
        with pytest.raises(sc.InputError, match=f"periods has {rows} rows"):
            sc.fit_periods(table, np.full((rows, 1), 3.0))


@pytest.mark.parametrize("periods", [0, -1, [], "a day", "3 weeks", np.nan, None, range(1, 300)])
def test_bad_periods(periods):
    with pytest.raises(sc.InputError, match="period"):
        sc.fit_periods(stars()[0], periods)


def test_fitted_noise_resists_an_outlier():
    table, ids, periods = stars()
    table.loc[::70, "y"] += 60
    fits = sc.fit_periods(table, dict(zip(ids, periods, strict=True)), noise="fitted")
    assert_allclose(fits.amplitude, 2, atol=0.08)


def test_correlated_noise():
    from scipy.signal import lfilter

    t = np.arange(150.0)
    y = lfilter([1], [1, -0.8], np.random.default_rng(4).normal(size=(100, 200)))[:, 50:]
    with pytest.warns(sc.SchurcastWarning, match='noise="correlated"'):
        assert np.mean(sc.fit_periods((t, y), 25).p_value < 0.05) > 0.4
    fits = sc.fit_periods((t, y + 5 * np.cos(2 * np.pi * t / 25)), 25, noise="correlated")
    assert 0.7 < np.std((fits.amplitude - 5) / fits.amplitude_err) < 1.3
    assert np.mean(sc.fit_periods((t, y), 25, noise="correlated").p_value < 0.05) < 0.12


def test_command_resumes_with_the_q_values_of_all(cli, tmp_path, monkeypatch):
    y = np.random.default_rng(5).normal(size=(5000, 12))
    y[:50] += 5 * np.cos(2 * np.pi * np.arange(12) / 6)
    genes = pd.DataFrame(y, [f"g{k}" for k in range(5000)], [f"ZT{4 * k}" for k in range(12)])
    genes.to_csv(tmp_path / "genes.csv", index_label="gene")
    command = "fit", tmp_path / "genes.csv", "--period", "24h", "--threads", 1
    _, piped, _ = cli(*command)
    assert_allclose(piped["q_value"], stats.false_discovery_control(piped["p_value"]))

    def append_and_stop(journal, *arguments, append=Journal.append):
        append(journal, *arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", append_and_stop)
        assert cli(*command, "-o", tmp_path / "out.csv")[0] == 130
    assert (
        "Cannot resume" in cli(*command, "-o", tmp_path / "out.csv", "--resume", "--nterms", 2)[2]
    )
    assert "done before" in cli(*command, "-o", tmp_path / "out.csv", "--resume")[2]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), piped)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".json", ".nc"])
def test_command_takes_the_periods_of_a_search(cli, tmp_path, suffix):
    stars()[0].to_csv(tmp_path / "stars.csv", index=False)
    peaks = tmp_path / f"peaks{suffix}"
    assert cli("search", tmp_path / "stars.csv", "--pmin", 1, "-o", peaks)[0] == 0
    plot = tmp_path / "fit.png"
    _, rows, _ = cli("fit", tmp_path / "stars.csv", "--periods-from", peaks, "--plot", plot)
    assert_allclose(rows["amplitude"], 2, atol=0.08)
    assert plot.exists()


def test_genes(cli, data):
    _, rows, _ = cli("fit", data / "series/jtk-example1.txt", "--period", 24)
    table = pd.read_csv(data / "series/jtk-example1.txt", sep="\t", index_col=0)
    t = table.columns.astype(float).to_numpy()
    for name, row in rows.set_index("unique_id")[::25].iterrows():
        terms, p_value = plain_fit(t, table.loc[name].to_numpy(), t**0, t * 0, [24], 0)
        assert_allclose([row["amplitude"], row["p_value"]], [terms[0, 0], p_value], rtol=1e-9)


def test_a_wild_value_or_a_wrong_unit_gets_a_note(backend):
    dates = pd.date_range("2000", periods=120, freq="MS")
    y = np.random.default_rng(6).normal(size=(2, 120))
    with pytest.warns(sc.SchurcastWarning, match="shorter than two steps.* in days"):
        sc.fit_periods((dates, y), 12, backend=backend)
    y[1, 5] = -9999
    with pytest.warns(sc.SchurcastWarning, match="In 1 of 2 series, a few points"):
        fits = sc.fit_periods((dates, y), "12 months", backend=backend)
    assert list(fits.note[:, 0]) == ["", "a few points carry much of the chi-square"]
