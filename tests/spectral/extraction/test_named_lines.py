"""Tidal constituents against UTide, and combination frequencies against seeded stars."""

import numpy as np
import pandas as pd
import pytest
import utide
from numpy.testing import assert_allclose

import reference
import schurcast as sc


def gauge(days, start="2006-03-01"):
    """Hourly levels in a year of large nodal factors."""
    t = pd.date_range(start, periods=24 * days, freq="h").to_numpy()
    hours = np.arange(len(t))
    waves = {12.4206: 1.0, 12.0: 0.3, 23.9345: 0.5, 25.8193: 0.35, 6.2103: 0.05}
    y = sum(size * np.cos(2 * np.pi * hours / period + period) for period, size in waves.items())
    return t, y + 0.02 * np.random.default_rng(0).standard_normal(len(t))


def test_constituents_and_predictions_equal_utides(backend, tmp_path):
    t, y = gauge(200)
    fit = sc.extract(t, y, known=sc.Tides(50), noise="stated", backend=backend)
    peer = utide.solve(t, y, lat=50, trend=False, conf_int="none", verbose=False)
    ours = fit.to_frame().set_index("label").loc[peer.name]
    assert len(ours) == len(fit)
    assert_allclose(
        ours.amplitude * np.exp(1j * np.radians(ours.greenwich_phase)),
        peer.A * np.exp(1j * np.radians(peer.g)),
        atol=1e-4,
    )
    later = gauge(3, "2015-06-01")[0]
    expected = utide.reconstruct(later, peer, constit=peer.name, verbose=False).h
    fit.save(tmp_path / "fit.zip")
    assert_allclose(sc.load(tmp_path / "fit.zip").predict(later), expected, atol=1e-3)
    assert np.median(ours.amplitude_err) == pytest.approx(0.02 * np.sqrt(2 / len(t)), rel=0.25)


def test_a_month_infers_the_close_partners_and_finds_a_further_line():
    t, y = gauge(31)
    y = y + 0.1 * np.cos(2 * np.pi * np.arange(len(t)) / 2.2)
    fit = sc.extract(t, y, known=sc.Tides(0), max_components=3)
    lines = fit.to_frame().set_index("label")
    assert lines.note["P1"] == "inferred from K1"
    assert lines.amplitude["P1"] / lines.amplitude["K1"] == pytest.approx(0.331, abs=0.002)
    assert lines.period["f1"] == pytest.approx(2.2 / 24, rel=1e-3)
    assert any("UTC" in note for note in fit.notes)
    assert_allclose(fit.predict(t) + fit.residual, y, atol=1e-8)
    assert sc.extract(t, y, given=fit, max_components=0).residual.std() < 0.021


def test_the_zone_does_not_change_greenwich_phases():
    t, y = gauge(31)
    local = pd.DatetimeIndex(t).tz_localize("UTC").tz_convert("Asia/Tokyo")
    phases = [sc.extract(own, y, known=sc.Tides(35)).greenwich_phase for own in (t, local)]
    assert_allclose(*phases)


def test_unsuitable_records_are_named():
    t, y = gauge(5)
    with pytest.warns(sc.SchurcastWarning, match="cannot resolve S2, O1"):
        sc.extract(t, y, known=sc.Tides(35))
    with pytest.raises(sc.InputError, match="Tides need dates"):
        sc.extract(np.arange(len(y)), y, known=sc.Tides(35))
    with pytest.raises(sc.InputError, match="resolve no tidal constituent"):
        sc.extract(t[:8], y[:8], known=sc.Tides(35))


def test_combinations_are_labelled_and_tied(backend):
    t, y, truth = reference.star_with_combinations(0)
    fit = sc.extract(t, y, fmax=50, combinations=2, backend=backend)
    found = dict(zip(fit.label, fit.frequency, strict=True))
    assert found == pytest.approx(truth, abs=1e-3)
    assert found["f1+f2"] == pytest.approx(found["f1"] + found["f2"], abs=1e-12)

    def chi2(f1, f2):
        angle = 2 * np.pi * np.outer(t, [f1, f2, f1 + f2, 2 * f1, f2 - f1])
        return np.linalg.lstsq(np.c_[np.ones(len(t)), np.cos(angle), np.sin(angle)], y)[1][0]

    best = np.array([found["f1"], found["f2"]])
    assert fit.residual @ fit.residual == pytest.approx(chi2(*best), rel=1e-6)
    steps = 0.3 * fit.frequency_err[:2] * np.vstack([np.eye(2), -np.eye(2)])
    assert min(chi2(*best + step) for step in steps) > chi2(*best)


def test_a_slight_drift_does_not_hide_a_combination():
    t = np.arange(0, 80, 0.01)
    y = np.cos(2 * np.pi * np.outer(t, [16.3, 20.9, 4.6 + 0.012 / 80])) @ [1, 0.5, 0.2]
    y += 1e-3 * np.random.default_rng(0).standard_normal(len(t))
    assert list(sc.extract(t, y, combinations=2).label) == ["f1", "f2", "f2-f1"]


def test_unrelated_lines_stay_independent():
    t, y, _ = reference.star_with_combinations(1, unrelated=50)
    labels = sc.extract(t, y, fmax=50, combinations=3).label
    combined = {label for label in labels if not label.removeprefix("f").isdigit()}
    assert combined >= {"f1+f2", "2f1", "f2-f1"}
    assert len(combined) <= 4
