"""Whether the best peak of a white scan is significant only because the noise is correlated."""

import numpy as np

from schurcast.backend import Batch, ScanKernels, to_host
from schurcast.backend.constants import SMALLEST_PIVOT
from schurcast.backend.kalman import Term
from schurcast.backend.selection import cpu_backend
from schurcast.backend.series_constants import RULES
from schurcast.notes import Note
from schurcast.spectral.core.noise_model import wave_columns
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.significance import harmonic_factor
from schurcast.spectral.correlated.binning import TimeBins
from schurcast.spectral.correlated.fitting import (
    DOUBT_POWER,
    peak_false_alarm,
    tested_dof,
    weigh_peak,
)
from schurcast.spectral.correlated.likelihood import (
    CONSTANTS,
    TERM_PRICE,
    NoiseSamples,
    fit_models,
    likelihood_cost,
    likelihood_scratch,
    plain_deviances,
)
from schurcast.types import Floats, Integers

ONLY_IN_WHITE = "significant only in white noise"  # the remark on such a peak
FEW_CYCLES = 3.0  # red noise often looks periodic for fewer
_BEYOND_DOUBT = 1e-8  # a false alarm that no likely error of the noise model would make chance
_LONGEST_UNBINNED = 2048  # samples; two fits of the noise then cost about as much as a scan
_MAX_MODEL_COLUMNS = 64  # a fit of the noise costs their square


def quick_false_alarm(
    backend: ScanKernels,
    batch: Batch,
    frequency: Floats,
    dof: Integers,
    trials: Floats,
    nterms: int,
) -> Floats:
    """That of each series' peak under the best of a few noise models, without a fit.

    It is NaN where the frequency is, where the residuals look white, and for a strong peak that
    leaves white noise.
    """
    dof = dof.astype(float)
    if backend.is_compiled:
        columns = batch.columns + 2 * nterms + 1
        chance = backend.xp.empty(batch.series)
        backend.run(
            "check_white_peaks",
            batch.series,
            backend.to_device(batch.offsets),
            batch.time,
            batch.rows,
            len(batch.time),
            batch.columns,
            backend.to_device(frequency),
            nterms,
            backend.to_device(dof),
            backend.to_device(tested_dof(dof, nterms)),
            backend.to_device(trials),
            harmonic_factor(nterms),
            DOUBT_POWER,
            np.nan,
            chance,
            cost=likelihood_cost(batch.mean_length, columns),
            scratch=likelihood_scratch(backend, columns),
        )
        return to_host(chance)
    gains = np.full((batch.series, 2), np.nan)
    for k in np.flatnonzero(~np.isnan(frequency)).tolist():
        part = batch.samples(k)
        gains[k] = _plain_gains(batch.time[part], batch.rows[:, part], frequency[k], nterms, dof[k])
    chance = gains[:, 0].copy()
    if len(red := np.flatnonzero(~np.isnan(chance))):
        chance[red] = peak_false_alarm(gains[red, 0], gains[red, 1], dof[red], trials[red], nterms)
    return chance


def fitted_false_alarm(
    projection: Projection, frequency: float, trials: float, nterms: int
) -> float:
    """The same for one series, with the noise fitted wherever that is not too dear."""
    backend = cpu_backend()
    curves = projection.curves
    peak = np.array([frequency])
    all_trials = np.array([trials])
    batch = projection.batch(backend)
    # Of a very wide model, the first columns stand for all; the residual is free of the rest.
    if batch.columns > _MAX_MODEL_COLUMNS:
        kept = batch.rows[np.r_[:_MAX_MODEL_COLUMNS, -1]]
        batch = Batch(batch.offsets, batch.time, kept, _MAX_MODEL_COLUMNS)
    is_long = len(curves.time) > _LONGEST_UNBINNED
    bins = TimeBins(curves.time, batch.rows[0]) if is_long else None
    if bins is None or len(bins) < 2 * len(batch.rows) or not bins.is_slow(nterms * peak)[0]:
        quick = quick_false_alarm(backend, batch, peak, projection.dof, all_trials, nterms)[0]
        if is_long or np.isnan(quick):
            return float(quick)
        bins = TimeBins(curves.time, batch.rows[0], _LONGEST_UNBINNED)

    samples = bins.samples if is_long else NoiseSamples.of(curves)
    dof = np.array([len(bins) - batch.columns]) if is_long else projection.dof
    rows = bins.means(batch.rows / np.maximum(batch.rows[0], 1e-150))
    waves = list(bins.means(np.array(wave_columns(curves, peak, nterms))))
    without = fit_models(backend, samples, rows, len(rows) - 1, dof).models
    test = weigh_peak(backend, samples, rows, waves, dof, all_trials, without)
    chance = float(test.false_alarm[0])
    is_red = test.noise.is_red[0] or (without.is_red[0] and chance > RULES.SIGNIFICANT)
    return chance if is_red else np.nan


