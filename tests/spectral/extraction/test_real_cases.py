"""Inputs as people have them: close lines, aliases, bad errors, outliers, several instruments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
import schurcast as sc
from schurcast.spectral.extraction import design

pytestmark = pytest.mark.filterwarnings("ignore::schurcast.SchurcastWarning")
seeds = pytest.mark.parametrize("seed", range(4))


def wave(frequency, t, phase=0.0):
    return np.cos(2 * np.pi * frequency * t + phase)


def lines(rng, t, noise, *tones):
    return sum(a * wave(f, t, rng.uniform(0, 6.3)) for f, a in tones) + noise * rng.normal(
        size=len(t)
    )


def assert_finds(fit, frequencies, slack=1e-9):
    order = np.argsort(fit.frequency)
    assert len(fit) == len(frequencies)
    assert (
        np.abs(fit.frequency[order] - np.sort(frequencies)) < 4.5 * fit.frequency_err[order] + slack
    ).all()


@seeds
def test_lines_not_yet_fitted_are_not_noise(seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 3000, 200))
    y = lines(rng, t, 1, (1 / 1200, 10), (1 / 500, 6))
    assert_finds(sc.extract(t, y), [1 / 1200, 1 / 500])
    assert sc.extract(t, y, max_components=1).period == pytest.approx([1200], rel=0.1)


@pytest.mark.parametrize("per_day", [1, 86400, 1 / 365.25])
def test_nightly_visits_reach_past_one_cycle_per_day_in_any_unit(per_day):
    rng = np.random.default_rng(0)
    days = np.sort(rng.choice(1500, 150, replace=False)) + rng.uniform(0.2, 0.45, 150)
    t, y = days * per_day, lines(rng, days, 0.02, (1 / 0.55, 0.4))
    found = (
        sc.scan(t, y).peaks(1).period[0],
        sc.search([(t, y)]).period[0, 0],
        *sc.extract(t, y).period,
    )
    assert_allclose(found, [0.55 * per_day] * 3, rtol=1e-4)


@seeds
@pytest.mark.parametrize("years", [1, 10])
def test_the_right_fringe_of_two_campaigns(seed, years):
    t = np.add.outer([0, 365.25 * years], np.arange(720) / 24).ravel()
    y = lines(np.random.default_rng(seed), t, 0.01, (1.9322736, 1))
    assert_finds(sc.extract(t, y), [1.9322736])
    assert_allclose(
        [sc.scan(t, y).peaks(1).frequency[0], sc.search([(t, y)], top=1).frequency[0, 0]],
        1.9322736,
        atol=1e-6,
    )


@seeds
@pytest.mark.parametrize("noise", [0, 1e-4, 0.01])
def test_three_close_lines(seed, noise):
    t = np.arange(524) / 100
    assert_finds(
        sc.extract(t, lines(np.random.default_rng(seed), t, noise, (12, 1), (12.1, 1), (12.2, 1))),
        [12, 12.1, 12.2],
        1e-6,
    )


@seeds
@pytest.mark.parametrize("samples", [1000, 6000])
def test_a_pair_closer_than_the_resolution(seed, samples):
    t = np.arange(samples) / samples
    fit = sc.extract(t, lines(np.random.default_rng(seed), t, 0.01, (100, 1), (100.3, 1)))
    assert_finds(fit, [100, 100.3])
    assert "unresolved" in "".join(fit.note)


@pytest.mark.parametrize("kind", reference.NOISES)
@pytest.mark.parametrize("sampling", ["even", "nightly"])
def test_noise_gives_no_lines(kind, sampling):
    rng, found = np.random.default_rng(1), 0
    for _ in range(8):
        t = reference.sampling(rng, sampling, 80)
        found += len(sc.extract(t, *reference.noise(rng, kind, t), fmax=2))
    assert found == 0


def test_a_long_random_walk_gives_no_lines_and_says_why():
    fit = sc.extract(None, np.random.default_rng(0).normal(size=6000).cumsum())
    assert len(fit) == 0
    assert "the noise is correlated" in fit.notes[-1]


@pytest.mark.parametrize(("samples", "glitch"), [(8760, 999999.5), (400, 5.0)])
def test_an_outlier_is_named_and_hides_nothing(samples, glitch):
    t = np.arange(float(samples))
    y = lines(np.random.default_rng(0), t, 0.02, (1 / 24, 0.1), (1 / 12.42, 0.05))
    y[123] = glitch
    fit = sc.extract(t, y)
    assert_finds(fit, [1 / 24, 1 / 12.42])
    assert any("y[123]" in note for note in fit.notes)
    with pytest.warns(sc.SchurcastWarning, match=r"few points.*y\[123\]"):
        sc.scan(t, y)
    with pytest.warns(sc.SchurcastWarning, match="few points"):
        sc.search([(t, y)])
    assert sc.scan(t, y, noise="fitted").peaks(1).period[0] == pytest.approx(24, rel=1e-2)
    assert sc.search([(t, y)], noise="fitted").period[0, 0] == pytest.approx(24, rel=1e-2)


@seeds
def test_eclipses_are_not_outliers(seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 300, 500))
    y = 0.01 * rng.normal(size=500) + 0.5 * (t / 2.37 % 1 < 0.04)
    result = sc.scan(t, y, noise="fitted", nterms=8, fmin=0.3, fmax=0.6)
    assert result.peaks(1).period[0] == pytest.approx(2.37, rel=1e-3)
    assert any("repeat in phase" in note for note in result.notes)


def test_bands_get_offsets_and_jitters():
    rng = np.random.default_rng(0)
    t, band = np.sort(rng.uniform(0, 900, 240)), rng.integers(0, 3, 240)
    y = np.array([0, 15000, -300])[band] + lines(rng, t, 0, (1 / 37, 5)) + 0.01 * t
    y += np.array([1, 1, 6])[band] * rng.normal(size=240)
    fit = sc.extract(t, y, np.ones(240), band=band, given="linear")
    assert_finds(fit, [1 / 37])
    truth = {
        "mean": 0.01 * fit.epoch,
        "slope": 0.01,
        "offset 0": 0,
        "offset 1": 15000,
        "offset 2": -300,
    }
    assert list(fit.terms.index) == list(truth)
    assert (np.abs(fit.terms["value"] - list(truth.values())) <= 4 * fit.terms["error"]).all()
    assert "jitter" in fit.notes[0]
    assert_allclose(fit.predict(t) + fit.residual, y, atol=1e-8)
    assert_allclose(fit.predict(t[:5], band=1) - fit.predict(t[:5]), fit.terms["value"]["offset 1"])
    with pytest.warns(sc.SchurcastWarning, match="give them as the band"):
        sc.scan(t, y, given=band)


def test_a_slope_has_an_error_that_allows_for_red_noise():
    rng, t = np.random.default_rng(0), np.arange(600.0)
    terms = [
        sc.extract(t, reference.noise(rng, "AR(1)", t)[0], given="linear", max_components=0).terms
        for _ in range(25)
    ]
    assert 0.6 < np.std([own["value"]["slope"] / own["error"]["slope"] for own in terms]) < 1.5


@pytest.mark.parametrize(
    ("t", "known", "lost"),
    [
        (np.arange(400) / 4, [1.9322736, 2, 4], [1, 2]),
        (np.arange(240) / 24, [1.0027, 0.9973, 1.0, 1.9323], [0, 1, 2]),
    ],
)
def test_known_lines_that_cannot_be_told_apart(t, known, lost):
    y = lines(np.random.default_rng(0), t, 0.05, *((frequency, 0.3) for frequency in known))
    with pytest.warns(sc.SchurcastWarning, match="cannot be told apart"):
        fit = sc.extract(t, y, known=known)
    assert np.flatnonzero(fit.note == "cannot be told apart").tolist() == lost
    assert (np.abs(fit.amplitude - 0.3) < 4 * fit.amplitude_err).all()


def test_a_line_outside_the_range_stops_at_its_edge():
    t = np.sort(np.random.default_rng(0).uniform(0, 100, 100))
    with pytest.warns(sc.SchurcastWarning, match="edge"):
        fit = sc.extract(t, np.sin(t), fmin=0.1, fmax=1 / 6.3)
    assert (fit.period.tolist(), fit.note.tolist()) == ([pytest.approx(6.3)], ["at the edge"])
    with pytest.warns(sc.SchurcastWarning, match="edge"):
        assert "at the edge" in sc.scan(t, np.sin(t), pmin=6.3, pmax=10).peaks(1).note[0]


@pytest.mark.parametrize(
    "shape",
    [lambda t: wave(50 + 0.3 * t, t), lambda t: np.exp(-2 * t) * wave(50, t)],
    ids=["drift", "decay"],
)
def test_a_line_that_is_not_steady(shape):
    t = np.arange(1500) / 500
    y = shape(t) + 0.01 * np.random.default_rng(0).normal(size=1500)
    with pytest.warns(sc.SchurcastWarning, match="not steady.*Esprit"):
        fit = sc.extract(t, y)
    assert "not steady" in fit.note[0]
    assert fit.amplitude.max() < 5
    assert "not steady" in sc.scan(t, y).peaks(1).note[0]


@pytest.mark.parametrize("spacing", ["even", "gaps", "uneven"])
def test_long_series_equal_the_short_path(backend, spacing, monkeypatch):
    rng = np.random.default_rng(0)
    t = {
        "even": np.arange(300.0),
        "gaps": 1.0 * np.sort(rng.choice(400, 300, replace=False)),
        "uneven": np.sort(rng.uniform(0, 300, 300)),
    }[spacing]
    y = lines(rng, t, 0.1, (0.031, 1), (0.12, 0.8), (0.27, 0.7), (0.44, 0.3))
    exact = sc.extract(t, y, fmax=0.5)
    monkeypatch.setattr(design, "LONG_SERIES", 0)
    plain = sc.extract(t, y, fmax=0.5, backend=backend)
    assert len(exact) == 4
    for name in ("frequency", "amplitude", "phase"):
        assert_allclose(np.sort(getattr(plain, name)), np.sort(getattr(exact, name)), atol=1e-4)
    assert_allclose(np.sort(plain.frequency_err), np.sort(exact.frequency_err), rtol=0.05)


def test_many_lines_of_a_long_record_with_progress():
    rng, t, counts = np.random.default_rng(0), np.arange(20_000.0), []
    tones = np.column_stack(
        [np.linspace(0.02, 0.48, 150) + rng.uniform(0, 1e-3, 150), rng.uniform(0.1, 1, 150)]
    )
    assert_finds(sc.extract(t, lines(rng, t, 0.3, *tones), progress=counts.append), tones[:, 0])
    assert sum(counts) == 150


def test_radial_velocities(data):
    folder = "velocities/"
    planets = sc.extract(sc.read(data / f"{folder}HD164922.txt", value="mnvel", error="errvel"))
    assert_allclose(np.sort(planets.period), [12.464, 41.74, 75.73, 1195], rtol=5e-3)
    orbit = sc.extract(sc.read(data / f"{folder}HD106252_joined.txt"))
    assert (orbit.period[0], orbit.note[1][:13]) == (pytest.approx(1524, rel=0.02), "harmonic of 1")
    active = sc.extract(sc.read(data / f"{folder}corot7.txt", value="vrad", error="svrad"))
    assert active.period[0] == pytest.approx(3.69, abs=0.02)
    assert "alias" in active.note[0]


def test_a_line_above_the_nyquist_frequency_of_kepler(data):
    with pytest.warns(sc.SchurcastWarning, match="30.80.*above the range"):
        sc.extract(sc.read(data / "stars/kic9651065_lc.txt.gz"), max_components=4)
