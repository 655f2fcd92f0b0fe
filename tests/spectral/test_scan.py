import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy import units as u
from astropy.time import Time
from astropy.timeseries import LombScargle
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc

GRID = {"fmin": 0.02, "fmax": 1.5, "df": 0.01}
T, Y, DY = reference.light_curve(0)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("regressors", [0, 3])
@pytest.mark.parametrize("spacing", ["uneven", "even", "gaps"])
def test_power_equals_least_squares(backend, weighted, regressors, spacing):
    rng = np.random.default_rng(3)
    t = {
        "uneven": T,
        "even": np.arange(80) * 0.3,
        "gaps": np.sort(rng.choice(200, 80, replace=False)) * 0.3,
    }[spacing]
    dy, extra = DY if weighted else None, rng.normal(size=(80, regressors)) if regressors else None
    result = sc.scan(t, Y, dy, given=extra, backend=backend, **GRID)
    assert result.backend == backend
    assert_allclose(result.frequency, 0.02 + 0.01 * np.arange(149))
    assert_allclose(
        result.power, reference.power(t, Y, dy, result.frequency, extra), rtol=0, atol=1e-10
    )


@given(
    st.integers(0, 10**6),
    st.integers(14, 90),
    st.integers(1, 3),
    st.floats(0.1, 30),
    st.integers(1, 60),
)
def test_any_series_and_grid(backend, seed, samples, nterms, fmin, bins):
    t, y, dy = reference.light_curve(seed, samples)
    result = sc.scan(
        t,
        y,
        dy,
        fmin=fmin,
        fmax=fmin + 0.017 * (bins - 1),
        df=0.017,
        nterms=nterms,
        given="linear",
        backend=backend,
    )
    assert len(result.power) == bins
    assert_allclose(
        result.power, reference.power(t, y, dy, result.frequency, t, nterms), rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("normalization", ["standard", "model", "log", "psd"])
@pytest.mark.parametrize("dy", [None, DY], ids=["plain", "weighted"])
def test_equals_astropy(backend, normalization, dy):
    result = sc.scan(T, Y, dy, normalization=normalization, backend=backend, **GRID)
    exact = LombScargle(T, Y, dy).power(
        result.frequency, method="cython", normalization=normalization
    )
    assert_allclose(result.power, exact, rtol=1e-8, atol=1e-10)


def test_amplitude(backend):
    result = sc.scan(T, Y, DY, frequency=[0.73, 0.2], normalization="amplitude", backend=backend)
    fits = [
        reference.least_squares(T, Y, DY, None, reference.sinusoid_columns(T, f))[1]
        for f in (0.73, 0.2)
    ]
    assert_allclose(result.power, [np.hypot(*fit[1:]) for fit in fits])


@pytest.mark.parametrize(
    "frequency", [[], [0.7], [[0.9, 0.1], [-0.4, 0.1]], np.geomspace(0.01, 3, 140)], ids=len
)
def test_any_frequency_array(backend, frequency):
    result = sc.scan(T, Y, DY, frequency=frequency, backend=backend)
    assert result.power.shape == np.shape(frequency)
    assert_allclose(
        result.power.ravel(), reference.power(T, Y, DY, np.ravel(frequency)), atol=1e-10
    )


def test_every_kind_of_given(backend):
    labels = np.array(["a", "b"])[(T > 17) * 1]
    earlier = sc.extract(T, Y, DY, max_components=1)
    result = sc.scan(
        T,
        Y,
        DY,
        given=["quadratic", labels, np.column_stack([T, 2 * T + 1]), earlier],
        backend=backend,
        **GRID,
    )
    columns = np.column_stack(
        [T, T**2, T > 17, reference.sinusoid_columns(T, earlier.frequency[0])]
    )
    assert_allclose(result.power, reference.power(T, Y, DY, result.frequency, columns), atol=1e-8)


def test_peaks_are_refined_maxima(backend):
    peaks = sc.scan(T, Y, DY, fmax=2, backend=backend).peaks(3)
    assert abs(peaks.frequency[0] - 0.73) < 2e-3
    assert (np.diff(peaks.power) <= 0).all()
    for peak in peaks:
        around = reference.power(T, Y, DY, peak.frequency + np.array([-2e-6, 0, 2e-6]))
        assert around.argmax() == 1
        assert around[1] == pytest.approx(peak.power, abs=1e-10)


def test_threads_do_not_change_a_digit():
    t, y, dy = reference.light_curve(1, 700)
    one, three = (sc.scan(t, y, dy, fmax=500, df=2e-3, threads=n).power for n in (1, 3))
    assert_array_equal(one, three)


@pytest.mark.parametrize("nterms", [1, 4])
def test_singular_bins(backend, nterms):
    t, y = np.arange(60.0), Y[:60]
    special = np.array([0, 0.125, 0.25, 1 / 3, 0.5, 1, 1.5, 2])
    beside = np.array([1e-4, 0.5 - 1e-5, 1 + 1e-4] if nterms == 1 else [0.02, 0.499])
    frequency = np.concatenate([special, beside])
    listed = sc.scan(t, y, frequency=frequency, nterms=nterms, backend=backend).power
    assert_allclose(listed, reference.power(t, y, None, frequency, None, nterms), atol=1e-7)
    grid = sc.scan(t, y, fmin=0, fmax=2, df=1 / 240, nterms=nterms, backend=backend).power
    assert ((grid >= 0) & (grid <= 1)).all()
    assert_allclose(grid[np.rint(special * 240).astype(int)], listed[: len(special)], atol=1e-7)


def test_nearly_coincident_times(backend):
    t = np.repeat(T[::2], 2) + np.tile([0, 1e-11], 40)
    result = sc.scan(t, Y, backend=backend, **GRID)
    assert_allclose(result.power, reference.power(t, Y, None, result.frequency), atol=1e-9)
    assert sc.scan(t, Y).power.size < 1e5


def test_constant_values(backend):
    result = sc.scan(T, np.full(80, 0.1), DY, backend=backend, **GRID)
    assert not result.power.any()
    assert len(result.peaks()) == 0
    assert len(sc.extract(T, np.full(80, 0.1), fmax=1, backend=backend)) == 0


@pytest.mark.parametrize("origin", [2_458_000, 1_700_000_000])
def test_origin_of_time_does_not_matter(backend, origin):
    t = np.round(T * 1024) / 1024
    assert_allclose(
        sc.scan(t + origin, Y, backend=backend, **GRID).power,
        sc.scan(t, Y, **GRID).power,
        atol=1e-10,
    )


def test_float32_times_warn_only_where_it_matters(recwarn):
    sc.scan(T.astype(np.float32), Y, **GRID)
    assert not recwarn
    with pytest.warns(sc.SchurcastWarning, match="float32"):
        sc.scan((T + 58000).astype(np.float32), Y, fmax=20)


CONTAINERS = {
    "lists": lambda: (T.tolist(), Y.tolist(), DY.tolist()),
    "strided": lambda: (np.repeat(T, 2)[::2], Y[::-1].copy()[::-1], DY.astype(">f8")),
    "pandas": lambda: (pd.Series(T), pd.Series(Y, dtype="Float64"), pd.Series(DY)),
    "polars": lambda: (pl.Series(T), pl.Series(Y), pl.Series(DY)),
    "astropy": lambda: (Time(T + 58000, format="mjd"), Y * u.mag, DY * 1000 * u.mmag),
    "quantity": lambda: (T * u.day, Y, DY),
    "dates": lambda: (
        pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(T, unit="D"),
        Y,
        DY,
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers(backend, kind):
    assert_allclose(
        sc.scan(*CONTAINERS[kind](), backend=backend, **GRID).power,
        sc.scan(T, Y, DY, **GRID).power,
        atol=1e-8,
    )


def test_integers_and_read_only_arrays(backend):
    t, y = np.rint(T * 10).astype(np.int32), np.rint(Y * 20).astype(np.uint8)
    dy = DY.copy()
    for array in (t, y, dy):
        array.flags.writeable = False
    result = sc.scan(t, y, dy, fmin=0.01, fmax=0.2, backend=backend)
    assert_allclose(
        result.power, reference.power(1.0 * t, 1.0 * y, dy, result.frequency), atol=1e-10
    )


def test_nan_and_masked_values_are_left_out_and_counted(backend):
    gone = np.arange(80) % 9 == 0
    expected = sc.scan(T[~gone], Y[~gone], DY[~gone], **GRID).power
    for y in (np.where(gone, np.nan, Y), np.ma.array(np.where(gone, 1e9, Y), mask=gone)):
        result = sc.scan(T, y, np.where(gone, 0, DY), backend=backend, **GRID)
        assert result.left_out == 9
        assert_allclose(result.power, expected, atol=1e-12)


def test_unsorted_and_repeated_times(backend):
    t, order = np.round(T), np.random.default_rng(0).permutation(80)
    shuffled = [array[order] for array in (t, Y, DY)]
    result = sc.scan(*shuffled, given=T[order], backend=backend, fmin=0.02, fmax=0.45)
    assert_allclose(result.power, reference.power(t, Y, DY, result.frequency, T), atol=1e-10)
    assert_array_equal(shuffled[0], t[order])


def with_value(array, value):
    return np.where(np.arange(len(array)) == 7, value, array)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((T, Y, with_value(DY, 0)), {}, r"dy\[7\] is 0"),
        ((T, Y, with_value(DY, -1)), {}, r"dy\[7\] is -1"),
        ((T, with_value(Y, np.inf)), {}, r"y\[7\] is inf"),
        ((with_value(T, np.nan), Y), {}, r"t\[7\]"),
        ((T[:70], Y), {}, "70 values and y has 80"),
        ((T[:3], Y[:3]), {}, "3 usable samples"),
        ((T[:6], Y[:6]), {"nterms": 3}, "6 usable samples"),
        ((np.ones(80), Y), {}, "same time"),
        ((T, Y), {"fmin": 2, "fmax": 1}, "swap"),
        ((T, Y), {"normalization": "standart"}, "use one of"),
        ((T, Y), {"given": np.ones((70, 2))}, "80 samples"),
        ((T, Y), {"frequency": [1], "df": 1}, "replaces the grid"),
        ((T, Y), {"backend": "gpu"}, "use one of"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.scan(*arguments, **options)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e-4, 1e6), (1e200, 0)])
def test_scale_and_offset_do_not_matter(backend, scale, offset):
    expected = sc.scan(T, Y, DY, **GRID).peaks(3).frequency
    assert_allclose(
        sc.scan(T, Y * scale + offset, DY * scale, backend=backend, **GRID).peaks(3).frequency,
        expected,
        atol=1e-6,
    )


def test_peak_above_nyquist_is_marked(backend):
    t = np.arange(200) + np.random.default_rng(0).normal(0, 0.05, 200)
    peaks = sc.scan(t, np.sin(2 * np.pi * 0.8 * t), fmax=1, backend=backend).peaks(2)
    assert peaks.alias[0] == pytest.approx(0.2, abs=2e-3)
    assert peaks.aliased.tolist() == [True, False]


def test_spectrum_that_cannot_fit_is_refused():
    with pytest.raises(sc.TooLargeError, match=r"GB.*search\(\)"):
        sc.scan(T, Y, fmax=900, df=1e-8)
    with pytest.raises(sc.TooLargeError, match="limit"):
        sc.search([(T, Y)], fmax=1e6, df=1e-8)


def test_false_alarm_is_the_same_in_every_normalisation():
    first, *others = (
        sc.scan(T, Y, DY, normalization=n, **GRID).peaks(3)
        for n in ("standard", "psd", "log", "amplitude")
    )
    assert "Gaussian" in first.null_hypothesis
    for peaks in others:
        assert_allclose(peaks.false_alarm, first.false_alarm)


@pytest.mark.parametrize("nterms", [1, 3])
def test_false_alarms_come_as_often_as_stated(nterms):
    noise = np.random.default_rng(0).normal(size=(1500, 80))
    alarms = sc.search([(T, noise)], fmax=3, top=1, nterms=nterms).false_alarm
    assert 0.025 < (alarms < 0.05).mean() < 0.065