def caution(false_alarm: float, cycles: float) -> tuple[str, Note] | None:
    """A remark and a warning for a peak that has this false alarm in red noise, if it needs any."""
    if false_alarm > RULES.SIGNIFICANT:
        return ONLY_IN_WHITE, Note(
            "The best peak is significant only if the noise is white. Correlated noise could have "
            "made it, with a false alarm of about {chance:.2g}. {--noise=correlated} gives true "
            "false alarms, and may show other peaks.",
            warns=True,
            chance=false_alarm,
        )
    if 1 <= cycles < FEW_CYCLES and false_alarm > _BEYOND_DOUBT:
        return "less than three cycles", Note(
            "The best peak makes less than three cycles, and the noise is correlated: with "
            "{--noise=correlated} its false alarm is about {chance:.2g}. Slow noise can look "
            "periodic for that long, so only a longer record can show that it repeats.",
            warns=True,
            chance=false_alarm,
        )
    return None


def _leaves_white_noise(time: Floats, rows: Floats, frequency: float, dof: float) -> bool:
    """`leaves_white_noise` of kernels/noise.cu."""
    angle = 2 * np.pi * (frequency * time % 1)
    waves = rows[0] * np.array([np.cos(angle), np.sin(angle)])
    gram = waves[:, :-1] @ waves[:, :-1].T
    if np.linalg.det(gram) < SMALLEST_PIVOT:
        return False
    residual = rows[-1, :-1]
    rest = rows[-1] - np.linalg.solve(gram, waves[:, :-1] @ residual) @ waves
    total, left = np.maximum([residual @ residual, rest[:-1] @ rest[:-1]], np.finfo(float).eps)
    correlation = rest[1:] @ rest[:-1] / left + (len(time) - dof) / dof
    unseen = CONSTANTS["CORRELATED_SIGMAS"] / np.sqrt(dof)
    cycles = abs(frequency) * (time[-1] - time[0])
    level = 1 + (max(correlation, 0.0) + unseen) * (2 + len(time) / cycles)
    least = max(CONSTANTS["CLEAR_GAIN"], CONSTANTS["CLEAR_GAIN_OVER_RED"] * level)
    return bool(correlation <= unseen and dof / 2 * np.log(total / left) > least)


def _plain_gains(time: Floats, rows: Floats, frequency: float, nterms: int, dof: float) -> Floats:
    """`check_white_peaks` in NumPy, for one series."""
    count = len(time)
    limit = CONSTANTS["CLIPPED_SIGMAS"] / np.sqrt(count)
    clipped = np.clip(rows[-1], -limit, limit)
    correlation = clipped[1:] @ clipped[:-1] / (clipped @ clipped + 1e-300)
    if (correlation + (count - dof) / dof) * np.sqrt(dof) <= CONSTANTS["CORRELATED_SIGMAS"]:
        return np.full(2, np.nan)
    if _leaves_white_noise(time, rows, frequency, dof):
        return np.full(2, np.nan)
    angles = 2 * np.pi * np.outer(np.arange(1, nterms + 1), frequency * time % 1)
    columns = np.vstack([rows[:-1] / rows[0], np.cos(angles), np.sin(angles), rows[-1] / rows[0]])

    # The trials: exponentials, Matern-3/2 terms, and white noise.
    scales = int(CONSTANTS["CHECKED_TIME_SCALES"])
    rates = np.append(np.tile(np.repeat(np.geomspace(1, 2 * count, scales), 2), 2), 1.0)
    family = np.arange(len(rates)) // (2 * scales)

    def variance(place: int, kind: str) -> Floats:
        strengths = [CONSTANTS[f"WEAK_{kind}"], CONSTANTS[f"STRONG_{kind}"]]
        return np.resize(np.exp(strengths), len(rates)) * (family == place)

    per_time = rates / (time[-1] - time[0])
    terms = [
        Term("exponential", variance(0, "EXPONENTIAL") * np.maximum(count / rates, 1), per_time),
        Term("matern", variance(1, "MATERN"), per_time),
    ]
    white = 1 / (count * rows[0] ** 2)
    deviances = plain_deviances(time, white, terms, columns, len(rows) - 1, dof)[:2]
    without, with_peak = deviances + TERM_PRICE * (family < 2)
    best = with_peak.argmin()
    gains = (np.array([without.min(), without[best]]) - with_peak[best]) / 2
    power = -np.expm1((with_peak[-1] - without[-1]) / dof)
    is_white = family[best] == 2
    is_clean = power > CONSTANTS["CLEAN_POWER" if is_white else "NOISELESS_POWER"]
    is_clean &= abs(frequency) * (time[-1] - time[0]) > CONSTANTS["WHOLE_CYCLE"]
    is_cleared = is_clean or (is_white and gains[0] > CONSTANTS["CLEAR_GAIN"])
    return np.full(2, np.nan) if is_cleared else gains
