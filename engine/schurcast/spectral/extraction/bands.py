"""Lines that only some bands have. One amplitude cannot fit them, and a jitter would hide them.

Such a line becomes a regressor, with a cosine and a sine for each band.
"""

import math

import numpy as np

from schurcast.backend.selection import cpu_backend
from schurcast.data.units import frequency_unit
from schurcast.notes import Note
from schurcast.spectral.core.grids import Grids
from schurcast.spectral.core.noise_model import BANDS_DIFFER, band_peaks, wave_columns
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.correlated.fitting import weigh_peak
from schurcast.spectral.correlated.likelihood import fit_models
from schurcast.spectral.extraction.fit import LineTable
from schurcast.spectral.extraction.greedy import GreedySearch
from schurcast.spectral.extraction.terms import LinearFit
from schurcast.types import Floats

_CHECKED = 12  # the strongest lines, since each costs a pass over the samples
_RIDGE = 1e-12  # a band with too few samples then gets a huge error
_REACH = 0.5  # in 1 / span: how far one amplitude for all bands may have misplaced a line
_SIGMAS = 2.0  # by which two bands' amplitudes are taken as closer than they seem


def find_band_line(setup: Setup, search: GreedySearch) -> float | None:
    """The frequency of a significant one: among the search's lines, or in what they leave."""
    weighting = search.weighting
    fit = search.fit
    rules = search.rules
    bands = len(setup.data.bands)
    if bands < 2 or rules.false_alarm is None or fit.dof < 4 * bands or not search.has_room(fit):
        return None
    strongest = np.argsort(-np.abs(fit.coefficients))[:_CHECKED]
    candidates = fit.frequency[strongest[fit.free[strongest]]].tolist()
    if (error := weighting.projection.curves.error) is not None and weighting.points is not None:
        residual = weighting.residual(fit)
        peaks = band_peaks(weighting.stated, residual, error, Grids.single(rules.grid))
        if peaks is not None and len(fit) < rules.limit:
            candidates += peaks.frequency.tolist()
    taken = np.append(setup.regressors.band_frequencies, fit.frequency[: rules.known])
    for start in candidates:
        is_new = (np.abs(taken - start) * setup.data.span > 1).all()
        frequency = _where_bands_differ(setup, search, start) if is_new else None
        if frequency is not None and _false_alarm(setup, search, frequency) < rules.false_alarm:
            return frequency
    return None


def _band_waves(setup: Setup, frequency: float) -> list[Floats]:
    pair = wave_columns(setup.curves, np.array([frequency]))
    return [
        wave * (setup.data.band == code) for code in range(len(setup.data.bands)) for wave in pair
    ]


def _where_bands_differ(setup: Setup, search: GreedySearch, start: float) -> float | None:
    """The best frequency nearby, if some band plainly has far less of it than another."""
    from scipy.optimize import minimize_scalar

    weighting = search.weighting
    fit = search.fit
    span = setup.data.span
    basis = weighting.projection.rows[:-1]
    # A common line at this frequency is part of the amplitudes that must differ.
    same = np.flatnonzero(np.abs(fit.frequency - start) * span < 1)
    signal = weighting.weighted_residual(fit.silenced(same))

    def fitted(shift: float) -> tuple[float, Floats, Floats]:
        """The chi-square, the coefficients and their unit variances, `shift` / span away."""
        columns = _band_waves(setup, start + shift / span) * weighting.weight
        columns -= columns @ basis.T @ basis
        inverse = np.linalg.inv(columns @ columns.T + _RIDGE * np.eye(len(columns)))
        parts = inverse @ (columns @ signal)
        return float(np.sum((signal - parts @ columns) ** 2)), parts, np.diag(inverse)

    def differ(chi_square: float, parts: Floats, variances: Floats) -> bool:
        amplitude = np.hypot(parts[::2], parts[1::2])
        slack = _SIGMAS * np.sqrt(chi_square / fit.dof * variances.reshape(-1, 2).max(axis=1))
        return bool((amplitude - slack).max() > BANDS_DIFFER * (amplitude + slack).min())

    if not differ(*fitted(0.0)):
        return None
    reach = min(_REACH, start * span / 2)
    best = minimize_scalar(
        lambda shift: fitted(shift)[0], bounds=(-reach, reach), options={"xatol": 1e-8}
    )
    return start + float(best.x) / span


def _false_alarm(setup: Setup, search: GreedySearch, frequency: float) -> float:
    """That of an amplitude for each band, beside all that is fitted."""
    weighting = search.weighting
    fit = search.fit
    curves = weighting.stated
    waves = _band_waves(setup, frequency)
    model = project_model(curves, list(search.evidence.model_columns(fit))).rows[:-1]
    rows = np.vstack([model / model[0], weighting.weighted_residual(fit) / weighting.weight])
    dof = np.array([fit.dof])
    without = fit_models(cpu_backend(), weighting.samples, rows, len(model), dof).models
    trials = search.evidence.trials(np.array([frequency]))
    test = weigh_peak(cpu_backend(), weighting.samples, rows, waves, dof, trials, without)
    return float(test.false_alarm[0])


def band_lines(setup: Setup, search: GreedySearch, linear: LinearFit, count: int) -> LineTable:
    """The last `count` of the regressors' lines, each as in the band where it is clearest."""
    data = setup.data
    regressors = setup.regressors
    fit = search.fit
    bands = len(data.bands)
    frequency = np.array(regressors.band_frequencies[-count:])
    # (lines, bands, cosine and sine), before the covariates and the offsets.
    stop = len(linear.coefficients) - (bands - 1) - len(regressors.covariate_names())
    places = np.arange(stop - 2 * bands * count, stop).reshape(count, bands, 2)
    coefficients = linear.coefficients[places] @ [1, 1j]
    sigma = search.weighting.scale * math.sqrt(fit.chi2 / fit.dof)
    errors = sigma * np.sqrt(np.diag(linear.unit_covariance)[places].mean(axis=2))
    clearness = np.abs(coefficients) / np.where(errors > 0, errors, np.inf)
    best = np.arange(count), clearness.argmax(axis=1)
    for line, amplitudes in zip(frequency, np.abs(coefficients), strict=True):
        note_bands_differ(setup, line, amplitudes)
    return LineTable(
        frequency=frequency,
        frequency_err=1 / (2 * np.pi * data.time.std() * np.linalg.norm(clearness, axis=1)),
        amplitude=np.abs(coefficients[best]),
        amplitude_err=errors[best],
        phase=-np.angle(coefficients[best]),
        phase_err=np.minimum(1 / clearness[best], np.pi),
        snr=clearness[best] * math.sqrt(2 / math.pi),
        remarks=[f"amplitude in band {data.bands[band]}; the bands differ" for band in best[1]],
    )


def note_bands_differ(setup: Setup, frequency: float, amplitudes: Floats) -> None:
    pairs = zip(amplitudes, setup.data.bands, strict=True)
    note = Note(
        "The bands differ at {frequency:.6g} {unit}, where the amplitudes are {amplitudes}.",
        frequency=float(frequency),
        unit=frequency_unit(setup.data.axis.unit),
        amplitudes=", ".join(f"{amplitude:.3g} in {band}" for amplitude, band in pairs),
    )
    setup.note(note)
